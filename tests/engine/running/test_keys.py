"""An upgrade refits only the units whose results it corrects."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pydantic import create_model

import creditsim
from creditsim.running.keys import unit_key, unit_keys
from creditsim.running.planning import Plan
from creditsim.spec import SpecSource
from creditsim_tasks.data.workouts.book import Workouts
from creditsim_tasks.data.workouts.synthetic import synthetic_workouts
from creditsim_tasks.elbe import design as elbe_design
from creditsim_tasks.elbe.spec import ElbeSpec, Method
from creditsim_tasks.elbe.task import Elbe
from creditsim_tasks.fitting.model import PdModel
from creditsim_tasks.fitting.recipe import Procedure, Recipe
from creditsim_tasks.learners import LEARNERS
from helpers import FIXTURES, run_here

pytestmark = pytest.mark.usefixtures("coarse_loss_grid")

# The hash of generated workouts depends on the processor, and that of files does not.
ELBE_FROM_FILES = "earlier_runs/elbe_from_files"
KEYS = {
    "logit": "acc3cae31d43a0ebbaa0ecb2cd0fcc51",
    "lasso": "9c7a6893d57175bdac516b97bd7a27b4",
    "cart": "132cfbf30777547c858279ba92cfd44f",
    "random_forest": "0474cebd83466643d30fce7170e2eeba",
    "xgboost": "80cff83631f16bd612fcee5ddf5fff55",
    "lightgbm": "6b8a8155b4d0ee0ad31474404cd1fdc9",
    "deep_net": "01fcf55559d76639159e50873bb8117d",
    "adaboost": "b0385ac096d24662ab23b54ced25ec18",
    "knn": "236d6470208cec4e631a01fba062985c",
    "mlp": "5f15be24ef3286f3791c75a232be8769",
    "own": "c199c1749a38caf1e7582ee3f4a0c15b",
    "given": "dd4249be6dba5accc2cd1ea7b3361f30",
    "steps": "b01a5380d51cb1dc1bbd86014ca3b8df",
}
"""As commit 9810111 gave them for the spec of `planned_keys`."""
NOT_LEARNERS = {
    "own": {"estimator": "sklearn.naive_bayes.GaussianNB"},
    "given": {"column": "utilisation"},
    "steps": {"learner": "cart", "tune": {"max_depth": [2, 3]}, "calibrate": "sigmoid"},
}


def planned_keys(**models):
    spec = {
        "task": "pd_models",
        "data": {"synthetic": "bank", "rows": 800, "features": 10},
        "models": {label: {} for label in KEYS} | NOT_LEARNERS | models,
        "studies": {"s": {"replicates": 1}},
    }
    units = Plan.of(SpecSource(spec)).units
    return dict(zip(units["model"].to_pylist(), units["unit"].to_pylist(), strict=True))


@pytest.fixture
def new_setting(monkeypatch):
    """Every learner, and the method of `elbe`, gains the setting `trial`."""

    def extended(kind):
        return create_model(kind.__name__, __base__=kind, trial=(int, 0))

    for name, kind in LEARNERS.items():
        monkeypatch.setitem(LEARNERS, name, extended(kind))
    monkeypatch.setattr(elbe_design, "Method", extended(Method))
    monkeypatch.setattr(Elbe, "spec_type", extended(ElbeSpec))


def test_keys_are_those_of_the_first_release():
    assert planned_keys() == KEYS


@pytest.mark.usefixtures("new_setting")
def test_a_new_setting_changes_a_key_only_when_it_is_used():
    assert planned_keys() == KEYS
    assert planned_keys(logit={"trial": 0}) == KEYS
    changed = planned_keys(logit={"trial": 1}, lasso={"tune": {"trial": [0, 1]}})
    assert {label for label in KEYS if changed[label] != KEYS[label]} == {"logit", "lasso"}


@pytest.mark.usefixtures("new_setting")
@pytest.mark.parametrize(
    "folder",
    [
        "format_1/pd_models",
        "format_1/joint_defaults",
        ELBE_FROM_FILES,
        "second_release/weighted_groups",
        "second_release/joint_defaults",
        "third_release/pd_models",
        "third_release/out_of_time",
        "third_release/walk",
        "third_release/weighted_groups",
        "third_release/joint_defaults",
    ],
)
def test_a_run_of_an_earlier_release_resumes_with_nothing_to_fit(folder):
    shutil.copytree(FIXTURES / folder, "run")
    before = creditsim.open_run("run").counts()
    assert run_here("run/spec.yaml", mix_versions=True).counts() == before
    assert len(pd.read_parquet("run/results", columns=["unit"])) == before["done"]


@pytest.mark.usefixtures("new_setting")
@pytest.mark.parametrize(("folder", "drift_units"), [("pd_models", 0), ("out_of_time", 1)])
def test_a_run_of_the_second_release_refits_only_its_scorecard_and_its_drift(folder, drift_units):
    shutil.copytree(FIXTURES / "second_release" / folder, "run")
    before = creditsim.open_run("run")
    stored = set(before.table("plan")["unit"].to_pylist())
    assert any("scorecard is of an earlier version" in line for line in before.cautions())
    after = run_here("run/spec.yaml", mix_versions=True)
    plan = after.table("plan").to_pandas()
    is_new, is_card = ~plan["unit"].isin(stored), plan["model"] == "scorecard"
    assert is_new[is_card].all()
    others = plan[is_new & ~is_card]
    assert len(others) == drift_units * (len(after.spec.models) - 1)
    assert others["replicate"].isna().all()
    assert not any("earlier version" in line for line in after.cautions())


def test_a_stored_spec_keeps_its_min_iv_until_the_key_is_removed():
    shutil.copytree(FIXTURES / "third_release/pd_models", "run")
    before = creditsim.open_run("run")
    stored = set(before.table("plan")["unit"].to_pylist())
    assert any("min_iv: 0.02" in line and "Remove that key" in line for line in before.cautions())
    spec = Path("run/spec.yaml")
    spec.write_text(spec.read_text().replace("    min_iv: 0.02\n", ""))
    after = run_here(spec, mix_versions=True)
    plan = after.table("plan").to_pandas()
    assert (plan["unit"].isin(stored) == (plan["model"] != "scorecard")).all()
    assert not any("min_iv" in line for line in after.cautions())


@pytest.mark.parametrize("min_iv", [None, 0.02, 0.1])
def test_a_worker_reads_the_scorecards_min_iv_back_from_the_key(min_iv):
    recipe = Recipe(PdModel.parse("scorecard", {"min_iv": min_iv}), "none", Procedure())
    assert Recipe.from_settings(recipe.settings()).model.learner.min_iv == min_iv


def test_synthetic_workouts_are_those_of_the_first_release_but_for_the_last_bits():
    loans = pd.read_parquet(FIXTURES / ELBE_FROM_FILES / "synthetic_loans.parquet")
    flows = pd.read_parquet(FIXTURES / ELBE_FROM_FILES / "synthetic_cashflows.parquet")
    workouts = synthetic_workouts(len(loans))
    for name in ("default_date", "close_date"):
        np.testing.assert_array_equal(getattr(workouts, name), pd.to_datetime(loans[name]))
    np.testing.assert_array_equal(workouts.flows.loan, flows["loan_id"])
    np.testing.assert_allclose(workouts.ead, loans["ead"], rtol=1e-13)
    np.testing.assert_allclose(workouts.flows.amount, flows["amount"], rtol=1e-13)


def test_a_forecast_of_the_first_release_refits_since_its_labels_were_wrong(monkeypatch):
    shutil.copytree(FIXTURES / "format_1/elbe_forecast", "run")
    labels = "select avg(elbe) from cohorts where month = 1"
    before = creditsim.open_run("run")
    # Otherwise another processor's hash of the data would cause the refit, corrected or not.
    monkeypatch.setattr(Workouts, "content_hash", lambda _: before.manifest.data_hash)
    low = before.sql(labels)[0][0].as_py()
    after = run_here("run/spec.yaml", mix_versions=True)
    assert after.sql(labels)[0][0].as_py() > low
    assert len(pd.read_parquet("run/results", columns=["unit"])) == 2 * before.counts()["done"]


def test_keys_made_together_are_those_made_one_by_one():
    assert unit_keys("job", 12) == [unit_key("job", replicate) for replicate in range(12)]
