"""Walking forward: what each period trains on, what is refitted, and the interval of a mean."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import roc_auc_score

import creditsim
from creditsim.task import Draw
from creditsim_tasks.fitting.schemes import draw_partition
from creditsim_tasks.fitting.schemes.calendar import Calendar, times_of
from creditsim_tasks.pd_models.design import design
from creditsim_tasks.pd_models.task import PdModels
from helpers import run_here
from panels import panel_frame, walk_spec


def partitions(spec, replicate=None):
    """By period: of the plain fit, or of a bootstrap replicate."""
    made = design(PdModels.spec_type.parse(spec))
    [cell] = made.cells
    draw = cell.plain_draw if replicate is None else cell.draw
    return {
        period.label: draw_partition(made.shared, Draw(0, replicate or 0, draw | period.draw))
        for period in cell.periods
    }


@pytest.mark.parametrize("month_ends", [False, True])
@pytest.mark.parametrize(
    ("split", "horizon", "window", "first"),
    [
        ({"every": "year"}, 12, None, "2013"),
        ({"every": "quarter", "horizon": "2 quarters"}, 6, None, "2013Q1"),
        ({"every": "month", "horizon": 18, "window": "1 year"}, 18, 12, "2013-01"),
        ({"every": "month", "window": 5, "test_to": "2013-06-30"}, 12, 5, "2013-01"),
    ],
)
def test_a_row_is_trained_on_only_once_its_horizon_has_ended(
    split, horizon, window, first, month_ends
):
    frame = panel_frame(60, 5, months=1)
    months = pd.PeriodIndex(frame["snapshot"], freq="M")
    if month_ends:
        frame["snapshot"] = months.end_time.strftime("%Y-%m-%d")
    month = months.asi8
    found = partitions(walk_spec(frame, split=split))
    assert next(iter(found)) == first
    for one in found.values():
        age = month[one.test_loans].min() - month
        expected = (age >= horizon) & (age < horizon + (window or 999))
        assert one.train_loans.tolist() == np.flatnonzero(expected).tolist()
    tested = np.concatenate([one.test_loans for one in found.values()])
    wanted = frame["snapshot"].between("2013", split.get("test_to", "2099"))
    assert sorted(tested) == np.flatnonzero(wanted).tolist()


def test_months_are_added_as_pandas_adds_them():
    days = pd.date_range("2007-01-01", "2009-12-31")
    for months in (1, 12, -7):
        expected = days + pd.DateOffset(months=months)
        later = Calendar(has_dates=True).later(times_of(days.to_numpy()), months)
        assert later.tolist() == times_of(expected.to_numpy()).tolist()


def test_on_noise_only_a_horizon_that_is_too_short_seems_to_predict():
    rng = np.random.default_rng(0)
    firms, months = 400, 30
    ends = rng.geometric(0.02, firms)
    firm, month = np.nonzero(np.arange(months) < ends[:, None])
    frame = pd.DataFrame(rng.standard_normal((firms, 4))[firm], columns=list("abcd")).assign(
        firm=firm,
        snapshot=(np.datetime64("2011-01") + month).astype("M8[D]"),
        bad=(ends[firm] - month <= 12).astype(int),
    )

    def auc(horizon):
        spec = walk_spec(frame, 5, {"every": "month", "horizon": horizon})
        spec |= {"data": {"table": frame, "target": "bad"}, "models": {"random_forest": {}}}
        spec["models"]["random_forest"]["n_estimators"] = 20
        spec["split"]["window"] = 3
        return run_here(spec, f"run{horizon}").samples(["auc"])[0].estimate("random_forest")

    assert auc(1).value > 0.9
    assert auc(12).value == pytest.approx(0.5, abs=0.08)


def test_a_bootstrap_draws_an_obligor_equally_often_in_every_period():
    frame = panel_frame()
    drawn = partitions(walk_spec(frame), replicate=2)
    times = pd.concat(
        frame.assign(times=np.bincount(side, minlength=len(frame))).iloc[plain_side]
        for one, plain in zip(drawn.values(), partitions(walk_spec(frame)).values(), strict=True)
        for side, plain_side in (
            (one.train_loans, plain.train_loans),
            (one.test_loans, plain.test_loans),
        )
    ).groupby("firm")["times"]
    assert times.nunique().max() == 1
    assert (times.first().mean(), times.first().var()) == pytest.approx((1, 1), abs=0.25)


def test_appending_a_year_fits_only_that_year_and_equals_a_fresh_run():
    frame = panel_frame()
    frame.loc[len(frame) - 1, "region"] = "east"  # It sorts first, and so moves the others' codes.
    before = run_here(walk_spec(frame[frame["snapshot"] < "2016"]))
    stored = set(before.table("plan")["unit"].to_pylist())
    after = run_here(walk_spec(frame))
    new = after.table("plan").to_pandas()
    assert set(new.loc[~new["unit"].isin(stored), "period"]) == {"2016"}
    fresh = run_here(walk_spec(frame), "fresh")
    assert after.table("metrics").equals(fresh.table("metrics"))


@pytest.mark.parametrize(
    ("column", "value", "models"),
    [("debt", 9.0, 2), ("region", "west", 2), ("firm", -1, 2), ("true_pd", 0.5, 1)],
)
def test_a_changed_row_refits_the_periods_that_use_it(column, value, models):
    def units(frame):
        plan = run_here(walk_spec(frame, 1)).table("plan").to_pandas()
        return plan.set_index(["model", "replicate", "period"])["unit"]

    frame = panel_frame()
    before = units(frame)
    frame.loc[frame.index[frame["snapshot"] == "2015-01-01"][0], column] = value
    changed = before[before != units(frame)].reset_index()
    assert set(changed["period"]) == {"2015", "2016"}
    assert changed["model"].nunique() == models


def test_what_the_fits_decide_allows_for_the_years_that_they_all_trained_on():
    errors = []
    for bad_years in [(), (2010, 2012)]:
        run = run_here(walk_spec(panel_frame(1_500, bad_years=bad_years)), str(len(bad_years)))
        [flagged] = run.samples(["fpr_10"])
        errors.append([flagged.estimate(model).error for model in ("logit", "truth")])
    (calm, given), (stormy, given_too) = errors
    assert stormy > 2 * calm
    assert given_too < 2 * given


def test_periods_that_share_outcomes_count_as_one():
    run = run_here(
        walk_spec(panel_frame(150, 6, months=3, bad_years=[2014]), 3, {"every": "quarter"})
    )
    assert 1.5 < run.samples(["brier"])[0].estimate("truth").df <= 2
    assert any("only 3 years" in one for one in run.cautions())


def test_a_period_without_defaults_has_its_counts_and_no_auc():
    frame = panel_frame()
    frame.loc[frame["snapshot"] == "2016-01-01", "bad"] = 0
    blocks = {"capital": {}, "losses": {}, "segments": ["region"], "decisions": {}}
    # At the last threshold no loan is refused, so that period has no F1 either.
    run = run_here(walk_spec(frame, **blocks, explain={}, stability={}, thresholds=[0.1, 0.99]))
    periods = run.sql("from periods where model = 'truth'").to_pandas().set_index("period")
    assert periods.loc["2016", ["loans", "defaults", "default_rate"]].tolist() == [300, 0, 0]
    assert periods["auc"].isna().tolist() == [False, False, False, True]
    aucs = [
        roc_auc_score(own["bad"], own["true_pd"])
        for day, own in frame.groupby("snapshot")
        if "2013" < day < "2016"
    ]
    assert periods["auc"].dropna().tolist() == pytest.approx(aucs)
    assert run.samples(["auc"])[0].estimate("truth").value == pytest.approx(np.mean(aucs))
    # The good year must count in every default rate.
    rate = frame.loc[frame["snapshot"] > "2013", "bad"].mean()
    assert run.table("cycle")["default_rate"].to_pylist() == pytest.approx([rate, rate])
    buckets = run.sql("from reliability where model = 'truth'").to_pandas().groupby("buckets")
    for _, own in buckets:
        assert np.average(own["default_rate"], weights=own["loans"]) == pytest.approx(rate)
    assert len(run.sql("from book_losses where period = '2016' and model = 'truth'")) == 2
    assert "Period by period" in run.report().read_text()


def test_numbered_periods_walk_in_their_own_order_and_split_once_too():
    frame = panel_frame()
    frame["snapshot"] = frame["snapshot"].str[:4].astype(int) - 2004
    found = partitions(walk_spec(frame, split={"test_from": 9, "every": 2, "horizon": 1}))
    assert [(label, len(one.train_loans), len(one.test_loans)) for label, one in found.items()] == [
        (9, 900, 600),
        (11, 1500, 600),
    ]
    run = run_here(walk_spec(frame, split={"test_from": 9, "every": 1}, capital={}))
    assert run.sql("from periods where model = 'logit'")["period"].to_pylist() == [9, 10, 11, 12]
    assert run.report().exists()
    once = run_here(walk_spec(frame) | {"split": {"date": "snapshot", "test_from": 10}}, "once")
    assert any("1,200 loans before 10 to train on and 900 to test on" in one for one in once.notes)


def test_the_single_split_warns_when_its_group_drops_most_of_the_later_loans():
    spec = walk_spec(panel_frame(), split={"every": None, "test_from": "2015-01-01"})
    assert any("all of new customers" in one for one in run_here(spec).notes)


@pytest.mark.parametrize(
    ("changes", "said"),
    [
        ({"split.every": 2}, "every must be year, quarter or month"),
        ({"split.test_from": 2013}, "every must be a whole number"),
        ({"split.test_from": 2013, "split.every": 1}, "should be a date such as 2019-01-01"),
        ({"split.test_from": "soon"}, "should be a date such as 2019-01-01, or a period's number"),
        ({"split.window": 3}, "window needs its unit, as in 3 years"),
        ({"split.horizon": "a year"}, "12 months or 3 years"),
        ({"split.every": None, "split.horizon": 6}, "horizon is for walking forward"),
        ({"split.every": None, "split.persistence": 0.2}, "persistence is for walking forward"),
        ({"split.test_to": "2012-01-01"}, "test_to comes before test_from"),
        ({"split.test_from": "2030-01-01"}, "no loan is from 2030-01-01 on"),
        ({"split.horizon": "4 years"}, "has ended for 0 loans"),
        ({"studies.main.rows": 500}, "walking forward uses all the rows"),
        ({"studies.main.resampling": "folds"}, "folds mix the periods"),
    ],
)
def test_a_walk_that_cannot_be_is_refused(changes, said):
    with pytest.raises(creditsim.InputError, match=said):
        creditsim.plan(walk_spec(panel_frame()), overrides=changes)


def test_dates_written_as_numbers_are_not_taken_for_counts_of_periods():
    frame = panel_frame(60, 5, months=1)
    frame["snapshot"] = frame["snapshot"].str[:7].str.replace("-", "").astype(int)
    with pytest.raises(creditsim.InputError, match="dates such as 201001"):
        creditsim.plan(walk_spec(frame, split={"test_from": 201301, "every": 1, "horizon": 12}))
    assert list(partitions(walk_spec(frame))) == ["2013", "2014"]


@pytest.mark.parametrize("numbered", [False, True])
def test_init_recognises_a_panel_and_its_spec_runs(cli, numbered):
    frame = panel_frame().drop(columns=["true_pd", "rating"])
    if numbered:
        frame["snapshot"] = frame["snapshot"].str[:4].astype(int)
    frame.to_csv("firms.csv", index=False)
    cli("init", "firms.csv", "--target", "bad")
    fast = {"models": {"logit": {}}, "studies.back_test.replicates": 2}
    run = creditsim.run("firms.yaml", "run", workers=0, progress=False, overrides=fast)
    assert (run.spec.split.date, run.spec.split.group) == ("snapshot", "firm")
    assert str(run.table("periods")["period"][0]) == "2012"
    assert not {"snapshot", "firm"} & set(run.table("features")["feature"].to_pylist())
    cli("score", "run", "firms.csv", "--model", "logit")


def test_init_leaves_a_book_of_dated_loans_alone(cli):
    panel_frame().assign(firm=lambda frame: frame.index).to_csv("loans.csv", index=False)
    cli("init", "loans.csv", "--target", "bad")
    assert "split" not in Path("loans.yaml").read_text()
