"""Columns that would give a false verdict are named, by their values, and clean ones are not."""

import numpy as np
import pandas as pd
import pytest

from awkward_books import awkward_book
from creditsim_tasks.data.source import LoanSource
from helpers import loan_spec, run_here, saved

LOGIT = {"logit": {}}


@pytest.fixture
def rng():
    return np.random.default_rng(3)


@pytest.fixture
def frame(rng):
    return pd.DataFrame(awkward_book("valley", rng, 6_000)[0]).rename(columns={"default": "bad"})


def warnings_of(frame, data=(), **changes):
    spec = loan_spec(frame, 2, **{"models": LOGIT} | changes)
    spec["data"] |= data
    return [line for line in run_here(spec).cautions() if line.startswith("Warning")]


@pytest.mark.parametrize("name", [lambda firm: f"F{firm}", lambda firm: 7 * firm + 1_000])
@pytest.mark.parametrize("data", [{}, {"drop": ["ticker"]}])
def test_a_firm_with_several_rows_is_found_under_any_name(rng, name, data):
    firm = rng.permutation(np.repeat(np.arange(400), 5))
    ratios = rng.standard_normal((400, 8))[firm] + 0.5 * rng.standard_normal((2_000, 8))
    frame = pd.DataFrame(ratios).add_prefix("ratio_").assign(ticker=list(map(name, firm)))
    frame["bad"] = (rng.standard_normal(400)[firm] + ratios[:, 0] > 1.5).astype(int)
    assert any("Set split.group: ticker" in line for line in warnings_of(frame, data))
    assert not warnings_of(frame, data, split={"group": "ticker"})


def test_a_branch_or_a_round_amount_is_no_borrower(frame, rng):
    frame["branch"] = rng.integers(500, size=len(frame))
    assert not warnings_of(frame.assign(limit=(frame["income"] / 50).round()))


@pytest.mark.parametrize(
    ("after_default", "otherwise", "said"),
    [
        (np.arange(1.0, 6_001), 0, "above 0"),
        (np.arange(1.0, 6_001), np.nan, "with a value"),
        (-np.arange(1.0, 6_001), 0, "below 0"),
        (np.nan, np.arange(6_000.0), "with no value"),
        ("agency", np.resize(["branch", "web"], 6_000), "at some of its levels"),
    ],
)
def test_a_column_that_is_known_only_after_default(frame, rng, after_default, otherwise, said):
    is_marked = (frame["bad"] == 1) & (rng.random(len(frame)) < 0.6)
    frame["later"] = np.where(is_marked, after_default, otherwise)
    [warning] = warnings_of(frame)
    assert f"only after default: later (100% of the loans {said} defaulted" in warning


def leaks_in(frame):
    loans = LoanSource(table=frame, target="bad").load()
    return [note for note in loans.notes if "may be known only" in note]


@pytest.mark.parametrize(
    ("if_repaid", "otherwise", "said"),
    [
        (np.resize(np.arange(1, 8), 6_000), 0, "above 0"),
        (np.arange(6_000.0), np.nan, "with a value"),
        (np.arange(6_000.0), 99_999, "below 99,999"),
        (np.nan, np.arange(6_000.0), "with no value"),
        (0, np.linspace(-1, 1, 6_000), "at 0"),
        ("sold", "kept", "at some of its levels"),
        ([f"fund {one % 300}" for one in range(6_000)], "nobody", "at some of its levels"),
    ],
)
def test_a_column_that_is_known_only_for_good_loans(frame, rng, if_repaid, otherwise, said):
    is_marked = (frame["bad"] == 0) & (rng.random(len(frame)) < 0.4)
    [warning] = leaks_in(frame.assign(buyer=np.where(is_marked, if_repaid, otherwise)))
    assert f"not default: buyer (0 of the {is_marked.sum():,} loans {said} defaulted)" in warning


@pytest.mark.parametrize(
    "pds", [[0, 0.002, 0.01, 0.08], [0, 0, 0.004, 0.15], [0, 0.01, 0.1, 0.4], [0, 0.01, 0.01, 0.01]]
)
def test_a_top_grade_with_no_default_is_no_leak(rng, pds):
    grade = rng.choice(4, 20_000, p=[0.4, 0.3, 0.2, 0.1])
    frame = pd.DataFrame({"code": grade, "letter": np.array(list("ABCD"))[grade]})
    frame["score"] = grade + rng.random(len(frame))
    assert not leaks_in(frame.assign(bad=rng.random(len(frame)) < np.take(pds, grade)))


def test_a_few_defaults_after_a_sale_do_not_hide_the_leak(frame, rng):
    is_sold = (frame["bad"] == 0) & (rng.random(len(frame)) < 0.6)
    is_sold[np.flatnonzero(frame["bad"])[:3]] = True
    [warning] = leaks_in(frame.assign(price=np.where(is_sold, rng.random(len(frame)), np.nan)))
    assert f"price (3 of the {is_sold.sum():,} loans with a value defaulted)" in warning


