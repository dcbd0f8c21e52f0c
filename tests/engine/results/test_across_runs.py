"""Ranking models over several data sets, and the state of a run."""

import json
import os
import time
from contextlib import contextmanager
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pytest
from scipy import stats

import creditsim
from creditsim.results.across_runs import friedman_test
from helpers import loan_frame, loan_spec, run_here, toy_spec


@contextmanager
def out_of_time():
    with (
        patch("creditsim.running.runner.deadline_after", lambda _: 0),
        pytest.raises(creditsim.RunStopped),
    ):
        yield


def test_ranks_and_tests_equal_scipys(cli):
    models = {"logit": {}, "cart": {"vary": {"max_depth": [1, 3]}}}
    runs = [
        run_here(loan_spec(loan_frame(seed=seed), 2, models=models), f"run{seed}")
        for seed in range(6)
    ]
    ranks, pairs, notes = creditsim.compare_runs(runs, "brier")
    means = {
        model: np.array([run.samples(["brier"])[0].values[model].mean() for run in runs])
        for model in ranks["model"].to_pylist()
    }
    expected = stats.rankdata(list(means.values()), axis=0).mean(axis=1)
    assert ranks["mean_rank"].to_pylist() == pytest.approx(expected)
    for row in pairs.to_pylist():
        signed = stats.wilcoxon(means[row["model_a"]], means[row["model_b"]])
        assert row["p_value"] == pytest.approx(signed.pvalue)
        assert row["friedman_p"] == pytest.approx(stats.friedmanchisquare(*means.values()).pvalue)
    assert "With under 7 data sets no pair" in " ".join(notes)
    shown = cli("compare", *(run.path for run in runs), "--metric", "brier", "--format", "json")
    assert shown.records == pairs.to_pylist()


@pytest.mark.parametrize(("runs", "models"), [(3, 3), (4, 3), (5, 4), (8, 2), (10, 6)])
def test_friedmans_test_holds_its_level_on_few_data_sets(runs, models):
    draws = np.random.default_rng(0).random((1_000, runs, models))
    assert np.mean([friedman_test(one) < 0.05 for one in stats.rankdata(draws, axis=2)]) < 0.075


def test_one_data_set_cannot_count_twice(refused):
    for seed in (1, 2):
        run_here(loan_spec(seed=seed), f"run{seed}")
    assert "same data" in refused("compare", "run1", "run2")


def test_a_run_is_finished_or_stopped(cli):
    with out_of_time():
        run_here(toy_spec())
    assert "was stopped" in cli("status", "run").err
    assert run_here(toy_spec()).state().name == "finished"
    assert "is finished" in cli("status", "run").err


def test_a_run_on_another_machine_is_judged_by_its_log():
    run_here(toy_spec(4))
    with out_of_time():
        run_here(toy_spec(12))
    manifest = json.loads(Path("run/manifest.json").read_text())
    manifest["driver"] = {"host": "elsewhere", "pid": 1, "started": 0}
    launch = manifest["launches"][-1]
    launch["finished_at"] = None
    Path("run/manifest.json").write_text(json.dumps(manifest))
    run = creditsim.open_run("run")
    last = run.sql("select max(finished_at) from units")[0][0].as_py()
    so_far = (last - run.manifest.launches[-1].started_at).total_seconds()
    assert run.state()[:2] == ("live", pytest.approx(2 * so_far, rel=1e-2))
    os.utime("run/run.log", (0, time.time() - 3_600))
    assert creditsim.open_run("run").state().name == "dead"
