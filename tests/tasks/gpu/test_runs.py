"""Whole runs with `device: cuda`, from the spec to the report."""

import re
import sys
from pathlib import Path

import numpy as np
import pytest

import creditsim
from creditsim.running.planning import Plan
from creditsim.spec import SpecSource
from creditsim_tasks.fitting import stages
from creditsim_tasks.gpu import fitting
from creditsim_tasks.pd_models import unit
from gpus import ON_A_REAL_GPU, REAL
from helpers import dated_frame, finish, loan_spec, run_here, saved, start

NETWORK = {"backend": "kernel", "hidden_layer_sizes": [8], "epochs": 3, "activation": "tanh"}
MODELS = {
    "logit": {"solver": "fast", "calibrate": "sigmoid"},
    "lasso": {"tune": {"C": [0.03, 0.3]}, "drop": ["noise"]},
    "cart": {"min_samples_leaf": 20, "tune": {"max_depth": [1, 2]}, "calibrate": "isotonic"},
    "random_forest": {"n_estimators": 5, "max_depth": 3},
    "xgboost": {"backend": "kernel", "n_estimators": 4, "max_depth": 2, "monotone": {"debt": 1}},
    "deep_net": NETWORK | {"calibrate": "sigmoid"},
}


@pytest.fixture
def emulated(monkeypatch):
    """The trial runs in this process, which spares each test a new one."""
    monkeypatch.setenv("CREDITSIM_EMULATE_GPU", "1")
    monkeypatch.setattr(
        "creditsim.execution.ray.cluster.gpu_problem_here", lambda *_: fitting.gpu_problem()
    )


def stored_pds(run):
    """By model, then by the unit's place in the plan."""
    table = run.sql("select * exclude (pd), pd from predictions order by all").to_pandas()
    return {model: part["pd"].to_numpy() for model, part in table.groupby("model")}


def assert_like_the_processor(on_gpu, on_cpu):
    assert on_gpu.counts() == on_cpu.counts()
    assert on_gpu.counts()["failed"] == 0
    theirs = stored_pds(on_cpu)
    for model, ours in stored_pds(on_gpu).items():
        # A forest draws other rows, and of two splits that tie a tree may take the other.
        if model != "random_forest":
            assert np.mean(abs(ours - theirs[model]) < 1e-4) > 0.9, model
    warned = "select model, warning, count(*) from warnings group by all order by all"
    assert on_gpu.sql(warned) == on_cpu.sql(warned)


def devices(spec, auto="cuda"):
    plan = Plan.of(SpecSource(spec), lambda *_: auto)
    found = {}
    for key, job in plan.jobs.items():
        found.setdefault(plan.label_of(key), set()).add(job.device)
    return {label: "/".join(sorted(own)) for label, own in found.items()}


@pytest.mark.parametrize("threads", [1, 4, ON_A_REAL_GPU])
def test_from_the_spec_to_the_report(cli, monkeypatch, threads):
    if threads != REAL:
        monkeypatch.setenv("CREDITSIM_EMULATE_GPU", "1")
        monkeypatch.setenv(fitting.EMULATED_THREADS, str(threads))
    studies = {"main": {"replicates": 2, "balance": ["weights", "smote"]}}
    spec = loan_spec(models=MODELS | {"scorecard": {}}, studies=studies, tuning="once", folds=2)
    spec["balance_to"] = 0.5
    outcome = cli("run", saved(spec), "--set", "device=cuda", "--workers", 0, "--out", "gpu")
    assert outcome.code == 0
    said = "some units of each of logit, lasso, cart, random_forest, xgboost"
    assert said in outcome.err
    assert said in re.sub(r"\s+", " ", Path("gpu/report.html").read_text())
    assert ("emulated GPU" in outcome.err) == (threads != REAL)
    assert_like_the_processor(creditsim.open_run("gpu"), run_here(spec, "cpu"))
    again = cli("run", "gpu/spec.yaml", "--out", "gpu", "--workers", 0, "--no-report")
    assert ", 0 to run" in again.err