def test_the_many_loans_of_a_few_defaulted_borrowers_accuse_no_column(rng):
    borrower = np.arange(4_800) // 24
    frame = pd.DataFrame(rng.standard_normal((200, 6))[borrower]).add_prefix("x")
    frame["sector"] = rng.choice(list("abcdefgh"), 200)[borrower]
    frame = frame.assign(borrower=borrower, bad=borrower % 14 == 0)
    warnings = warnings_of(frame, split={"group": "borrower"})
    assert not [line for line in warnings if "when the loan was granted" in line]


def test_a_leak_is_found_in_a_book_of_a_few_large_groups(frame, rng):
    is_sold = (frame["bad"] == 0) & (rng.random(len(frame)) < 0.4)
    frame = frame.assign(sold=is_sold, branch=rng.integers(30, size=len(frame)))
    warnings = warnings_of(frame, split={"group": "branch"})
    assert any("did not default: sold" in line for line in warnings)


def test_a_strong_score_is_no_leak(rng):
    score = rng.standard_normal(20_000)
    is_bad = rng.logistic(size=len(score)) < 3.5 * score - 3
    assert not leaks_in(pd.DataFrame({"score": score, "rounded": score.round(), "bad": is_bad}))


@pytest.mark.parametrize(
    "written",
    [
        lambda year: year,
        lambda year: year * 100 + 6,
        lambda year: [f"{one}-06-30" for one in year],
        lambda year: [f"{one}Q2" for one in year],
    ],
)
def test_a_period_is_named_only_where_the_default_rate_moves(frame, rng, written):
    year = rng.integers(2005, 2013, len(frame))
    frame["when"] = written(year)
    assert not warnings_of(frame)
    frame["bad"] |= (year == 2009) & (rng.random(len(frame)) < 0.15)
    [warning] = warnings_of(frame)
    assert "a date or a period, and the default rate differs by it: when" in warning


def test_out_of_time_a_feature_beyond_its_training_range(frame):
    frame["opened"] = pd.Timestamp("2016-01-01") + pd.to_timedelta(frame.index // 5, "D")
    split = {"date": "opened", "test_from": "2018-06-01"}
    assert not warnings_of(frame, split=split)
    [warning] = warnings_of(frame.assign(serial=frame.index // 40 / 7), split=split)
    assert "beyond any that the models train on: serial" in warning


@pytest.mark.parametrize("code", [9999, -1])
def test_a_code_in_a_score_and_the_advice_that_mends_it(frame, rng, code):
    score = (700 - 60 * frame["awkward"] ** 2 + 20 * rng.standard_normal(len(frame))).round()
    frame["bureau"] = score.mask(rng.random(len(frame)) < 0.02, code)
    models = {"incumbent": {"column": "bureau", "score": "higher_is_safer"}}
    [warning] = warnings_of(frame, models=models)
    assert f"data.missing: {{bureau: [{code}]}}" in warning
    [of_the_gaps] = warnings_of(frame, {"missing": {"bureau": [code]}}, models=models)
    assert "have no value of bureau" in of_the_gaps


def test_levels_that_the_models_do_not_see(frame, rng):
    dealer = rng.integers(200, size=len(frame))
    assert not warnings_of(frame.assign(dealer=[f"D{one % 64}" for one in dealer]))
    [warning] = warnings_of(frame.assign(dealer=[f"D{one}" for one in dealer]))
    assert "only the 64 commonest levels" in warning
    assert "dealer (200 levels" in warning


def test_a_warning_stands_once_under_each_table_and_before_lesser_remarks(frame, cli):
    frame["recovered"] = frame["bad"] * (frame.index % 3)
    spec = loan_spec(frame, 2, models=LOGIT | {"cart": {}}, capital={"tolerance": 1e-6})
    ran = cli("run", saved(spec), "--out", "run", "--workers", 0, "--no-report")
    assert "only after default" in ran.err
    for command in ("summary", "compare"):
        said = cli(command, "run").err
        assert said.count("only after default") == 1
        assert said.index("only after default") < said.index("No merged scale passes")


@pytest.mark.parametrize(
    ("file", "data"),
    [
        ("hmeq.csv", {"target": "BAD"}),
        ("taiwan.csv", {"target": "default.payment.next.month", "drop": "ID"}),
        ("german.data", {"target": "21", "positive": 2}),
    ],
)
def test_clean_real_files_get_no_warning(shared, file, data):
    data = {"path": shared / "data" / file, **data}
    studies = {"s": {"replicates": 2}}
    run = run_here({"task": "pd_models", "data": data, "models": LOGIT, "studies": studies})
    assert not run.cautions()
