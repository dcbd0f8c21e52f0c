"""A forecast's keys follow its inputs, and the units of earlier releases are still found."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import creditsim
from creditsim.running.planning import Plan
from creditsim.spec import SpecSource
from creditsim_tasks.data.workouts.synthetic import synthetic_workouts, unemployment
from creditsim_tasks.elbe_forecast import design, keys
from creditsim_tasks.elbe_forecast.inputs import WEIGHTS_OF, Inputs
from helpers import FIXTURES, run_here
from workout_files import DATA, write_workouts

SPLITS = {"random", "latest", "final"}
SPEC = {
    "task": "elbe_forecast",
    "data": {**DATA, "unemployment": "rates.csv"},
    "network": {"structures": "D", "slopes": 0.5},
    "studies": {"seeds": {"replicates": 1}},
}


def write_rates(rates):
    pd.Series(rates, name="rate").rename_axis("year").to_csv("rates.csv")


def keys_of(overrides=None):
    units = Plan.of(SpecSource(SPEC, overrides)).units
    return set(zip(units["split"].to_pylist(), units["unit"].to_pylist(), strict=True))


@pytest.fixture
def before():
    write_workouts(synthetic_workouts(1500))
    write_rates(unemployment())
    return keys_of()


def test_the_last_bits_of_computed_numbers_are_in_no_key(before, monkeypatch):
    cohort_table, inputs_of = design.cohort_table, Inputs.of

    def other_labels(*given, **options):
        table = cohort_table(*given, **options)
        elbe = pa.array(np.nextafter(table["elbe"].to_numpy(), 9), from_pandas=True)
        return table.drop_columns("elbe").append_column("elbe", elbe)

    def other_sums(*given):
        inputs = inputs_of(*given)
        return inputs | {name: np.nextafter(inputs[name], 99) for name in WEIGHTS_OF}

    monkeypatch.setattr(design, "cohort_table", other_labels)
    monkeypatch.setattr(Inputs, "of", other_sums)
    assert keys_of() == before


@pytest.mark.parametrize(
    ("overrides", "refitted"),
    [
        ({"discount_rate": 0.05}, SPLITS),
        ({"weighting": "exposure"}, SPLITS),
        ({"max_months": 60}, SPLITS),
        ({"max_open_share": 0.1}, SPLITS),
        ({"weights.cycle_1": [1, 2, 1]}, SPLITS),
        ({"weights.cycle_1": [1.0, 0.0, 1.0]}, set()),
        ({"test_size": 0.3}, {"random", "latest"}),
        ({"scenarios": {"calm": [12]}}, set()),
    ],
)
def test_a_setting_refits_the_splits_that_it_bears_on(before, overrides, refitted):
    assert {split for split, _ in keys_of(overrides) - before} == refitted


def test_only_the_unemployment_that_was_learnt_from_is_in_a_key(before):
    write_rates(unemployment() | {2020: 15.0})
    assert keys_of() == before
    write_rates(unemployment() | {2005: 15.0})
    assert not keys_of() & before


def stored_count(overrides=None):
    return sum(creditsim.plan("run/spec.yaml", "run", overrides=overrides)["stored"].to_pylist())


@pytest.mark.parametrize("release", ["second_release", "third_release"])
def test_a_stored_run_resumes_and_extends_whatever_processor_made_it(release, capsys):
    shutil.copytree(FIXTURES / release / "elbe_forecast", "run")
    stored = creditsim.open_run("run").table("metrics")
    assert stored_count() == 6
    assert "fitted again" not in capsys.readouterr().err
    assert run_here("run/spec.yaml", mix_versions=True).table("metrics") == stored
    longer = {"studies.seeds.replicates": 3, "scenarios": {"other": [15]}}
    assert run_here("run/spec.yaml", overrides=longer, mix_versions=True).counts()["done"] == 9
    assert len(pd.read_parquet("run/results", columns=["unit"])) == stored_count() == 9


@pytest.mark.parametrize(
    ("overrides", "reused"),
    [
        ({"seed": 1}, 0),
        ({"network.epochs": 21}, 0),
        ({"network.slopes": 0.5000001}, 0),
        ({"discount_rate": 1e-6}, 0),
        ({"max_open_share": 0.1}, 0),
        ({"weights.endings": [1, 0.6, 1]}, 0),
        ({"test_size": 0.3}, 0),
        ({"network.structures": ["A", "D"]}, 6),
    ],
)
def test_a_stored_unit_that_learnt_otherwise_is_not_reused(overrides, reused):
    shutil.copytree(FIXTURES / "third_release/elbe_forecast", "run")
    assert stored_count(overrides) == reused


def test_nor_is_one_of_a_damaged_plan_or_after_a_correction(monkeypatch):
    shutil.copytree(FIXTURES / "third_release/elbe_forecast", "run")
    with monkeypatch.context() as patch:
        patch.setattr(keys, "VERSION", 2)
        assert stored_count() == 0
    next(Path("run/plans").glob("*/cohorts.parquet")).write_bytes(b"")
    assert stored_count() == 0


def test_a_damaged_result_file_is_set_aside_and_the_others_are_reused():
    shutil.copytree(FIXTURES / "third_release/elbe_forecast", "run")
    Path("run/results/cut-short.parquet").write_bytes(b"PAR1")
    assert run_here("run/spec.yaml", mix_versions=True).counts()["done"] == 6
    assert Path("run/damaged/cut-short.parquet").exists()
    assert len(pd.read_parquet("run/results", columns=["unit"])) == 6