@pytest.mark.usefixtures("emulated")
@pytest.mark.parametrize(
    ("changes", "query"),
    [
        ({"studies": {"main": {"replicates": 2, "rows": [12, 300], "features": [2, "all"]}}}, None),
        (
            {"split": {"date": "opened", "test_from": "2019-01-01"}, "stability": {}},
            "select psi from psi where name in ('xgboost', 'deep_net', 'lasso')",
        ),
        (
            {"split": {"group": "borrower"}, "explain": {"replicates": 1}},
            "select value from importance where model in ('xgboost', 'deep_net', 'lasso')",
        ),
    ],
    ids=["cells", "out of time", "groups"],
)
def test_other_rows_features_and_blocks(changes, query):
    frame = dated_frame()
    unused = {"opened", "borrower"} - set(changes.get("split", {}).values())
    spec = loan_spec(frame.drop(columns=list(unused)), 2, models=MODELS, folds=2, **changes)
    on_gpu, on_cpu = run_here(spec | {"device": "cuda"}, "gpu"), run_here(spec, "cpu")
    assert_like_the_processor(on_gpu, on_cpu)
    if query:
        ours, theirs = (run.sql(f"{query} order by all")[0].to_pylist() for run in (on_gpu, on_cpu))
        assert any(ours)
        assert ours == pytest.approx(theirs, abs=0.01)


@pytest.mark.usefixtures("emulated")
def test_joint_defaults():
    spec = {
        "task": "joint_defaults",
        "models": {name: MODELS[name] for name in ("logit", "cart", "deep_net")},
        "studies": {"main": {"replicates": 3, "relation": "UI", "obligors": [300, 500]}},
    }
    assert_like_the_processor(run_here(spec | {"device": "cuda"}, "gpu"), run_here(spec, "cpu"))


@pytest.mark.usefixtures("emulated")
@pytest.mark.filterwarnings("ignore:did not converge")
def test_a_run_in_parts_has_the_bits_of_a_whole_one_and_so_has_a_replay(monkeypatch):
    studies = {"main": {"replicates": 4, "rows": [300, "all"]}}
    spec = loan_spec(models=MODELS, device="cuda", studies=studies, folds=2)
    whole = run_here(spec, "whole")
    monkeypatch.setattr(stages, "_MAX_BYTES_ABREAST", 30_000)
    run_here(spec, "parts", overrides={"studies.main": {"replicates": 1, "rows": [300]}})
    query = "select unit, pd, chosen, warnings from _records order by unit"
    assert run_here(spec, "parts").sql(query) == whole.sql(query)
    for row in whole.sql("select unit, metrics from _records order by unit limit 8").to_pylist():
        assert whole.replay(row["unit"]) == {one["metric"]: one["value"] for one in row["metrics"]}


@pytest.mark.usefixtures("emulated")
def test_a_run_that_is_killed_resumes_to_the_same_pds():
    saved(loan_spec(models=MODELS, device="cuda", tuning="once", folds=2))
    code = (
        "import os, creditsim; from creditsim_tasks.gpu import batches as b; "
        "b._KERNELS['random_forest'] = b._Kernels(lambda *_: 1, lambda books, fits: os._exit(9) "
        "if len(fits) == 3 else b.forest.fit_all(books, fits)); "
        "creditsim.run('spec.yaml', 'run', workers=0)"
    )
    finish(start(command=[sys.executable, "-c", code]), 9)
    counts = creditsim.open_run("run").counts()
    assert 0 < counts["done"] < counts["planned"]
    query = "select unit, pd, handover from _records order by unit"
    assert run_here("spec.yaml").sql(query) == run_here("spec.yaml", "whole").sql(query)


@pytest.mark.usefixtures("emulated")
def test_a_batch_is_halved_when_the_host_runs_out_of_memory(monkeypatch):
    raised = []
    scored = unit.scored

    def once_too_full(*arguments):
        if not raised:
            raised.append(True)
            raise MemoryError
        return scored(*arguments)

    monkeypatch.setattr(unit, "scored", once_too_full)
    assert run_here(loan_spec(device="cuda")).counts()["done"] == 6
    assert raised


