"""The scorecard on awkward columns, against the true PDs, and as its user sets it."""

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import roc_auc_score

from awkward_books import COLUMNS, awkward_book
from creditsim_tasks.learners import Scorecard, TrainingSet
from helpers import loan_spec, run_here, saved


def loans_with(kind):
    columns, true_pd = awkward_book(kind, np.random.default_rng(0))
    return pd.DataFrame(columns).rename(columns={"default": "bad"}), true_pd


def bins_of(frame, feature="awkward", **settings):
    run = run_here(loan_spec(frame, 1, models={"scorecard": settings}))
    return run.sql(f"from scorecard where feature = '{feature}'").to_pandas().set_index("bin")


@pytest.mark.parametrize("kind", COLUMNS)
@pytest.mark.usefixtures("views_on_demand")
def test_boosting_gains_only_where_there_is_an_interaction(kind):
    frame, true_pd = loans_with(kind)
    models = {"scorecard": {}, "xgboost": {"backend": "kernel"}, "truth": {"column": "truth"}}
    run = run_here(loan_spec(frame.assign(truth=true_pd), 10, models=models))
    [auc] = run.samples(["auc"])
    gain = auc.difference("xgboost", "scorecard")
    if kind == "interaction":
        assert gain.interval[0] > 0.01
    else:
        assert gain.value < 0.005
        assert auc.difference("truth", "scorecard").value < 0.015
    assert not [line for line in run.cautions() if line.startswith("Warning")]


def test_the_rare_ends_of_a_rating_score_best_and_worst():
    points = bins_of(loans_with("rating_ends")[0])["points"].drop("(any other)", errors="ignore")
    assert "AAA" in points.idxmax().split(", ")
    assert points.idxmin() == "CCC"


def test_a_level_with_no_default_has_a_high_but_finite_weight():
    deposit = bins_of(loans_with("safe_level")[0]).loc["deposit"]
    assert deposit["defaults"] == 0
    assert 3 < deposit["woe"] < 8


def test_codes_at_the_end_of_a_number_get_their_own_bins_unasked():
    frame = loans_with("special_codes")[0]
    counts = frame["awkward"].value_counts()
    assert list(bins_of(frame)["loans"][:2]) == [counts[-9], counts[-7]]


def test_three_blanks_do_not_decide_a_pd(cli):
    frame = loans_with("valley")[0]
    frame.loc[[*frame.index[frame["bad"] == 1][:2], frame["bad"].idxmin()], "income"] = np.nan
    run_here(loan_spec(frame, 1, models={"scorecard": {}}))
    incomes = [np.nan, frame["income"].min(), frame["income"].max()]
    pd.DataFrame({"awkward": 0.6, "income": incomes, "debt_ratio": 0.27}).to_csv(
        "new.csv", index=False
    )
    scored = cli("score", "run", "new.csv", "--model", "scorecard", "--format", "json")
    blank, poorest, richest = (row["pd"] for row in scored.records)
    assert richest < blank < poorest


def test_special_values_and_cuts_are_used_as_given():
    frame = loans_with("special_codes")[0]
    months = frame["awkward"]
    card = bins_of(frame, special={"awkward": [-7, -9, 40]}, bins={"awkward": [12, 36]})
    ordinary = months[~months.isin([-9, -7, 40])]
    ranges = np.bincount(np.searchsorted([12, 36], ordinary, side="right"))
    codes = [sum(months == code) for code in (-9, -7, 40)]
    assert list(card["loans"]) == [*ranges, *codes, months.isna().sum()]


def test_small_bins_can_be_forbidden():
    frame = loans_with("rare_flag")[0]
    assert bins_of(frame)["left_out"].isna().all()
    assert bins_of(frame, small_bins=False)["left_out"].notna().all()


def test_the_view_and_the_report_say_why_a_feature_was_left_out():
    frame = loans_with("valley")[0]
    frame = frame.assign(noise=np.random.default_rng(1).random(len(frame)), twin=frame["awkward"])
    run = run_here(loan_spec(frame, 2, models={"scorecard": {}}))
    left_out = run.sql("select feature, left_out from scorecard where left_out is not null")
    reasons = dict(zip(*left_out.to_pydict().values(), strict=True))
    assert set(reasons) == {"noise", "twin"}
    assert "could be chance" in reasons["noise"]
    assert "another feature" in reasons["twin"]
    assert reasons["twin"].capitalize() in run.report().read_text()


def test_it_learns_next_to_nothing_from_noise():
    rng = np.random.default_rng(0)
    values = np.asfortranarray(rng.standard_normal((40_000, 30)), np.float32)
    defaults = rng.random(40_000) < 0.1
    card = Scorecard().fit(TrainingSet(np.asfortranarray(values[:10_000]), defaults[:10_000]), 0)
    pds = card.predict(np.asfortranarray(values[10_000:]))
    assert roc_auc_score(defaults[10_000:], pds) == pytest.approx(0.5, abs=0.015)
    assert pds.std() < 0.015


@pytest.mark.parametrize(
    ("settings", "said"),
    [
        ({"special": {"incme": [0]}}, "Did you mean 'income'?"),
        ({"bins": {"awkward": [1]}}, "text"),
        ({"bins": {"income": ["low"]}}, "number"),
    ],
)
def test_bad_settings(refused, settings, said):
    spec = loan_spec(loans_with("sub_grades")[0].head(500), models={"scorecard": settings})
    assert said in refused("run", saved(spec))
