"""The corrected intervals. `benchmarks/error_rates.py` simulates them at length."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.metrics import average_precision_score

import error_tables
from creditsim.statistics import mean_of
from creditsim_tasks.data.sampling import stratified_split
from creditsim_tasks.fitting.inference.base import pair_overlap
from creditsim_tasks.fitting.metrics import score
from creditsim_tasks.fitting.schemes.partitions import resampling
from error_designs import DESIGNS
from error_rates import simulate
from helpers import dated_frame, loan_frame, loan_spec, run_here


def overlap_of(pool, rows, test_size):
    stated = resampling(pool, rows, test_size)
    return pair_overlap({"overlap": stated.overlap, "fit_overlap": stated.fit_overlap})


def values(run, metric, model):
    query = f"from metrics where metric = '{metric}' and model = '{model}' order by replicate"
    return run.sql(query)["value"].to_numpy()


def margin(run, metric, model):
    [row] = [row for row in run.summary(metric).to_pylist() if row["model"] == model]
    return row["corrected_high"] - row["mean"]


@pytest.mark.parametrize(
    ("rows", "test_size", "expected"),
    [(1000, 0.2, 8 / 17), (1000, 0.5, 1), (1000, 0.8, 4), (100, 0.2, 20 / 980)],
)
def test_the_overlap_is_that_of_pairs_or_of_test_loans(rows, test_size, expected):
    assert overlap_of(1000, rows, test_size) == pytest.approx(expected)


def test_on_pure_noise_pairs_keep_the_level_that_nadeau_and_bengio_miss():
    rng, alarms = np.random.default_rng(0), []
    for _ in range(300):
        features, defaults, gains = rng.standard_normal((2, 300, 20)), rng.random(300) < 0.3, []
        for _ in range(20):
            train, test = stratified_split(defaults, 0.2, rng)
            slopes = (defaults[train] - defaults[train].mean()) @ features[:, train]
            pds = stats.norm.cdf(np.einsum("mlf,mf->ml", features[:, test], slopes) / 100)
            first, second = (score(defaults[test], pd)["auc"] for pd in pds)
            gains.append(first - second)
        overlaps = (overlap_of(300, 300, 0.2), 0.25)
        alarms.append([mean_of(np.array(gains), one).p_value < 0.05 for one in overlaps])
    corrected, earlier = np.mean(alarms, axis=0)
    assert 0.02 < corrected <= 0.075
    assert earlier > 0.09


def test_nadeau_bengio_is_still_offered(cli):
    run = run_here(loan_spec(replicates=8))
    gains = values(run, "brier", "logit") - values(run, "brier", "cart")
    t = gains.mean() / (gains.var(ddof=1) * (1 / 8 + 1 / 4)) ** 0.5
    options = ["--metric", "brier", "--test", "nadeau_bengio", "--format", "json"]
    [row] = cli("compare", "run", *options).records
    assert row["p_value"] == pytest.approx(2 * stats.t.sf(abs(t), 7))
    assert run.compare("brier", "overlap")["p_value"][0].as_py() > row["p_value"]


def test_a_constant_pd_has_the_intervals_of_a_binomial_default_rate():
    frame = loan_frame(2000).assign(flat=0.1)
    run = run_here(loan_spec(frame, 5, models={"flat": {"column": "flat"}}))
    error = stats.t.ppf(0.975, 4) * stats.sem(frame["bad"])
    assert margin(run, "brier", "flat") == pytest.approx((0.9**2 - 0.1**2) * error, rel=0.01)
    assert margin(run, "log_loss", "flat") == pytest.approx(np.log(9) * error, rel=0.01)
    assert margin(run, "average_precision", "flat") == pytest.approx(error, rel=0.01)


def test_copies_of_a_borrower_do_not_narrow_the_interval():
    frame = loan_frame(1000).assign(flat=0.1, borrower=np.arange(1000))
    models, margins = {"flat": {"column": "flat"}}, []
    for copies in (1, 4):
        spec = loan_spec(pd.concat([frame] * copies), 5, models=models, split={"group": "borrower"})
        margins.append(margin(run_here(spec), "brier", "flat"))
    assert margins[0] == pytest.approx(margins[1], rel=0.01)


def test_the_effect_on_average_precision_is_that_of_weighting_the_defaults():
    run, bad = run_here(loan_spec(replicates=1, models={"logit": {}})), loan_frame()["bad"]
    loans = run.table("predictions").to_pandas()
    odds = np.exp((600 * bad.mean() * (1 - bad.mean())) ** -0.5)
    higher, lower = (
        average_precision_score(
            loans["defaulted"], loans["pd"], sample_weight=np.where(loans["defaulted"], weight, 1)
        )
        for weight in (odds, 1 / odds)
    )
    [effect] = run.sql("from rate_effects where metric = 'average_precision'")["effect"].to_pylist()
    assert effect == pytest.approx((higher - lower) / 2)


def test_only_a_model_that_learns_the_level_moves_with_the_default_rate():
    models = {"logit": {}, "calibrated": {"learner": "logit", "calibrate": "sigmoid"}}
    studies = {"s": {"replicates": 2, "balance": ["none", "weights"]}}
    frame = loan_frame().assign(given=np.linspace(0, 0.5, 600))
    run = run_here(
        loan_spec(frame, models=models | {"given": {"column": "given"}}, studies=studies)
    )
    moved = run.sql(
        "select model, balance from rate_effects where metric = 'fpr_20' and effect > 0"
    )
    assert {tuple(row.values()) for row in moved.to_pylist()} == {
        ("logit", "none"),
        ("calibrated", "none"),
        ("calibrated", "weights"),
    }


def test_a_rate_that_was_never_seen_is_not_certain():
    frame = dated_frame().drop(columns="borrower").assign(low=0.01)
    split = {"date": "opened", "test_from": "2019-01-01"}
    for options, tested in (({}, frame), ({"split": split}, frame[365:])):
        run = run_here(loan_spec(frame, 30, models={"low": {"column": "low"}}, **options))
        assert margin(run, "tpr_30", "low") == pytest.approx(3 / tested["bad"].sum(), rel=0.1)


def test_what_only_describes_the_replicates_has_no_corrected_interval():
    [row, _] = run_here(loan_spec(capital={})).summary("scale_passes").to_pylist()
    assert row["mean"] is not None
    assert row["corrected_low"] is None


@pytest.mark.usefixtures("views_on_demand")
def test_a_few_small_books_go_through_the_benchmark():
    records = pd.concat(simulate("rare", DESIGNS["rare"], seed) for seed in range(12))
    brier = records[(records["kind"] == "mean") & (records["quantity"] == "brier")]
    assert error_tables.covered(brier) > 0.8
    assert 0.7 < error_tables.width(brier) < 1.6
    assert {figure.column for figure in error_tables.tests(records)} > {"False alarms", "Power"}


def test_every_metric_is_declared():
    run = run_here(loan_spec(capital={"asset_class": ["mortgage", "corporate"]}))
    assert {sample.metric for sample in run.samples()} == set(run.task.declared_metrics(run.spec))
