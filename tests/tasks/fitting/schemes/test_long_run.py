"""A walk's two claims: how the models did in the tested years, and how they will do."""

import datetime
import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit
from sklearn.linear_model import LogisticRegression

import creditsim
from creditsim.results.comparing import ASSUMPTIONS
from creditsim.task import Better, Interval, Resampling, Sample
from creditsim_tasks.fitting.inference.over_periods import WalkUncertainty
from creditsim_tasks.fitting.inference.walk import WalkInference
from creditsim_tasks.fitting.inference.years import Years
from creditsim_tasks.fitting.predictions import Predictions, ScoredUnit
from creditsim_tasks.fitting.pulls import responses
from creditsim_tasks.fitting.schemes.walk import Walk
from creditsim_tasks.fitting.schemes.walk_forward import WalkForward
from creditsim_tasks.pd_models.report.answer import verdicts_of
from helpers import run_here
from panels import panel_frame, walk_spec

YEARLY = Walk(datetime.date(2013, 1, 1), None, 12, 12, None)
SEVEN = tuple(range(7))
LEVEL = tuple((year, 100) for year in range(-3, 7))


def histories(rng, count, persistence, window=10):
    """Give ten years' luck: for each of the last seven, its own and that of its training years."""
    lags = np.abs(np.subtract.outer(range(10), range(10)))
    luck = rng.multivariate_normal(np.zeros(10), persistence**lags, count)
    trained = [luck[:, max(year - window, 0) : year].mean(axis=1) for year in range(3, 10)]
    return luck[:, 3:], np.transpose(trained)


@pytest.mark.parametrize("persistence", [0, 0.5, 0.8])
@pytest.mark.parametrize(
    ("of_test", "of_fit", "window"), [(1, 0, None), (0, 1, None), (1, -1, None), (1, 1, 2)]
)
def test_the_years_spread_estimates_the_variance_of_their_mean(
    persistence, of_test, of_fit, window
):
    own, trained = histories(np.random.default_rng(0), 20_000, persistence, window or 10)
    values, pulls = of_test * own + of_fit * trained, of_fit * (own - trained)
    walk = replace(YEARLY, window=window and 12 * window)
    spread = Years(walk, persistence, SEVEN, LEVEL).spread(SEVEN)
    estimate = spread.variance(values, pulls) / len(values)
    assert estimate == pytest.approx(values.mean(axis=1).var(), rel=0.1)


@pytest.mark.parametrize(
    "sizes",
    [
        [10, 1, 1, 1, 1, 1, 1, 1, 1, 1],
        [10, 9, 8, 6, 4, 3, 2, 2, 1, 1],
        [1, 1, 2, 2, 3, 4, 6, 8, 9, 10],
        [1, 1, 1, 1, 0, 0, 0, 0, 1, 1],
    ],
    ids=["a stock at first", "running off", "growing", "a gap"],
)
@pytest.mark.parametrize(("of_test", "of_fit"), [(1, 0), (0, 1)])
def test_it_does_so_where_the_years_differ_in_size(sizes, of_test, of_fit):
    lags = np.abs(np.subtract.outer(range(10), range(10)))
    luck = np.random.default_rng(0).multivariate_normal(np.zeros(10), 0.5**lags, 20_000)
    tested = [year for year in range(3, 10) if sizes[year]]
    trained = np.transpose([np.average(luck[:, :year], 1, sizes[:year]) for year in tested])
    values, pulls = of_test * luck[:, tested] + of_fit * trained, luck[:, tested] - trained
    history = tuple((year - 3, size) for year, size in enumerate(sizes) if size)
    years = Years(YEARLY, 0.5, tuple(year - 3 for year in tested), history)
    estimate = years.spread(tuple(range(len(tested)))).variance(values, of_fit * pulls)
    assert estimate / len(values) == pytest.approx(values.mean(axis=1).var(), rel=0.15)


@pytest.mark.parametrize(("of_test", "of_fit"), [(0, 0), (1.5, 0), (0, 1.5), (4, 4)])
def test_equal_models_seldom_differ_however_far_the_years_shift(of_test, of_fit):
    rng, alarms = np.random.default_rng(0), []
    for own, trained in zip(*histories(rng, 600, 0.5), strict=True):
        # The first row is the plain fits' noise, which each bootstrap sample adds to.
        noise = rng.standard_normal((11, 7))
        noise[1:] += noise[0]
        gains = WalkUncertainty(
            1.0,
            periods=range(7),
            values={"gain": of_test * own + of_fit * trained + noise},
            pulls={"gain": np.tile(of_fit * (own - trained), (11, 1))},
            years=Years(YEARLY, 0.5, SEVEN, LEVEL),
        )
        both = (gains, replace(gains, years=None))
        alarms.append([one.of({"gain": 1}).p_value < 0.05 for one in both])
    in_the_long_run, by_the_obligors_alone = np.mean(alarms, axis=0)
    assert 0.005 < in_the_long_run <= 0.075
    assert (by_the_obligors_alone > 0.3) == bool(of_test or of_fit)


