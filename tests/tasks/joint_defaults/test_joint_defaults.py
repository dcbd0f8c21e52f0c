"""The task `joint_defaults`, from its spec to its report."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.metrics import brier_score_loss, roc_curve

from creditsim.running.planning import Plan
from creditsim.spec import SpecSource
from creditsim_tasks import portfolio
from creditsim_tasks.data.synthetic_obligors import draw_obligors
from creditsim_tasks.joint_defaults.unit import youden_threshold
from helpers import book, loan_spec, run_here, saved

MODELS = {"logit": {}, "adaboost": {"tune": {"n_estimators": [5, 20]}, "calibrate": "isotonic"}}


def synthetic(**study):
    study = {"replicates": 2, "relation": "UI", "obligors": 3000, **study}
    return {"task": "joint_defaults", "models": MODELS, "studies": {"s": study}}


def wide(run):
    metrics = run.table("metrics").to_pandas()
    return metrics.pivot_table("value", ["model", "calibrated", "replicate"], "metric")


@pytest.mark.parametrize(
    ("relation", "moments"),
    [
        ("UI", (0.203, 0.238)),
        ("2S", (0.233, 0.160)),
        ("NC", (0.203, 0.089)),
        ("TC", (0.206, 0.101)),
        ("5NL", (0.187, 0.060)),
    ],
)
def test_the_relations_have_their_known_moments(relation, moments):
    drawn = draw_obligors(relation, 600_000, seed=0)
    assert portfolio.moments_from_pds(drawn.true_pd) == pytest.approx(moments, abs=0.0015)
    assert drawn.defaults.mean() == pytest.approx(moments[0], abs=0.003)


def test_the_beta_relation_is_beta():
    drawn = draw_obligors("beta", 20_000, 0, portfolio.Moments.from_beta(0.8, 9))
    assert stats.kstest(drawn.true_pd, stats.beta(0.8, 9).cdf).pvalue > 0.05


def test_youdens_threshold_matches_the_roc_curve():
    values, defaults = book()
    score = values[:, 0].round(1)
    fpr, tpr, thresholds = roc_curve(defaults, score, drop_intermediate=False)
    assert youden_threshold(defaults, score) == thresholds[np.argmax(tpr - fpr)]


def test_gaps_moments_and_risk_follow_from_the_predictions():
    run = run_here(synthetic())
    values = wide(run)
    loans = run.sql("from predictions where replicate = 1 order by all").to_pandas()
    truth, fitted = (loans[loans["model"] == model] for model in ("truth", "logit"))
    found = values.loc["logit", True, 1]
    p, variance = fitted["pd"].mean(), fitted["pd"].var(ddof=0)
    briers = [
        brier_score_loss(one["defaulted"], one["pd"].astype(float)) for one in (fitted, truth)
    ]
    assert found["brier_gap"] == pytest.approx(briers[0] / briers[1] - 1)
    assert found["pd_error"] == pytest.approx(
        np.abs(fitted["pd"].to_numpy() - truth["pd"].to_numpy()).mean()
    )
    assert found["p"] == pytest.approx(p, rel=1e-5)
    assert found["rho"] == pytest.approx(variance / (p * (1 - p)), rel=1e-5)
    assert abs(found["rho_error"]) < 0.04
    assert not values.loc["truth"].filter(regex="gap|error").to_numpy().any()
    for row in run.sql("from risk where model = 'logit' and replicate = 1").to_pylist():
        law = stats.betabinom.pmf(np.arange(3001), 3000, row["a"], row["b"])
        assert row["var"] == law.cumsum().searchsorted(row["alpha"])
        assert found[f"var_{100 * row['alpha']:g}"] == row["var"] / 3000
        for measure in ("var", "es"):
            ordered = [row[measure + end] for end in ("_min_p", "_min", "", "_max", "_max_p")]
            assert ordered == sorted(ordered)


def test_calibration_is_a_factor_and_levels_refit_nothing():
    spec = synthetic(calibrated=[True, False])
    values = wide(run_here(spec))
    assert (
        values.loc["adaboost", True]["pd_error"].max()
        < values.loc["adaboost", False]["pd_error"].min()
    )
    run = run_here({**spec, "alpha": 0.999, "other_sizes": 200})
    assert len(pd.read_parquet("run/results")) == 2 * 4
    assert run.sql("select distinct portfolio, alpha from risk order by 1").to_pydict() == {
        "portfolio": [200, 3000],
        "alpha": [0.999, 0.999],
    }
    assert set(run.summary()["resampling"].to_pylist()) == {"independent"}


@pytest.mark.figures
def test_the_synthetic_report():
    spec = synthetic(
        relation=["2S", "beta"],
        obligors=[3, 400],
        balance=["none", "smote"],
        calibrated=[True, False],
    )
    run = run_here(spec)
    assert run.counts()["failed"] == 0
    page = run.report().read_text()
    assert "Synthetic obligors" in page
    assert (
        "With 400 obligors of the relation beta, if all share one PD, the mean VaR at 0.99 runs"
        in page
    )
    names = {path.stem[3:] for path in Path("run/figures").glob("*.png")}
    assert {"var-400", "relation", "gaps", "calibration"} <= names


def test_any_loan_file_works(refused):
    spec = loan_spec(
        task="joint_defaults", models=MODELS, studies={"s": {"replicates": 3, "obligors": 150}}
    )
    run = run_here({**spec, "other_sizes": [20]})
    assert run.sql("select count(*) from predictions")[0].to_pylist() == [2 * 3 * 150]
    assert run.table("cells")["overlap"].to_pylist() == [1 / 3]
    assert "ES of 20 obligors with the p and ρ of 150" in run.report().read_text()
    assert "none of the 600 loans" in refused(
        "plan", saved(spec), "--set", "studies.s.obligors=600"
    )
    assert "remove it or data" in refused("plan", saved(spec), "--set", "studies.s.relation=UI")


def test_on_a_file_the_mean_pd_is_as_uncertain_as_the_default_rate():
    """A stump's mean PD is nearly the same in every stratified partition."""
    stump = {"stump": {"learner": "cart", "min_samples_leaf": 400}}
    studies = {"s": {"replicates": 10, "obligors": 150}}
    run = run_here(loan_spec(task="joint_defaults", models=stump, studies=studies))
    [row] = run.summary("p").to_pylist()
    error = (row["mean"] * (1 - row["mean"]) / 600) ** 0.5
    assert row["corrected_high"] - row["mean"] == pytest.approx(2.262 * error, rel=0.05)


