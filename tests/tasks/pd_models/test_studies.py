"""Factors, splits and tuning in `pd_models`."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.metrics import roc_auc_score

from creditsim.running.planning import Plan
from creditsim.spec import SpecSource
from creditsim.task import Draw
from creditsim_tasks.fitting.inference.random_splits import RandomSplitInference
from creditsim_tasks.fitting.schemes import draw_partition
from creditsim_tasks.fitting.schemes.partitions import Partitions
from helpers import dated_frame, loan_frame, loan_spec, run_here, saved

TUNED = {"cart": {"min_samples_leaf": 10, "tune": {"max_depth": [1, 4]}}}


def stored():
    return len(pd.read_parquet("run/results", columns=["unit"]))


def partitions(spec, count=3):
    design = Plan.of(SpecSource(spec)).design
    return [draw_partition(design.shared, Draw(0, n, design.cells[0].draw)) for n in range(count)]


def auc(run, model, where):
    query = (
        f"from metrics where metric = 'auc' and model = '{model}' and {where} order by replicate"
    )
    return run.sql(query)["value"].to_numpy()


def test_all_shares_its_fits_with_the_plain_study():
    run_here(loan_spec(replicates=2))
    crossed = {"runs": 8, "rows": [300, "all"], "features": [2, 5]}
    run = run_here(loan_spec(studies={"crossed": crossed}))
    assert stored() == 16
    cells = run.sql("select rows, features, resampling, overlap from cells order by all")
    assert [tuple(cell.values()) for cell in cells.to_pylist()] == [
        (300, 2, "subsamples", 60 / 540),
        (300, 5, "subsamples", 60 / 540),
        (600, 2, "partitions", 0.25),
        (600, 5, "partitions", 0.25),
    ]


def test_each_replicate_draws_its_own_rows_and_features():
    frame = loan_frame().drop(columns=["job", "income"])
    drawn = partitions(
        loan_spec(frame, studies={"s": {"replicates": 1, "rows": 200, "features": 2}}), 8
    )
    assert {(part.train.values.shape, part.test_values.shape) for part in drawn} == {
        ((160, 2), (40, 2))
    }
    assert all(not set(part.train_loans) & set(part.test_loans) for part in drawn)
    assert len({frozenset([*part.train_loans, *part.test_loans]) for part in drawn}) == 8
    whole = frame.iloc[:, :3].to_numpy("f")
    kept = {tuple(np.isin(whole[part.test_loans[0]], part.test_values[0])) for part in drawn}
    assert len(kept) > 1


def test_a_level_too_small_to_score_is_reported_and_never_a_number(cli):
    frame = loan_frame().assign(bad=(np.arange(600) % 30 == 0).astype(int))
    run = run_here(loan_spec(frame, studies={"s": {"replicates": 3, "rows": [10, "all"]}}))
    assert run.sql("from metrics where rows = 10").num_rows == 0
    assert run.counts()["failed"] == 0
    tiny = [row for row in run.summary().to_pylist() if row["rows"] == 10]
    assert {(row["replicates"], row["mean"]) for row in tiny} == {(0, None)}
    assert "not scored, too small: no default among the test rows" in cli("summary", "run").err


def test_advantage_follows_from_the_metrics():
    models = {"stump": {"learner": "cart", "max_depth": 1, "min_samples_leaf": 5}, "logit": {}}
    study = {"replicates": 10, "rows": [15, 600, "all"], "features": [3, "all"]}
    run = run_here(loan_spec(loan_frame(1500), models=models, studies={"s": study}))
    gains = run.table("advantage").to_pandas().set_index(["source", "model", "rows", "features"])

    def variance(values, rows):
        tested, split = rows / 5 / 1500, 2 * 0.2 * 0.8 * (rows / 1500) ** 2
        overlap = max(tested / (1 - tested), split / (1 - split))
        return values.var(ddof=1) * (1 / len(values) + overlap)

    def check(key, differences, rows):
        expected = stats.t.interval(0.95, 9, differences.mean(), variance(differences, rows) ** 0.5)
        assert (gains.loc[key, "low"], gains.loc[key, "high"]) == pytest.approx(expected)

    full, few = "rows = 600 and features = 5", "rows = 600 and features = 3"
    check(("model", "logit", 600, 5), auc(run, "logit", full) - auc(run, "stump", full), 600)
    levels = [auc(run, "logit", level) for level in (full, few)]
    ours, theirs = ((variance(v, 600) - v.var(ddof=1) / 10) ** 0.5 for v in levels)
    error = (
        stats.sem(levels[0] - levels[1]) ** 2 + ours**2 + theirs**2 - 1.6 * ours * theirs
    ) ** 0.5
    expected = stats.t.interval(0.95, 9, np.mean(levels[0] - levels[1]), error)
    assert list(gains.loc[("features", "logit", 600, 5), ["low", "high"]]) == pytest.approx(
        expected
    )
    sides = [(auc(run, "logit", f"rows = {n} and features = 5"), n) for n in (600, 15)]
    moments = [(v.mean(), (len(v) * variance(v, n)) ** 0.5, len(v)) for v, n in sides]
    more, fewer = (variance(v, n) for v, n in sides)
    of_the_book = np.prod([variance(v, n) - v.var(ddof=1) / len(v) for v, n in sides]) ** 0.5
    unrelated = stats.ttest_ind_from_stats(*moments[0], *moments[1], equal_var=False)
    t = unrelated.statistic * ((more + fewer) / (more + fewer - 1.6 * of_the_book)) ** 0.5
    df = (more + fewer) ** 2 / (more**2 / 9 + fewer**2 / (len(sides[1][0]) - 1))
    assert gains.loc[("rows", "logit", 600, 5), "p_value"] == pytest.approx(2 * stats.t.sf(t, df))

    ahead = [gains.loc[("model", "logit", rows, 5), "low"] > 0 for rows in (15, 600, 1500)]
    assert ahead == [False, True, True]
    assert run.sql("from stays_ahead where factor = 'rows' and features = 5")[
        "rows"
    ].to_pylist() == [600]
    behind = run_here("run/spec.yaml", overrides={"baseline": "logit"})
    assert behind.sql("from stays_ahead where factor = 'rows'")["rows"].to_pylist() == [None, None]


def test_balancing_sees_the_same_test_rows_and_adds_the_rates_at_half():
    studies = {"s": {"replicates": 2, "balance": ["none", "weights", "smote"]}}
    run = run_here(loan_spec(studies=studies, models={"logit": {}}, balance_to=0.5))
    assert run.sql("select distinct replicate, data_row from predictions").num_rows == 2 * 120
    none, *others = run.summary("tpr_50")["mean"].to_pylist()
    assert min(others) > none + 0.05


def test_pure_noise_stays_near_a_half_with_tuning_smote_and_calibration():
    rng = np.random.default_rng(0)
    noise = pd.DataFrame(rng.random((3000, 8))).assign(bad=(rng.random(3000) < 0.1).astype(int))
    steps = {"calibrate": "isotonic", "n_estimators": 10, "tune": {"max_depth": [4, 12]}}
    models = {"random_forest": {**steps, "min_samples_leaf": 1}, "xgboost": steps}
    studies = {"s": {"replicates": 5, "balance": "smote"}}
    run = run_here(loan_spec(noise, models=models, studies=studies, folds=3))
    assert run.summary("auc")["mean"].to_pylist() == pytest.approx([0.5, 0.5], abs=0.04)
    assert run.sql("select max(score) from tuning")[0][0].as_py() < 0.6


def test_tuning_is_nested_by_default():
    chosen = run_here(loan_spec(models=TUNED)).table("tuning")
    assert (
        chosen.select(["setting", "value"]).to_pylist()
        == [{"setting": "max_depth", "value": "4"}] * 3
    )
    assert len(set(chosen["score"].to_pylist())) == 3


def test_tuning_once_is_a_stored_unit_whose_choice_every_replicate_uses():
    first = run_here(loan_spec(models=TUNED, replicates=1), "nested").table("tuning")["score"][0]
    run_here(loan_spec(models=TUNED, replicates=2, tuning="once"))
    run = run_here(loan_spec(models=TUNED, replicates=4, tuning="once"))
    assert stored() == 5
    assert run.table("tuning")["score"].to_pylist() == [first.as_py()] * 4
    fixed = {"cart": {"min_samples_leaf": 10, "max_depth": 4}}
    assert run.table("metrics") == run_here(loan_spec(models=fixed, replicates=4), "f").table(
        "metrics"
    )


def test_a_borrower_never_lies_on_both_sides_nor_in_two_folds():
    frame = dated_frame().drop(columns="opened")
    for part in partitions(loan_spec(frame, split={"group": "borrower"})):
        assert set(frame["borrower"][part.train_loans]).isdisjoint(
            frame["borrower"][part.test_loans]
        )
        assert "borrower" not in part.loans.features
        for fold in part.train.folds(3, 0):
            assert set(fold.train.groups).isdisjoint(fold.held_out.groups)


def test_out_of_time_replicates_are_bootstraps_and_say_so(cli):
    frame = dated_frame()
    split = {"date": "opened", "test_from": "2019-01-01"}
    spec = loan_spec(frame.drop(columns="borrower"), 5, split=split)
    for part in partitions(spec):
        assert len(part.train_loans) == 365
        assert len(part.test_loans) == 235
        assert part.train_loans.max() < 365 <= part.test_loans.min()
        assert len(set(part.test_loans)) < 200
        for fold in part.train.folds(3, 0):
            assert set(fold.train.groups).isdisjoint(fold.held_out.groups)
    [row, _] = run_here(spec).summary("auc").to_pylist()
    margin = stats.t.ppf(0.975, 4) * row["sd"]
    assert row["corrected_high"] - row["mean"] == pytest.approx(margin)
    assert "resampling: bootstrap" in cli("compare", "run").out
    for part in partitions(loan_spec(frame, split={**split, "group": "borrower"})):
        assert part.test_loans.min() >= 371


def test_a_column_of_pds_is_judged_on_the_same_rows_and_is_never_a_feature():
    frame = loan_frame()
    before = run_here(loan_spec(frame, models={"logit": {}})).table("metrics")
    frame["current"] = (0.1 * frame["bad"] + np.random.default_rng(0).random(600) / 4).round(4)
    models = {"logit": {}, "incumbent": {"column": "current"}}
    run = run_here(loan_spec(frame, models=models))
    assert stored() == 6
    assert run.sql("from metrics where model = 'logit'") == before
    rows = run.sql("from predictions where model = 'logit' and replicate = 1")["data_row"]
    tested = frame.iloc[rows.to_numpy() - 1]
    expected = roc_auc_score(tested["bad"], tested["current"])
    assert auc(run, "incumbent", "replicate = 1") == pytest.approx([expected])
    run_here(loan_spec(frame.assign(current=frame["current"] / 2), models=models))
    assert stored() == 9


def test_reliability_matches_the_predictions_and_refits_nothing():
    run_here(loan_spec())
    run = run_here(loan_spec(buckets=[0.1, 0.5, 0.500001, 1]))
    assert stored() == 6
    loans = run.table("predictions").to_pandas()
    buckets = pd.cut(loans["pd"], np.array([-1, 0.1, 0.5, 1], dtype="f"))
    expected = loans.groupby(["model", buckets], observed=True).agg(
        loans=("pd", lambda pds: len(pds) / 3),
        mean_pd=("pd", "mean"),
        default_rate=("defaulted", "mean"),
    )
    found = run.table("reliability").to_pandas()
    assert 0.500001 not in set(found["up_to"])
    np.testing.assert_allclose(found[expected.columns], expected, rtol=1e-5)
    assert ((found["low"] <= found["default_rate"]) & (found["default_rate"] < found["high"])).all()


@pytest.mark.parametrize(("pool", "rate"), [(15, 0.3), (2000, 0.02)])
def test_a_buckets_interval_covers_the_true_rate(pool, rate):
    rng, covered = np.random.default_rng(0), []
    cell = {"overlap": 0.25, "fit_overlap": 0.0}
    for _ in range(300):
        defaults, tested = rng.random(pool) < rate, rng.random((30, pool)) < 0.2
        low, high = RandomSplitInference(Partitions()).default_rate_interval(
            cell, tested.sum(axis=1), (tested & defaults).sum(axis=1)
        )
        covered.append(low <= rate <= high)
    assert 0.93 <= np.mean(covered) < 0.995


@pytest.mark.parametrize(
    ("assignment", "expected"),
    [
        ("studies.partitions.rows=[100, 601]", "601 is more than the 600 rows"),
        ("studies.partitions.features=7", "7 is more than the 6 features"),
        ("studies.partitions.rows=[600, all]", "the same level"),
        ("studies.partitions.balance=smot", "should be 'none', 'weights', 'smote'"),
        ("studies.partitions.balance=smote", "are defaults already"),
        (
            "models.cart.tune={depth: [1]}",
            "tune.depth: unknown key 'depth'. Did you mean 'max_depth'?",
        ),
        ("models.cart.tune={max_depth: [1, 0]}", "tune.max_depth: should be greater than"),
        ("models.cart.tune={max_depth: []}", "should not be empty"),
        ("models.cart.calibrat=isotonic", "Did you mean 'calibrate'?"),
        ("models.old.column=percent", "not a percentage"),
        ("models.old.column=job", "is not a number"),
        ("split.group=job", "split.group needs a value in every row"),
        ("split.date=age", "needs both date"),
        ("baseline=logti", "Did you mean 'logit'?"),
    ],
)
def test_bad_input_is_refused_before_any_work(refused, assignment, expected):
    spec = loan_spec(loan_frame().assign(percent=np.arange(600) / 10), balance_to=0.2)
    assert expected in refused("run", saved(spec), "--set", assignment)
    assert not Path("runs").exists()


def test_the_shipped_study_is_the_papers():
    plan = Plan.of(SpecSource("alonso_carbo"))
    runs = pd.DataFrame(plan.cells().to_pylist()).groupby("study")["replicates"].sum()
    assert dict(runs) == {
        "partitions": 100,
        "reliability": 200,
        "sample_size": 400,
        "features": 400,
        "balancing": 60,
    }
    shared = 100 + 36 + 20
    assert plan.size == 6 * (runs.sum() - shared) + 4 * 27