@pytest.mark.parametrize(("row", "intercept", "weight"), [(0, -2.5, None), (1, 0, "balanced")])
def test_a_response_is_close_to_a_logit_on_the_log_odds(row, intercept, weight):
    rng = np.random.default_rng(0)
    risk = rng.standard_normal(50_000)
    defaults = rng.random(len(risk)) < expit(-2.45 + 1.1 * risk)
    before = intercept + risk - 0.35 * row
    pds = expit(before)
    unit = ScoredUnit(Predictions(np.arange(len(pds)), defaults, pds), 1.0, "logit", 0, 1.0)
    level, spread = responses(unit)[row]
    refit = LogisticRegression(C=1e9, class_weight=weight).fit(risk[:, None], defaults)
    centre = np.average(risk, weights=pds * (1 - pds))
    assert 1 + spread == pytest.approx(refit.coef_[0, 0], abs=0.02)
    moved = refit.decision_function([[centre]])[0] - (intercept + centre - 0.35 * row)
    assert level == pytest.approx(moved, abs=0.05)


def test_a_pull_is_how_far_a_fit_on_that_period_would_move_the_metric():
    frame = panel_frame(6_000, 5)
    is_last = frame["snapshot"] == "2014-01-01"
    last = frame[is_last]
    steeper = expit(-2.4 + 1.2 * last["debt"] - 0.84 * last["income"])
    frame.loc[is_last, "bad"] = (np.random.default_rng(1).random(len(last)) < steeper).astype(int)
    run = run_here(walk_spec(frame, 1))
    pds = run.sql("from predictions where model = 'logit' and replicate < 0 and period = '2014'")
    before, bad = pds["pd"].to_numpy(), frame.loc[is_last, "bad"].to_numpy()
    features = last[["debt", "income"]]
    after = LogisticRegression(C=1e9).fit(features, bad).predict_proba(features)[:, 1]
    pulls = run.sql("from _pulls where replicate < 0 and period = '2014'").to_pandas()
    assert set(pulls["model"]) == {"logit"}
    pulls = pulls.set_index("metric")["value"]
    for metric, outcome in (("fpr_20", 0), ("tpr_20", 1)):
        refused = [(one[bad == outcome] > 0.2).mean() for one in (before, after)]
        assert pulls[metric] == pytest.approx(refused[1] - refused[0], rel=0.25)


def test_every_metric_that_the_fit_decides_has_pulls():
    blocks = {"decisions": {"loss": 5, "margin": 1}, "losses": {}}
    blocks["capital"] = {"scale": {"logit": [0.05], "truth": [0.03, 0.1]}}
    run = run_here(walk_spec(panel_frame(years=4), 1, **blocks))
    of_the_fit = {
        name
        for name, metric in run.task.declared_metrics(run.spec).items()
        if metric.interval in (Interval.FIT, Interval.FLAGGED_ROWS)
    }
    assert of_the_fit <= set(run.sql("from _pulls where value <> 0")["metric"].to_pylist())


def test_the_view_claims_has_the_obligors_interval_and_that_with_the_years():
    run = run_here(walk_spec(panel_frame(bad_years=[2014]), 6, {"persistence": 0}))
    metrics = run.sql("from metrics where metric = 'brier' and model = 'truth'").to_pandas()
    table = metrics.pivot_table("value", "replicate", "period")
    plain, resampled = table.loc[-1], table.loc[0:]
    of_obligors = resampled.mean(axis=1).var()
    noise = (resampled - resampled.mean()).var(axis=1).sum() / 5 / 4
    of_both = of_obligors + stats.sem(plain) ** 2 - 0.75 * noise
    query = "from claims where metric = 'brier' and model = 'truth' and against is null"
    claims = run.sql(query).to_pandas().set_index("claim")
    margins = claims["high"] - plain.mean()
    assert margins["tested years"] == pytest.approx(stats.t.ppf(0.975, 5) * of_obligors**0.5)
    assert margins["long run"] == pytest.approx(stats.t.ppf(0.975, 3) * of_both**0.5)
    assert claims.loc["long run", "high"] in run.summary("brier")["corrected_high"].to_pylist()


def test_the_overlap_test_is_of_the_tested_years_and_says_so():
    run = run_here(walk_spec(panel_frame(bad_years=[2014])))
    query = "from claims where metric = 'brier' and against is not null and claim = 'tested years'"
    found = run.compare("brier", "overlap")["p_value"].to_pylist()
    assert found == pytest.approx(run.sql(query)["p_value"].to_pylist())
    assert "only for the tested years" in ASSUMPTIONS["overlap"]


def test_the_persistence_can_be_set_in_either_place_and_refits_nothing():
    def walk(split=(), **blocks):
        run = run_here(walk_spec(panel_frame(bad_years=[2014]), 2, split, **blocks))
        low, high = run.samples(["brier"])[0].estimate("truth").interval
        return high - low, set(run.table("plan")["unit"].to_pylist())

    usual, units = walk()
    independent, same_units = walk({"persistence": 0}, capital={"persistence": 0.8})
    persistent, _ = walk(capital={"persistence": 0.8})
    assert independent < usual < persistent
    assert same_units == units


