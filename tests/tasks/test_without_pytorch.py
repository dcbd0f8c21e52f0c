"""The environment of `make demo`, which has no PyTorch until `make install` adds it."""

from importlib.metadata import PackageNotFoundError, version

import pytest

import creditsim
from helpers import loan_spec, run_here, saved


def remove_pytorch(monkeypatch):
    def version_of(library):
        if library == "torch":
            raise PackageNotFoundError(library)
        return version(library)

    monkeypatch.setattr("creditsim.system.processes.find_spec", lambda _: None)
    monkeypatch.setattr("creditsim.task.software.version", version_of)


@pytest.mark.parametrize("task", ["pd_models", "elbe_forecast"])
def test_work_that_needs_it_is_refused_before_it_starts(refused, monkeypatch, task):
    remove_pytorch(monkeypatch)
    spec = saved(loan_spec(models={"deep_net": {}})) if task == "pd_models" else task
    assert "`make install` adds it" in refused("run", spec, "--workers", "0", "--no-report")


def test_a_stored_run_of_a_network_opens_without_it(monkeypatch):
    network = {"hidden_layer_sizes": [4], "epochs": 1}
    stored = run_here(loan_spec(replicates=2, models={"deep_net": network})).summary("auc")
    remove_pytorch(monkeypatch)
    assert creditsim.open_run("run").summary("auc") == stored


def test_a_run_that_was_begun_without_it_is_extended_once_it_is_there(monkeypatch):
    with monkeypatch.context() as for_now:
        remove_pytorch(for_now)
        run_here(loan_spec(replicates=2, models={"logit": {}}))
    run = run_here(loan_spec(replicates=3, models={"logit": {}}))
    assert run.counts()["done"] == 3
