"""Run folders of every released format open whole. Never regenerate one: add the next beside it."""

import json
import shutil
from functools import reduce
from pathlib import Path

import pandas as pd
import pytest

import creditsim
from creditsim.store.manifest import FORMAT_VERSION
from creditsim.store.result_files import is_intact, list_files
from creditsim_tasks.fitting import metrics
from helpers import FIXTURES

PRINTED = sorted(FIXTURES.glob("*_release/*"))
STORED = [*sorted(FIXTURES.glob("format_*/*")), *PRINTED]
_ENDS = ["low", "high"]
_SEGMENTS = {"segments": [*_ENDS, "against_rest", "p_value", "p_holm", "status"]}
_BY_BORROWER = {
    **{view: ["jeffreys_p", "binomial_p", "heterogeneity_p"] for view in ("grades", "calibration")},
    "validation": ["spiegelhalter_p", "hosmer_lemeshow_p", "portfolio_z_p"],
}
CORRECTED = {
    "format_1/pd_models": {
        "advantage": ["low", "high", "p_value"],
        "reliability": ["low", "high"],
        "validation": [
            *("auc_low", "auc_high", "delong_p"),
            *("spiegelhalter_p", "hosmer_lemeshow_p", "portfolio_z_p"),
        ],
    },
    **{
        f"{release}_release/{name}": _SEGMENTS | (_BY_BORROWER if "groups" in name else {})
        for release in ("second", "third")
        for name in ("out_of_time", "pd_models", "weighted_groups")
    },
    "third_release/out_of_time": {**_SEGMENTS, "loss_drivers": ["contribution", "share_of_es"]},
    "third_release/walk": {
        **_SEGMENTS,
        "advantage": [*_ENDS, "p_value"],
        "savings": _ENDS,
        "reliability": _ENDS,
    },
}
"""Columns whose stored values were wrong. The tests of their subjects hold the right ones."""
_MONTE_CARLO = ["mc_error", "mc_low", "mc_high"]
_CORRECTED_ENDS = ["corrected_low", "corrected_high"]
CORRECTED_IN_PRINT = {
    "second_release/elbe": ["mean", *_MONTE_CARLO, *_CORRECTED_ENDS],
    "second_release/elbe_forecast": [
        *_CORRECTED_ENDS,
        "low",
        "high",
        "statistic",
        "p_value",
        "p_holm",
    ],
    "second_release/pd_models": _MONTE_CARLO,
    "third_release/walk": [*_CORRECTED_ENDS, *_ENDS, "statistic", "df", "p_value", "p_holm"],
}
"""The same for the tables of `summary` and `compare`."""


def name_of(folder):
    return f"{folder.parent.name}/{folder.name}"


def test_the_current_format_has_a_fixture_of_every_task():
    current = {path.name for path in STORED if path.parent.name == f"format_{FORMAT_VERSION}"}
    assert current == {"pd_models", "joint_defaults", "elbe", "elbe_forecast"}


@pytest.mark.parametrize("folder", STORED, ids=name_of)
def test_its_views_intervals_and_tests_come_out_as_they_were_stored(folder):
    shutil.copytree(folder, "run", ignore=shutil.ignore_patterns("views"))
    run = creditsim.open_run("run")
    assert run.counts()["done"] == run.counts()["planned"] > 0
    assert all(map(is_intact, list_files(Path("run/results"))))
    assert_has_the_stored_views(run, folder)
    if folder in PRINTED:
        assert_gives_what_was_printed(run, folder)


def assert_has_the_stored_views(run, folder):
    kept = list((folder / "views").iterdir())
    assert kept
    for path in kept:
        expected = pd.read_parquet(path)
        found = run.sql(f'from "{path.stem}"').to_pandas()
        if path.stem == "metrics":  # Metrics may be added.
            found = found[found["metric"].isin(expected["metric"])].reset_index(drop=True)
        corrected = CORRECTED.get(name_of(folder), {}).get(path.stem, [])
        assert (found[corrected].count() >= expected[corrected].count()).all()
        expected = expected.drop(columns=corrected)
        pd.testing.assert_frame_equal(found[expected.columns], expected, rtol=1e-6, atol=1e-9)
    for name in run.views.names:
        assert run.table(name).num_columns
    assert run.summary()["mean"][0].is_valid


def assert_gives_what_was_printed(run, folder):
    for path in (folder / "printed").iterdir():
        expected = pd.read_parquet(path).drop(
            columns=CORRECTED_IN_PRINT.get(name_of(folder), []), errors="ignore"
        )
        names = list(expected["metric"].unique())
        tables = [run.summary(names)] if path.stem == "summary" else map(run.compare, names)
        found = pd.concat([table.to_pandas() for table in tables], ignore_index=True)
        pd.testing.assert_frame_equal(found[expected.columns], expected, rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize(
    ("task", "key", "refused_today"),
    [
        ("pd_models", "folds", 1),
        ("pd_models", "models.logit.C", -1),
        ("pd_models", "capital.maturity", -1),
        ("pd_models", "studies.sizes.runs", 7),
        ("pd_models", "data.retired_key", True),
        ("joint_defaults", "beta.pd", 0),
        ("elbe", "downturn.to", "1900-01-01"),
        ("elbe_forecast", "network.momentum", 1),
    ],
)
def test_it_opens_although_a_check_has_become_stricter(task, key, refused_today):
    shutil.copytree(FIXTURES / "format_1" / task, "run", ignore=shutil.ignore_patterns("views"))
    expected = creditsim.open_run("run")
    manifest = json.loads(Path("run/manifest.json").read_text())
    *parents, last = key.split(".")
    reduce(dict.get, parents, manifest["spec"])[last] = refused_today
    Path("run/manifest.json").write_text(json.dumps(manifest))
    with pytest.raises(creditsim.SettingError):
        expected.task.spec_type.parse(manifest["spec"])
    run = creditsim.open_run("run")
    for name in run.views.names:
        assert run.table(name).num_rows == expected.table(name).num_rows
    assert run.summary() == expected.summary()
    assert run.cautions() == expected.cautions()


@pytest.mark.parametrize(
    ("task", "listed"),
    [("pd_models", None), ("joint_defaults", "creditsim_tasks.joint_defaults.views.STORED_SCORES")],
)
def test_a_score_added_later_comes_from_the_stored_pds(monkeypatch, task, listed):
    score = metrics.score
    monkeypatch.setattr(
        metrics, "score", lambda bad, pds, *weights: score(bad, pds, *weights) | {"top": pds.max()}
    )
    monkeypatch.setitem(metrics.SCORES, "top", metrics.LoanMetric())
    if listed:
        monkeypatch.setattr(listed, ("auc", "top"))
    shutil.copytree(FIXTURES / "format_1" / task, "run", ignore=shutil.ignore_patterns("views"))
    run = creditsim.open_run("run")
    place = ", ".join(["study", *run.factors, "model", "replicate"])
    found = run.sql(f"select value from metrics where metric = 'top' order by {place}")
    expected = run.sql(f"select max(pd) from predictions group by {place} order by {place}")
    assert found[0].to_pylist() == expected[0].to_pylist()
