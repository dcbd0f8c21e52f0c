"""The plain study of `pd_models`: repeatable, paired and free of leaks."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import recall_score, roc_auc_score

import creditsim
from creditsim_tasks.fitting.encoding import MAX_LEVELS, Encoding
from helpers import loan_frame, loan_spec, run_here, saved

EVERY_LEARNER = {
    "logit": {},
    "lasso": {"C": 0.2},
    "cart": {"min_samples_leaf": 20},
    "random_forest": {"n_estimators": 15},
    "xgboost": {"n_estimators": 15, "subsample": 0.7},
    "lightgbm": {"n_estimators": 15, "subsample": 0.7},
    "deep_net": {"hidden_layer_sizes": [24, 12], "epochs": 5, "early_stopping": False},
    "adaboost": {"n_estimators": 10},
    "knn": {},
    "mlp": {"learning_rate_init": 0.03},
    "extra": {"estimator": "sklearn.ensemble.ExtraTreesClassifier", "n_estimators": 10},
}


def stored(folder="run"):
    return len(pd.read_parquet(f"{folder}/results", columns=["unit"]))


def predictions(run):
    return run.sql("from predictions order by all")


@pytest.mark.ray
def test_results_are_identical_with_0_1_and_2_workers():
    tuned = {"learner": "cart", "tune": {"max_depth": [2, 4]}, "calibrate": "sigmoid"}
    studies = {"all": {"replicates": 2, "balance": ["none", "smote"], "rows": [400, "all"]}}
    models = {**EVERY_LEARNER, "tuned": tuned}
    spec = loan_spec(models=models, studies=studies, tuning="once", balance_to=0.4)
    runs = [creditsim.run(spec, f"run{workers}", workers=workers) for workers in (0, 1, 2)]
    assert runs[0].counts()["done"] == 8 * len(models) + 4
    for other in runs[1:]:
        for view in ("metrics", "reliability", "advantage", "tuning"):
            assert other.table(view) == runs[0].table(view)
        assert predictions(other) == predictions(runs[0])


def test_only_new_replicates_models_and_data_are_fitted():
    run_here(loan_spec(replicates=2))
    run_here(loan_spec(replicates=3))
    assert stored() == 6
    models = {"lasso": {}, "tree": {"learner": "cart", "min_samples_leaf": 20}, "logit": {"C": 1}}
    spec = loan_spec(models=models)
    shutil.move("loans.csv", "moved.csv")
    run = run_here(spec, overrides={"data.path": "moved.csv", "thresholds": [0.5]})
    assert stored() == 9
    names = set(run.table("metrics")["metric"].to_pylist())
    assert "tpr_50" in names
    assert "tpr_10" not in names
    run_here(loan_spec(loan_frame(seed=3)))
    assert stored() == 15


def test_metrics_follow_from_the_stored_predictions_and_the_file():
    run, frame = run_here(loan_spec(test_size=0.25)), loan_frame()
    values = run.table("metrics").to_pandas().set_index(["model", "replicate", "metric"])["value"]
    tested = {}
    for key, unit in predictions(run).to_pandas().groupby(["model", "replicate"]):
        outcomes = frame["bad"].iloc[unit["data_row"] - 1]
        assert list(outcomes) == list(unit["defaulted"])
        assert values[*key, "auc"] == pytest.approx(roc_auc_score(outcomes, unit["pd"]))
        assert values[*key, "tpr_20"] == pytest.approx(recall_score(outcomes, unit["pd"] > 0.2))
        assert len(unit) == 150
        assert outcomes.sum() == round(frame["bad"].sum() / 4)
        tested[key] = set(unit["data_row"])
    assert tested["logit", 0] == tested["cart", 0] != tested["cart", 1]
    assert run.table("cells")["overlap"].to_pylist() == [150 / 450]
    dataset = run.sql("select rows, features, defaults from dataset").to_pylist()
    assert dataset == [{"rows": 600, "features": 5, "defaults": frame["bad"].sum()}]


def test_models_are_ranked_in_each_metrics_own_direction():
    run = run_here(loan_spec(models={"stump": {"learner": "cart", "max_depth": 1}, "logit": {}}))
    for metric, sign in (("auc", 1), ("brier", -1), ("log_loss", -1)):
        [row] = run.compare(metric).to_pylist()
        assert row["model_a"] == "logit"
        assert sign * row["difference"] > 0


def test_nothing_is_learned_from_test_rows():
    frame = loan_frame()
    before = predictions(run_here(loan_spec(frame, 1, models=EVERY_LEARNER))).to_pandas()
    changed = np.unique(before["data_row"])[::2]
    frame.loc[changed - 1, ["debt", "income", "age", "job"]] = [1e6, -50.0, np.nan, "aa new"]
    after = predictions(run_here(loan_spec(frame, 1, models=EVERY_LEARNER))).to_pandas()
    untouched = ~before["data_row"].isin(changed)
    assert after[untouched].equals(before[untouched])
    assert not after.equals(before)


def test_text_levels_are_capped_and_come_from_training_rows():
    train = np.append(np.arange(200), [5, np.nan, np.nan]).astype("f")[:, None]
    test = np.array([[5], [np.nan], [999]], dtype="f")
    encoded = Encoding(train, np.array([True])).apply(test)
    assert encoded.shape == (3, MAX_LEVELS)
    assert list(encoded.sum(axis=1)) == [1, 1, 0]


def test_doubtful_fits_say_so_in_the_results():
    slow = {"estimator": "sklearn.linear_model.LogisticRegression", "max_iter": 1}
    run = run_here(loan_spec(models={"logit": {"max_iter": 1}, "lasso": {"C": 1e-6}, "slow": slow}))
    found = dict(run.sql("select model, warning from warnings").to_pandas().to_numpy())
    assert "did not converge" in found["logit"]
    assert "same PD" in found["lasso"]
    assert "failed to converge" in found["slow"]


def test_synthetic_data_is_the_default_and_always_labelled(cli):
    spec = {"name": "x", "task": "pd_models", "models": {"cart": {}}}
    assert "Synthetic bank, not real loans: 75,000 loans" in cli("plan", saved(spec)).err
    run = run_here({**spec, "data": {"synthetic": "bank", "rows": 900, "features": 12}})
    assert run.table("dataset")["synthetic"].to_pylist() == [True]
    assert "Synthetic" in cli("summary", "run").err


def test_a_path_is_relative_to_the_spec_or_to_where_it_was_typed(cli):
    Path("specs").mkdir()
    spec = saved(loan_spec(data={"path": "../loans.csv", "target": "bad"}), "specs/a.yaml")
    assert "600 loans" in cli("plan", spec).err
    own_file = ["--set", "data.path=loans.csv", "--set", "data.target=bad"]
    assert "600 loans" in cli("plan", "quickstart", *own_file).err


@pytest.mark.parametrize(
    ("assignment", "expected"),
    [
        ("models.xgbost={}", "unknown learner 'xgbost'. Did you mean 'xgboost'?"),
        ("models.cart.depth=3", "unknown key 'depth'. Did you mean 'max_depth'?"),
        ("models.cart.max_features=all", "should be 'sqrt' or 'log2'"),
        ("models.logit.C=-1", "should be greater than 0; got -1"),
        ("models.a.estimator=no.such.Thing", "cannot import no.such.Thing"),
        ("models.a.estimator=sklearn.svm.LinearSVC", "has no predict_proba"),
        ("models.a={estimator: sklearn.svm.SVC, kernal: rbf}", "Did you mean 'kernel'?"),
        ("models={}", "models: should not be empty"),
        ("data.path=absent.csv", "there is no file"),
        ("data.target=bda", "unknown column 'bda'. Did you mean 'bad'?"),
        ("data.drop=[ID]", "unknown column 'ID'"),
        ("data.target=job", "must have two values"),
        ("data.positive=7", "has no value 7"),
        ("data.synthetic=bank", "give either path"),
        ("test_size=0.001", "too few defaults to split"),
        ("thresholds=[10]", "not a percentage: write 0.1 for 10%"),
    ],
)
def test_bad_input_is_refused_before_any_work(refused, assignment, expected):
    message = refused("run", saved(loan_spec()), "--set", assignment)
    assert expected in message
    assert message.count("\n") == 1
    assert not Path("runs").exists()
