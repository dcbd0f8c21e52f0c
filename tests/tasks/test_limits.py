"""Settings that are too large, or misspelt, are met before any work."""

import pytest

from creditsim_tasks import irb
from helpers import loan_spec, run_here, saved

JOINT = {"task": "joint_defaults", "studies": {"s": {"runs": 1, "relation": "UI", "obligors": 300}}}


@pytest.mark.parametrize(
    ("spec", "said"),
    [
        ({"task": "elbe", "data": {"synthetic": "workouts", "rows": 10**13}}, "data.rows"),
        (JOINT | {"other_sizes": [2 * 10**9]}, "other_sizes"),
    ],
)
def test_a_size_that_cannot_fit_is_named(refused, spec, said):
    assert said in refused("plan", saved(spec))


def test_a_misspelt_metric_to_stop_by_is_refused_by_plan(refused):
    study = {"replicates": 40, "until": {"metric": "acu", "mc_error": 0.01}}
    assert "until.metric" in refused("plan", saved(loan_spec(studies={"main": study})))


def test_every_metric_can_be_stopped_by():
    blocks = {"capital": {}, "losses": {}, "decisions": {"loss": 5, "margin": 1}}
    joint = JOINT | {"models": {"logit": {}}, "losses": {}}
    for out, spec in enumerate([loan_spec(replicates=2, **blocks), joint]):
        run = run_here(spec, str(out))
        stored = set(run.table("metrics")["metric"].to_pylist())
        assert stored <= run.task.declared_metrics(run.spec).keys()


@pytest.mark.parametrize(
    "entry",
    [
        {"learner": "cart", "max_depth": 10**20},
        {"learner": "cart", "min_samples_leaf": 10**20, "min_samples_split": 10**20},
        {"learner": "adaboost", "max_depth": 10**20, "n_estimators": 2},
        {"learner": "xgboost", "backend": "kernel", "max_depth": 10**20, "n_estimators": 2},
    ],
)
def test_a_huge_limit_on_a_tree_is_just_a_limit(entry):
    assert run_here(loan_spec(replicates=1, models={"tree": entry})).counts()["done"] == 1


def test_recovery_costs_can_put_the_lgd_above_one():
    assert irb.defaulted_capital_requirement(1.25, 1.05) == pytest.approx(0.2)
    with pytest.raises(ValueError, match=r"write 0\.45"):
        irb.defaulted_capital_requirement(45, 0.4)