@pytest.mark.usefixtures("emulated")
def test_all_the_folds_and_candidates_of_all_the_draws_make_one_batch(monkeypatch):
    sizes = []
    fit_many = fitting.fit_many
    monkeypatch.setattr(fitting, "fit_many", lambda fits: sizes.append(len(fits)) or fit_many(fits))
    model = {"tune": {"max_depth": [2, 3], "min_samples_leaf": [9, 20]}, "calibrate": "sigmoid"}
    run_here(loan_spec(models={"cart": model}, device="cuda", folds=3, replicates=5))
    assert sizes == [5 * 3 * 3 * 2, 5 * 3]


@pytest.mark.usefixtures("emulated")
def test_scoring_a_file_needs_no_gpu(cli, monkeypatch):
    run_here(loan_spec(models={"logit": {"device": "cuda"}}, replicates=1))
    monkeypatch.delenv("CREDITSIM_EMULATE_GPU")
    assert cli("score", "run", "loans.csv", "--model", "logit").code == 0


def test_one_device_sets_it_for_all_that_can():
    models = {
        "logit": {},
        "lasso": {"device": "cpu"},
        "xgboost": {},
        "scorecard": {},
        "own": {"estimator": "sklearn.naive_bayes.GaussianNB"},
    }
    on_cores = dict.fromkeys(models, "cpu")
    assert devices(loan_spec(models=models)) == on_cores
    for device in ("cuda", "auto"):
        expected = on_cores | {"logit": "cuda", "xgboost": "cuda"}
        assert devices(loan_spec(models=models, device=device)) == expected
    studies = {"main": {"replicates": 1, "balance": "smote"}}
    resampled = loan_spec(models=models, device="cuda", studies=studies, balance_to=0.5)
    assert devices(resampled) == on_cores


@pytest.mark.parametrize(
    ("name", "own", "said"),
    [
        ("deep_net", {"precision": "bfloat16"}, "precision: bfloat16"),
        ("xgboost", {"tune": {"max_depth": [3, 13]}}, "max_depth: 13"),
    ],
)
def test_what_is_not_offered_is_refused_under_cuda_and_means_the_cpu_under_auto(name, own, said):
    models = {name: {"backend": "kernel", **own}, "cart": {}}
    with pytest.raises(creditsim.InputError, match=f"{name}: device: cuda does not offer {said}"):
        devices(loan_spec(models=models, device="cuda"))
    assert devices(loan_spec(models=models, device="auto")) == {name: "cpu", "cart": "cuda"}
    models[name]["device"] = "cpu"
    assert devices(loan_spec(models=models, device="cuda")) == {name: "cpu", "cart": "cuda"}


@pytest.mark.ray
@pytest.mark.parametrize("gpus", [pytest.param(2, id="emulated"), ON_A_REAL_GPU])
def test_workers_on_gpus_give_the_bits_of_one_process(monkeypatch, gpus):
    monkeypatch.setenv("CREDITSIM_EMULATE_GPU", str(gpus))
    spec = loan_spec(models=MODELS | {"scorecard": {}}, device="cuda", tuning="once", folds=2)
    finish(start("run", saved(spec), "--out", "ray", "--no-report", "--workers", 2))
    query = "select unit, pd, handover, error from _records order by unit"
    assert creditsim.open_run("ray").sql(query) == run_here(spec).sql(query)


@pytest.mark.gpu
def test_the_libraries_fit_on_a_gpu_beside_the_kernels():
    models = {"xgboost": {"n_estimators": 30}, "deep_net": {"hidden_layer_sizes": [8]}, "logit": {}}
    query = "select avg(value) from metrics where metric = 'auc' group by model order by model"
    on_gpu, on_cpu = (
        run_here(loan_spec(models=models, device=device), device).sql(query)[0].to_pylist()
        for device in ("cuda", "cpu")
    )
    assert len(on_gpu) == 3
    assert on_gpu == pytest.approx(on_cpu, abs=0.02)