def test_one_year_makes_no_claim_for_the_long_run():
    run = run_here(walk_spec(panel_frame(years=4)))
    [auc] = run.samples(["auc"])
    assert set(run.table("claims")["claim"].to_pylist()) == {"tested years"}
    assert auc.estimate("logit").error > 0
    assert "only how the models did" in run.spec.inference.claim_in_words(auc)
    assert any("not how they will do" in one for one in run.cautions())


def test_years_are_counted_by_the_calendar_where_most_periods_have_no_loans():
    run = run_here(walk_spec(panel_frame(), 2, {"every": "quarter"}))
    assert "long run" in run.table("claims")["claim"].to_pylist()
    assert not any("under two years" in one for one in run.cautions())


def sample_of(values, years):
    uncertainty = WalkUncertainty(1.0, periods=years.tested, values=values, years=years)
    means = {model: np.nanmean(own[1:], axis=1) for model, own in values.items()}
    return Sample({}, "auc", Better.HIGHER, Resampling("walk_forward", 1.0), means, uncertainty)


def test_months_without_defaults_do_not_cost_a_walk_its_years():
    values = np.random.default_rng(0).standard_normal((6, 36))
    values[:, ::2] = np.nan
    auc = sample_of({"logit": values}, Years(replace(YEARLY, every=1), 0.5, tuple(range(36))))
    assert auc.estimate("logit").error > 0


@pytest.mark.parametrize(
    ("walk", "replicates", "scored", "words"),
    [
        (YEARLY, 3, 7, r"will do in the long run.*\(split.persistence\)\.$"),
        (replace(YEARLY, horizon=24), 3, 7, r"A year here means 24 months\.$"),
        (Walk(3, None, 1, 1, None), 3, 7, r"A year here means 1 period\.$"),
        (YEARLY, 3, 1, "^Fewer than two years could be scored"),
        (YEARLY, 1, 7, "^$"),
    ],
)
def test_the_claim_is_worded_for_the_intervals_that_there_are(walk, replicates, scored, words):
    values = np.random.default_rng(0).standard_normal((1 + replicates, 7))
    values[:, scored:] = np.nan
    auc = sample_of({"logit": values}, Years(walk, 0.5, SEVEN))
    inference = WalkInference(WalkForward(date="day", walk=walk), persistence=0.5)
    assert re.search(words, inference.claim_in_words(auc))


def sentences_on(values):
    auc = sample_of(values, Years(YEARLY, 0.5, SEVEN))
    inference = WalkInference(WalkForward(date="day", walk=YEARLY), persistence=0.5)
    return list(inference.other_verdicts(auc, "old", verdicts_of, "in AUC"))


def test_two_sentences_name_all_the_verdicts_that_would_change():
    noise = 1e-4 * np.random.default_rng(0).standard_normal((11, 7))
    years = 0.01 * np.array([1, -1, 0, 1, -1, 0, 0])
    gains = {"old": 0 * noise, "clear": 0.2, "near": 0.025, "unlucky": -0.009, "lucky": 0.018}
    values = {model: gain + (years + noise) * (model != "old") for model, gain in gains.items()}
    assert sentences_on(values) == [
        "In the tested years, lucky did better than old in AUC and unlucky worse, but that may "
        "not last.",
        'With a persistence of 0.1, the verdict on unlucky in AUC would be "worse"; with 0.4, that '
        'on lucky would be "better"; with 0.6, that on near would be "cannot tell".',
    ]


def test_a_verdict_that_only_the_long_run_has_makes_no_sentence_on_the_tested_years():
    # With three replicates, the obligors' interval has two degrees of freedom.
    noise = 0.01 * np.array([[0], [-1], [0], [1]]) * np.ones(7)
    years = 0.026 * np.array([1, -1, 0, 1, -1, 0, 0])
    values = {"old": 0 * noise, "new": 0.08 + years + noise}
    values |= {f"equal {number}": years + noise for number in range(3)}
    auc = sample_of(values, Years(YEARLY, 0.5, SEVEN))
    tested = replace(auc, uncertainty=replace(auc.uncertainty, years=None))
    verdicts = [
        verdicts_of({model: one.difference(model, "old") for model in list(values)[1:]})["new"]
        for one in (auc, tested)
    ]
    assert verdicts == ["better", "cannot tell"]
    assert not any("tested years" in one for one in sentences_on(values))


def test_a_folder_that_did_not_store_its_history_gets_the_wider_interval():
    def flagged(run):
        [sample] = run.samples(["fpr_10"])
        without_floor = replace(sample.uncertainty, rate_shifts={})
        return without_floor.years.history, without_floor.of({"logit": 1}).error

    history, error = flagged(run_here(walk_spec(panel_frame(bad_years=[2014]), 3)))
    assert history == tuple((year, 300) for year in range(-3, 4))
    [stored] = Path("run").rglob("_panel.parquet")
    pd.read_parquet(stored).drop(columns="period_number").to_parquet(stored)
    history, wider = flagged(creditsim.open_run("run"))
    assert not history
    assert wider > error
