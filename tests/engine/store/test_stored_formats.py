"""Run folders of every released format open whole. Never regenerate one: add the next beside it."""

import shutil
from pathlib import Path

import pandas as pd
import pytest

import creditsim
from creditsim.store.manifest import FORMAT_VERSION
from creditsim.store.result_files import is_intact, list_files

FIXTURES = Path(__file__).parents[2] / "fixtures"
STORED = sorted(FIXTURES.glob("format_*/*"))
CORRECTED = {
    "format_1/pd_models": {
        "advantage": ["low", "high", "p_value"],
        "reliability": ["low", "high"],
        "validation": [
            *("auc_low", "auc_high", "delong_p"),
            *("spiegelhalter_p", "hosmer_lemeshow_p", "portfolio_z_p"),
        ],
    },
}
"""Columns whose stored values were wrong. The tests of their subjects hold the right ones."""


def test_the_current_format_has_a_fixture_of_every_task():
    current = {path.name for path in STORED if path.parent.name == f"format_{FORMAT_VERSION}"}
    assert current == {"pd_models", "joint_defaults", "elbe", "elbe_forecast"}


@pytest.mark.parametrize("folder", STORED, ids=lambda path: f"{path.parent.name}/{path.name}")
def test_its_views_come_out_as_they_were_stored(folder):
    shutil.copytree(folder, "run", ignore=shutil.ignore_patterns("views"))
    run = creditsim.open_run("run")
    assert run.counts()["done"] == run.counts()["planned"] > 0
    assert all(map(is_intact, list_files(Path("run/results"))))
    kept = list((folder / "views").iterdir())
    assert kept
    for path in kept:
        expected = pd.read_parquet(path)
        found = run.table(path.stem).to_pandas()
        corrected = CORRECTED.get(f"{folder.parent.name}/{folder.name}", {}).get(path.stem, [])
        assert (found[corrected].count() >= expected[corrected].count()).all()
        expected = expected.drop(columns=corrected)
        pd.testing.assert_frame_equal(found[expected.columns], expected, rtol=1e-6, atol=1e-9)
    for name in run.views.names:
        assert run.table(name).num_columns
    assert run.summary()["mean"][0].is_valid
