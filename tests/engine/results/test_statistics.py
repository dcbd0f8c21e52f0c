"""Means, intervals and tests, against SciPy and statsmodels."""

import math
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from statsmodels.stats.multitest import multipletests

from creditsim.statistics import holm, mean_of
from creditsim.task import Better, Metric, Note, Severity
from helpers import run_here, toy_spec
from toy_task import Toy

MODELS = {name: {"shift": shift, "noise": 0.2} for name, shift in (("c", 0), ("a", 1), ("b", 0.3))}


@pytest.fixture
def run():
    return run_here(toy_spec(12, models=MODELS, overlap=0.25))


def values(run, model):
    return run.sql(f"from metrics where model = '{model}' order by replicate")["value"].to_numpy()


@pytest.mark.parametrize(
    ("test", "reference"),
    [("paired", stats.ttest_rel), ("welch", lambda a, b: stats.ttest_ind(a, b, equal_var=False))],
)
def test_uncorrected_tests_match_scipy(run, test, reference):
    rows = run.compare(test=test).to_pylist()
    assert [row["model_a"] + row["model_b"] for row in rows] == ["ab", "ac", "bc"]
    for row in rows:
        expected = reference(values(run, row["model_a"]), values(run, row["model_b"]))
        assert row["p_value"] == pytest.approx(expected.pvalue, rel=1e-9)
        assert (row["low"], row["high"]) == pytest.approx(tuple(expected.confidence_interval()))


def test_the_corrected_test_is_the_default_and_halves_the_statistic_here(run):
    # (1/12 + 1/4) / (1/12) = 4, so the standard error doubles.
    rows = run.compare().to_pylist()
    for row in rows:
        plain = stats.ttest_rel(values(run, row["model_a"]), values(run, row["model_b"]))
        assert row["p_value"] == pytest.approx(2 * stats.t.sf(plain.statistic / 2, 11), rel=1e-9)
    adjusted = multipletests([row["p_value"] for row in rows], method="holm")[1]
    assert [row["p_holm"] for row in rows] == pytest.approx(adjusted)


def test_summary_matches_scipy(run):
    for row in run.summary().to_pylist():
        sample = values(run, row["model"])
        error = stats.sem(sample)
        assert row["mc_error"] == pytest.approx(error)
        assert row["sd"] == pytest.approx(sample.std(ddof=1))
        for name, scale in (("mc", error), ("corrected", 2 * error)):
            expected = stats.t.interval(0.95, 11, sample.mean(), scale)
            assert (row[f"{name}_low"], row[f"{name}_high"]) == pytest.approx(expected)


def test_independent_draws_need_no_correction():
    run = run_here(toy_spec(6))
    assert run.compare()["p_value"] == run.compare(test="paired")["p_value"]


def test_one_replicate_gives_a_mean_and_no_interval():
    run = run_here(toy_spec(1))
    assert run.summary()["mean"].null_count == 0
    assert run.summary()["corrected_low"].null_count == 2
    assert run.compare()["p_holm"].to_pylist() == [None]


def test_values_that_never_vary_are_never_significant():
    constant = np.full(7, 0.1)
    assert mean_of(constant - constant).p_value == 1
    assert math.isnan(mean_of(constant).p_value)


@settings(max_examples=12)
@given(st.lists(st.floats(0, 1), min_size=1, max_size=15))
def test_holm_matches_statsmodels_and_skips_missing_tests(p_values):
    adjusted = holm(np.array([math.nan, *p_values]))
    assert math.isnan(adjusted[0])
    assert adjusted[1:] == pytest.approx(multipletests(p_values, method="holm")[1])


@pytest.mark.parametrize(
    ("better", "expected"),
    [("HIGHER", "cba"), ("LOWER", "abc"), ("NEAREST_ZERO", "bac"), ("NEITHER", "cab")],
)
def test_models_are_ranked_in_the_declared_direction(monkeypatch, better, expected):
    monkeypatch.setattr(Toy, "declared_metrics", lambda *_: {"mean": Metric(Better[better])})
    run = run_here(toy_spec(models={"c": {"shift": 20}, "a": {"shift": -10}, "b": {}}))
    assert "".join(run.summary()["model"].to_pylist()) == expected


def test_a_task_written_before_metrics_were_declared_keeps_its_meaning(monkeypatch):
    monkeypatch.setattr(Toy, "lower_is_better", lambda *_: True)
    monkeypatch.setattr(Toy, "views", lambda *_: {"means": lambda run: run.summary()})
    assert run_here(toy_spec()).table("means")["model"].to_pylist() == ["low", "high"]


def test_a_notes_severity_is_stored_and_not_told_from_its_text(monkeypatch):
    notes = ["Warnings.csv: 10 loans.", Note.warning("few defaults.")]
    design = Toy.design
    monkeypatch.setattr(Toy, "design", lambda *given: replace(design(*given), notes=notes))
    stored = run_here(toy_spec()).notes
    assert list(stored) == ["Warnings.csv: 10 loans.", "Warning: few defaults."]
    assert [note.severity for note in stored] == [Severity.INFO, Severity.WARNING]
