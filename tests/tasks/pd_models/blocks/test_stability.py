"""Stable grades, and drift, on a synthetic book with a known truth."""

from itertools import combinations

import numpy as np
import pytest
from scipy.stats import chi2

from block_books import chapter_of, loans, spec
from creditsim_tasks import irb
from helpers import run_here


def test_stability_is_the_share_of_pairs_of_refits_that_differ():
    run = run_here(spec(loans(600), 6))
    rows = run.table("predictions").to_pandas()
    rows["grade"] = np.searchsorted(np.float32(irb.TEN_GRADES), rows["pd"])
    for model, own in rows.groupby("model"):
        shares = [
            np.mean([first != second for first, second in combinations(grades, 2)])
            for _, grades in own.groupby("data_row")["grade"]
            if len(grades) > 1
        ]
        [found] = run.sql(f"from stability where model = '{model}'").to_pylist()
        assert (found["loans"], found["changed_grade"]) == pytest.approx(
            (len(shares), np.mean(shares))
        )
    assert "Stability" not in run.report().read_text()


def test_drift_is_found_where_it_is_and_overfitting_is_not_taken_for_it():
    frame = loans().assign(opened=["2018-06-30", "2019-06-30"] * 3000)
    frame.loc[1::2, "n1"] += 0.3
    frame.loc[1::2, "income"] += 1
    models = {"logit": {}, "random_forest": {"features": ["debt", "n2"], "n_estimators": 20}}
    split = {"date": "opened", "test_from": "2019-01-01"}
    others = {"stability": {}, "segments": "region", "explain": {}}
    run = run_here(spec(frame, 3, models=models, split=split, **others))
    view = run.table("psi").to_pandas().set_index("name")
    assert set(view.index[view["p_holm"] < 0.05]) == {"n1", "income", "logit"}
    # A shift of d standard deviations has a PSI of d², less what ten bins lose.
    assert view["psi"]["income"] == pytest.approx(0.92, abs=0.12)
    assert "differ significantly from the earlier ones in income, n1" in run.report().read_text()


def test_the_index_and_its_p_value():
    index, p = irb.population_stability_index([50, 30, 20, 0], [80, 60, 60, 0])
    assert index == pytest.approx(0.1 * np.log(0.5 / 0.4) + 0.1 * np.log(0.3 / 0.2))
    assert p == pytest.approx(chi2.sf(index / (1 / 100 + 1 / 200), 2))
    assert np.isfinite(irb.population_stability_index([50, 0], [40, 10])).all()
    rng = np.random.default_rng(0)
    draws = zip(*(rng.multinomial(n, [0.1] * 10, 4000) for n in (300, 900)), strict=True)
    rejected = np.mean([irb.population_stability_index(*pair).p_value < 0.05 for pair in draws])
    assert 0.035 < rejected < 0.07
    for wrong in (([0.5, 0.5], [0.4, 0.6]), ([5, 5], [5]), ([5, -1], [5, 5])):
        with pytest.raises(ValueError, match="expected"):
            irb.population_stability_index(*wrong)


@pytest.mark.parametrize("usual", [0, np.nan, 999_999])
def test_a_shift_shows_in_a_column_that_mostly_has_one_value(usual):
    rng = np.random.default_rng(1)
    frame = loans().assign(opened=["2018-06-30", "2019-06-30"] * 3000)
    for name, growth in {"shifted": 20, "steady": 1}.items():
        amounts = rng.lognormal(5, 1, 6000) * np.tile([1, growth], 3000)
        frame[name] = np.where(rng.random(6000) < 0.91, usual, amounts)
    split = {"date": "opened", "test_from": "2019-01-01"}
    run = run_here(spec(frame, 2, models={"logit": {}}, split=split, stability={}))
    view = run.table("psi").to_pandas().set_index("name")
    assert view["psi"]["shifted"] > 0.3
    assert view["p_holm"]["shifted"] < 1e-6 < 0.05 < view["p_holm"]["steady"]


def test_the_finding_names_the_baseline_although_it_is_neither_best_nor_worst():
    models = {"steady": {"learner": "logit", "features": ["job"]}, "logit": {}, "cart": {}}
    run = run_here(spec(loans(1_500), 6, models=models, baseline="logit", stability={}))
    changed = run.table("stability").to_pandas().set_index("model")["changed_grade"]
    assert changed.sort_values().index[1] == "logit"
    [finding] = chapter_of(run, "Stability").findings
    assert f"{1 - changed['logit']:.0%} under logit (the baseline)" in finding
    assert all(f"{1 - changed[one]:.0%} under {one}" in finding for one in ("steady", "cart"))
