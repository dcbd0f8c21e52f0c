"""Results by segment, on a synthetic book with a known truth."""

import re

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from sklearn.metrics import roc_auc_score

import creditsim
from block_books import KERNEL, chapter_of, loans, log_odds, spec
from creditsim_tasks.data.bands import banded, place_of
from creditsim_tasks.data.side_columns import SideColumn
from creditsim_tasks.data.source import LoanSource
from creditsim_tasks.fitting.level_gaps import GapTests, Levels
from creditsim_tasks.fitting.predictions import Predictions
from helpers import run_here, saved


def test_segments_need_no_refit_and_find_the_level_that_differs():
    frame = loans()
    run_here(spec(frame))
    segmented = spec(frame, segments=["region", "job"], stability={}, decisions={})
    assert creditsim.plan(segmented, "run", progress=False)["to_run"].to_pylist() == [0, 0]
    run = run_here(segmented)
    view = run.table("segments").to_pandas()
    south = view.query("level == 'south' and model == 'xgboost'").set_index("metric")
    own = frame["region"] == "south"
    assert list(south.loc["auc", ["loans", "defaults"]]) == [own.sum(), frame["bad"][own].sum()]
    rows = run.table("predictions").to_pandas()
    rows = rows[own.to_numpy()[rows["data_row"] - 1]]

    def mean(measure, model="xgboost"):
        parts = rows[rows["model"] == model].groupby("replicate")
        return np.mean([measure(part["defaulted"], part["pd"].astype(float)) for _, part in parts])

    expected = {
        "auc": mean(roc_auc_score),
        "auc_gain": mean(roc_auc_score) - mean(roc_auc_score, "logit"),
        "calibration_gap": mean(lambda bad, pds: (pds - bad).mean()),
        "fpr_20": mean(lambda bad, pds: (pds[~bad] > 0.2).mean()),
    }
    assert south["mean"][list(expected)].to_dict() == pytest.approx(expected)
    gaps = view.query("metric == 'calibration_gap' and p_holm < 0.05")
    assert "south" in set(gaps["level"])
    assert set(gaps["segment"]) == {"region"}
    isle = view[(view["level"] == "isle") & ~view["metric"].str.match("fpr|flagged")]
    assert set(isle["status"]) == {"too small"}
    assert isle[["low", "p_value"]].isna().all(axis=None)
    assert "(missing)" in set(view["level"])
    page = run.report().read_text()
    assert all(f">{title}</h2>" in page for title in ("Segments", "Stability", "Cut-offs"))


def test_a_segment_with_a_level_for_each_loan_is_refused(refused):
    frame = loans(600).assign(region=[f"town {one}" for one in range(600)])
    assert "'region' has 600 levels" in refused("run", saved(spec(frame, segments="region")))


def riskier_north(intercept):
    """Give a synthetic book in which one loan in ten is from the north, and has worse features."""
    rng = np.random.default_rng(5)
    is_north = rng.random(2_500) < 0.1
    features = rng.standard_normal((2_500, 4)) + 0.45 * is_north[:, None]
    frame = pd.DataFrame(features).add_prefix("x")
    frame["region"] = np.where(is_north, "north", "south")
    return frame.assign(bad=rng.logistic(size=2_500) < intercept + 0.5 * features.sum(axis=1))


@pytest.mark.parametrize(
    ("intercept", "threshold", "study"),
    [
        (-2.3, 0.2, {"replicates": 10, "resampling": "folds"}),
        (-2.3, 0.2, {"replicates": 5, "resampling": "folds"}),
        (-4.3, 0.03, {"replicates": 20}),
    ],
)
def test_a_gap_in_refusals_is_found_and_named(intercept, threshold, study):
    settings = {"models": {"xgboost": KERNEL}, "studies": {"s": study}, "thresholds": [threshold]}
    run = run_here(spec(riskier_north(intercept), segments="region", **settings))
    rates = run.sql("from segments where metric like 'fpr%'").to_pandas().set_index("level")
    north, south = (f"{rates['mean'][level]:.1%}" for level in ("north", "south"))
    chapter = chapter_of(run, "Segments")
    if study["replicates"] > 5:
        assert (
            f"region north (xgboost refuses {north} of its good loans against {south}"
            in (chapter.findings[0])
        )
    assert rates["p_value"]["north"] == rates["p_value"]["south"] < 0.05
    [row] = (row for row in chapter.blocks[1].rows if row[1] == "north")
    assert row[5:7] == [north, south]


def test_fits_that_spread_their_pds_differently_do_not_hide_a_gap():
    frame = riskier_north(-2.3)
    risk = frame.filter(like="x").sum(axis=1).to_numpy() / 2
    is_north, defaults = (frame["region"] == "north").to_numpy(), frame["bad"].to_numpy()
    rng = np.random.default_rng(0)
    folds = [rows for _ in range(2) for rows in np.split(rng.permutation(2_500), 5)]
    units = [
        Predictions(rows, defaults[rows], expit(stretch * risk[rows] - 2))
        for rows, stretch in zip(folds, rng.choice([0.6, 1.0], 10), strict=True)
    ]
    tests = GapTests(units, Levels(is_north.astype(int), None, 2), 4, is_feature=False)
    assert tests.refusals(0.2, ~defaults).at(1).p_value < 1e-4


