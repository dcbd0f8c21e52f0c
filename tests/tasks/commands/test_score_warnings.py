"""`creditsim score` warns of a change in the loans by what it does to their PDs."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

from creditsim_tasks.commands.scoring import score_file
from helpers import run_here

BUREAU = [f"bureau_{number}" for number in range(8)]


def applicants(count, seed):
    """Synthetic loans, with a long-tailed ratio, a count that is mostly 0, and many towns."""
    rng = np.random.default_rng(seed)
    rows = pd.DataFrame(rng.normal(size=(count, len(BUREAU))), columns=BUREAU).assign(
        ratio=np.where(rng.random(count) < 0.02, 300, 1) * rng.random(count),
        arrears=rng.poisson(0.15, count),
        income=np.where(rng.random(count) < 0.2, np.nan, rng.lognormal(size=count)),
        home=rng.choice(["owns", "rents"], count),
        town=[f"t{number}" for number in rng.zipf(1.5, count)],
        unused=rng.random(count),
    )
    log_odds = 2 * rows["ratio"].clip(0, 1) + 1.5 * rows["arrears"] + 1.5 * rows["income"].isna()
    log_odds += (rows["home"] == "rents") + 0.15 * rows[BUREAU].sum(axis=1) - 4.5
    return rows.assign(bad=(rng.random(count) < expit(log_odds)).astype(int))


def run_on(rows, folder, **data):
    rows.to_csv(folder / "loans.csv", index=False)
    models = {
        "xgboost": {"backend": "kernel", "n_estimators": 40, "max_depth": 3, "learning_rate": 0.2},
        "logit": {},
    }
    data = {"path": str(folder / "loans.csv"), "target": "bad", **data}
    spec = {"task": "pd_models", "data": data, "models": models, "studies": {"s": {"runs": 1}}}
    run_here(spec, folder / "run")
    return folder / "run"


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    return run_on(applicants(6_000, 0), tmp_path_factory.mktemp("scored"))


def scored(run, new, model="xgboost"):
    new.to_csv("new.csv", index=False)
    return score_file(run, Path("new.csv"), model, {})


def said(*arguments):
    return "\n".join(scored(*arguments).notes)


NEW = applicants(1_000, 1)
SOME = NEW.index % 7 == 0


@pytest.mark.parametrize(
    ("feature", "damaged"),
    [
        ("arrears", NEW["arrears"].mask(SOME)),
        ("arrears", NEW["arrears"].mask(NEW.index % 50 == 0)),
        ("arrears", NEW["arrears"].mask(SOME, 999)),
        ("ratio", NEW["ratio"].clip(0, 1) * 100),
        ("ratio", NEW["ratio"] / 100),
        ("income", NEW["income"].fillna(0)),
        ("home", NEW["home"].replace("owns", "owner")),
    ],
    ids=["blanks", "few blanks", "a code", "percent", "fraction", "zero for blank", "new name"],
)
def test_a_change_that_moves_pds_is_named_once(run, feature, damaged):
    [warning] = re.findall("Warning.*", said(run, NEW.assign(**{feature: damaged})))
    assert f" of {feature} " in warning


def test_the_warning_gives_the_pds_with_and_without_the_change(run):
    damaged = scored(run, NEW.assign(arrears=NEW["arrears"].mask(SOME, 999)), "logit")
    now, otherwise = map(float, re.findall(r"average ([\d.]+)%", "".join(damaged.notes)))
    whole = scored(run, NEW, "logit")
    right, wrong = (100 * one.table["pd"].to_numpy()[SOME] for one in (whole, damaged))
    assert now == pytest.approx(wrong.mean(), abs=1)
    assert otherwise == pytest.approx(right.mean(), abs=3)
    assert now > 2 * otherwise


def test_small_changes_that_add_up_are_named_together(run):
    new = NEW.copy()
    new.loc[SOME, BUREAU[0]] = np.nan
    assert "Warning" not in said(run, new, "logit")
    new.loc[SOME, BUREAU] = np.nan
    notes = said(run, new, "logit")
    assert all(re.search(f"Warning.*{name}", notes) for name in BUREAU)


def test_a_change_that_moves_no_pd_gets_only_a_note(run):
    notes = said(run, NEW.assign(unused=np.nan), "logit")
    assert "Warning" not in notes
    assert "1,000 loans have no value of unused" in notes


def test_one_odd_loan_is_a_note_in_a_large_file_and_a_warning_alone(run):
    new = NEW.assign(arrears=NEW["arrears"].mask(NEW.index == 0, 999))
    assert "\n1 loan has a value of arrears far outside" in said(run, new)
    assert "Warning: 1 loan has a value of arrears" in said(run, new.head(1))


@pytest.mark.parametrize("count", [1, 10, 300, 20_000])
def test_a_fresh_sample_gets_no_warning(run, count):
    assert "Warning" not in said(run, applicants(count, 2), "logit")


def test_the_books_weights_say_what_is_usual(tmp_path):
    rows = applicants(12_000, 0)
    is_sampled = rows["income"].isna() | (rows.index % 8 == 0)
    rows["weight"] = np.where(rows["income"].isna(), 1, 8)
    assert "Warning" not in said(run_on(rows[is_sampled], tmp_path, weight="weight"), NEW, "logit")


def with_a_few_at_risk(count, seed):
    """Synthetic loans, of which few have a judgment or no job, and most have a good rating."""
    rng = np.random.default_rng(seed)
    rows = pd.DataFrame(
        {
            "judgment": (rng.random(count) < 0.04).astype(int),
            "job": rng.choice(["office", "manual", None], count, p=[0.6, 0.3, 0.1]),
            "rating": rng.choice(list("ABC"), count, p=[0.6, 0.3, 0.1]),
            "ltv": rng.uniform(0.3, 1, count),
        }
    )
    log_odds = 2 * rows["judgment"] + 2 * rows["job"].isna() + rows["rating"].map("ABC".index)
    return rows.assign(bad=(rng.random(count) < expit(log_odds + 2 * rows["ltv"] - 4)).astype(int))


FEW = with_a_few_at_risk(1_000, 1)


@pytest.fixture(scope="module")
def run_with_few(tmp_path_factory):
    return run_on(with_a_few_at_risk(6_000, 0), tmp_path_factory.mktemp("few"))


@pytest.mark.parametrize(
    ("feature", "damaged"),
    [
        ("judgment", 0),
        ("job", FEW["job"].fillna("office")),
        ("job", FEW["job"].fillna("Unknown")),
        ("rating", FEW["rating"].map({"A": "C", "B": "B", "C": "A"})),
        ("ltv", FEW["ltv"].mask(FEW.index % 20 == 0, 0)),
    ],
    ids=["dead flag", "blanks filled", "a word for blank", "reversed scale", "zero for unknown"],
)
def test_a_plausible_wrong_value_is_judged_by_the_loans_that_have_it(
    run_with_few, feature, damaged
):
    new = FEW.assign(**{feature: damaged})
    whole, found = scored(run_with_few, FEW, "logit"), scored(run_with_few, new, "logit")
    assert "Warning" not in "".join(whole.notes)
    [warning] = re.findall("Warning.*", "\n".join(found.notes))
    assert f" of {feature} " in warning
    is_changed = (new[feature] != FEW[feature]) & new[feature].notna()
    is_changed &= FEW[feature] != "C"
    right, wrong = (100 * one.table["pd"].to_numpy()[is_changed].mean() for one in (whole, found))
    stated = map(float, re.findall(r"average ([\d.]+)%", warning))
    assert list(stated) == pytest.approx([wrong, right], rel=0.25)


def test_a_flag_that_is_a_little_rarer_gets_no_warning(run_with_few):
    new = with_a_few_at_risk(40_000, 2)
    new.loc[:12_000, "judgment"] = 0
    assert "Warning" not in said(run_with_few, new, "logit")