def test_the_shipped_experiments(refused):
    cells = Plan.of(SpecSource("joint_defaults_synthetic")).design.cells
    assert sum(cell.replicates for cell in cells if cell.study == "relations") == 200
    assert "Get it from the UCI Machine Learning Repository" in refused(
        "run", "joint_defaults_taiwan"
    )


def test_taiwan_gives_the_papers_adaboost_and_a_converged_logit(shared):
    changes = {f"models.{name}": None for name in ("mlp", "random_forest", "knn")}
    changes |= {"data.path": shared / "data/taiwan.csv", "studies.portfolios.replicates": 3}
    means = wide(run_here("joint_defaults_taiwan", overrides=changes)).groupby("model").mean()
    assert list(means.loc["adaboost", ["p", "rho"]]) == pytest.approx([0.22, 0.21], abs=0.015)
    assert list(means.loc["logit", ["p", "rho"]]) == pytest.approx([0.221, 0.129], abs=0.01)


def test_the_bounds_command(cli, refused):
    arguments = ["bounds", "--obligors", 100, "--pd", 0.266, "--format", "json"]
    [row] = cli(*arguments, "--rho", 0.5, "--alpha", 0.9).records
    assert [row[name] for name in ("var_min", "var_max", "es_min", "es_max")] == [42, 100, 64, 100]
    assert row["beta_binomial_var"] == portfolio.beta_binomial_var(100, 0.266, 0.9, 0.5)
    assert [row["var_min"] for row in cli(*arguments).records] == [19, 23, 26]
    assert "must lie between -0.00997" in refused(*arguments, "--rho", -0.2)


def test_signed_errors_are_ranked_by_their_distance_from_zero():
    models = {"logit": {}, "adaboost": {}}
    studies = {"s": {"replicates": 2, "relation": "UI", "obligors": 400}}
    run = run_here({"task": "joint_defaults", "models": models, "studies": studies})
    assert run.summary("p_error")["model"].to_pylist() == ["truth", "logit", "adaboost"]
    assert run.summary("var_99")["model"].to_pylist() == ["logit", "adaboost", "truth"]
    assert {sample.metric for sample in run.samples()} == set(run.task.declared_metrics(run.spec))