def test_a_numeric_segment_is_banded_unless_it_holds_codes():
    frame = loans(1_500)
    frame["age"] = pd.Series(np.resize(np.arange(18, 76), 1_500)).mask(frame.index < 9)
    frame["term"] = np.resize([12, 36, 60], 1_500)
    frame["branch"] = np.resize(np.arange(30), 1_500)
    settings = spec(frame, 2, models={"logit": {}}, segments=["age", "term", "branch"])
    settings["data"]["types"] = {"Branch": "text"}
    run = run_here(settings)
    age, _, term, *_ = chapter_of(run, "Segments").blocks
    bands = pd.cut(frame["age"], [0, 30, 40, 50, 65, 99]).value_counts(sort=False)
    names = ["up to 30", "over 30 to 40", "over 40 to 50", "over 50 to 65", "over 65", "(missing)"]
    found = [(row[0].removesuffix(" *"), int(row[1])) for row in age.rows]
    assert found == list(zip(names, [*bands, 9], strict=True))
    assert [row[0] for row in term.rows] == ["12", "36", "60"]
    assert len(run.sql("select distinct level from segments where segment = 'branch'")) == 30


@pytest.mark.parametrize(
    ("numbers", "bands"),
    [
        ([*[0] * 900, *range(1, 101)], ["0", "over 0"]),
        ([*range(100), *[500] * 900, *range(600, 700, 10)], ["up to 100", "500", "over 500"]),
        (
            np.linspace(1e-8, 2.5e-6, 1_000),
            [
                "up to 0.0000005",
                "over 0.0000005 to 0.000001",
                "over 0.000001 to 0.0000015",
                "over 0.0000015 to 0.000002",
                "over 0.000002",
            ],
        ),
        (
            np.linspace(-0.2, 0.3, 1_000),
            ["up to -0.1", "over -0.1 to 0", "over 0 to 0.1", "over 0.1 to 0.2", "over 0.2"],
        ),
    ],
)
def test_bands_have_round_edges_and_set_a_very_common_value_apart(numbers, bands):
    found = banded(np.array(numbers, dtype=float)).unique().to_pylist()
    assert found == bands == sorted(set(found), key=place_of)


@pytest.mark.parametrize("codes", [[-999], [-1], [0], [-9, -8, -7], [-999, 998, 999]])
def test_a_special_code_is_in_no_band(codes):
    ages = np.resize(np.arange(18.0, 80), 1_000)
    found = banded(np.concatenate([ages, np.repeat(codes, 30)])).to_pylist()
    assert found[:1_000] == banded(ages).to_pylist()
    assert found[1_000:] == [str(code) for code in np.repeat(codes, 30)]


def test_a_run_says_that_it_has_banded_a_column():
    frame = loans(600).assign(postcode=np.resize(np.arange(10_000, 90_000, 2_000), 600))
    side = {name: SideColumn(name, "segment", ("segments",)) for name in ("postcode", "job")}
    notes = LoanSource(table=frame, target="bad").load(side=side).notes
    [note] = (note for note in notes if "cut into bands" in note)
    assert "postcode is" in note


def test_right_pds_are_not_called_too_low_because_the_others_are_too_high():
    frame = loans().assign(region=np.resize(["north", "south", "south"], 6_000))
    pds = expit(log_odds(frame))
    frame["bad"] = np.random.default_rng(1).random(6_000) < pds
    frame["given"] = np.where(frame["region"] == "north", pds, (pds + 0.15).clip(upper=0.99))
    run = run_here(spec(frame, models={"given": {"column": "given"}}, segments="region"))
    [finding] = (one for one in chapter_of(run, "Segments").findings if "default rate" in one)
    pattern = r"is lower in region north \((\S+) against (\S+) points"
    quoted = [float(one) for one in re.search(pattern, finding).groups()]
    gaps = (frame["given"] - frame["bad"]).groupby(frame["region"]).mean()
    assert quoted == pytest.approx(list(100 * gaps), abs=1)


def test_out_of_time_a_few_borrowers_are_no_evidence_and_many_are():
    rng = np.random.default_rng(4)
    borrower = np.arange(3_000) // 10
    debt = rng.standard_normal(300)[borrower]
    frame = pd.DataFrame({"debt": debt, "borrower": borrower, "year": 2018 + borrower % 2})
    frame["bad"] = rng.logistic(size=3_000) < debt - 1.5
    frame["weight"] = rng.integers(1, 4, 3_000)
    never_refused = np.unique(borrower[(debt < -0.5) & (frame["year"] == 2019)])
    frame["few"], frame["many"] = (np.isin(borrower, never_refused[:count]) for count in (5, 40))
    split = {"date": "year", "test_from": 2019, "group": "borrower"}
    settings = spec(frame, models={"logit": {}}, split=split, segments=["few", "many"])
    settings["data"] |= {"drop": ["few", "many"], "weight": "weight"}
    run = run_here(settings)
    rows = run.sql("from segments where metric = 'flagged_20' order by loans").to_pandas()
    few, many = (rows[rows["segment"] == name].iloc[0] for name in ("few", "many"))
    assert few["p_value"] > 0.05
    assert many["p_holm"] < 0.05
    tested = run.sql("from predictions where replicate = -1").to_pandas()
    book = frame.iloc[tested["data_row"] - 1].assign(refused=tested["pd"].to_numpy() > 0.2)
    rest = book[~book["many"]]
    assert -many["against_rest"] == pytest.approx(
        np.average(rest["refused"], weights=rest["weight"])
    )
