"""`creditsim score`."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xgboost
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from helpers import loan_frame, run_here

GERMAN = {"sep": ";", "decimal": ",", "index": False}


@pytest.fixture
def frame():
    frame = loan_frame(800).dropna().reset_index(drop=True)
    frame = frame.assign(ref=[f"L{row}" for row in frame.index], debt=frame["debt"] * 1.01)
    frame.to_csv("loans.csv", **GERMAN)
    models = {
        "logit": {},
        "small": {"learner": "logit", "features": "debt"},
        "xgboost": {"backend": "kernel", "n_estimators": 10},
    }
    data = {"path": "loans.csv", "target": "bad", "id": "ref"}
    run_here({"task": "pd_models", "data": data, "models": models, "studies": {"s": {"runs": 1}}})
    return frame


def score(cli, model, *options):
    return cli("score", "run", "new.csv", "--model", model, "--format", "json", *options)


def test_it_gives_the_pds_of_a_fit_on_all_rows_in_the_files_order(cli, frame):
    new = frame.sample(50, random_state=0).drop(columns="bad")
    new.iloc[:3, new.columns.get_loc("job")] = "pilot"
    new[new.columns[::-1]].rename(columns=str.upper).to_csv("new.csv", **GERMAN)
    outcome = score(cli, "logit")
    inputs = pd.get_dummies(frame.drop(columns=["bad", "ref"]))
    theirs = make_pipeline(StandardScaler(), LogisticRegression(tol=1e-10)).fit(
        inputs, frame["bad"]
    )
    rows = pd.get_dummies(new.drop(columns="ref")).reindex(columns=inputs.columns, fill_value=0)
    found = pd.DataFrame(outcome.records)
    assert list(found["data_row"]) == list(range(1, 51))
    assert list(found["id"]) == list(new["ref"])
    assert found["pd"].to_numpy() == pytest.approx(theirs.predict_proba(rows)[:, 1], abs=1e-4)
    assert "3 loans have a level of job that the run's file lacks" in outcome.err


def test_the_first_file_settles_what_the_second_leaves_open(cli, frame):
    Path("new.csv").write_text("ref;debt\nA;1,250\nB;0\n")
    doubtful = score(cli, "small").records
    Path("new.csv").write_text("ref;debt\nA;1,25\nB;0\n")
    assert doubtful == score(cli, "small").records
    Path("new.csv").write_text("ref;debt\nA;125\nB;80\n")
    assert "Is the column in the same unit?" in score(cli, "small").err


def test_xgboost_reads_the_saved_trees(cli, frame):
    frame.to_csv("new.csv", **GERMAN)
    pds = [row["pd"] for row in score(cli, "xgboost", "--save-trees", "trees.json").records]
    booster = xgboost.Booster(model_file="trees.json")
    inputs = pd.get_dummies(frame, prefix_sep="=")[json.loads(booster.attr("columns"))]
    assert booster.inplace_predict(inputs.to_numpy(np.float32)) == pytest.approx(pds, abs=1e-6)


def test_refusals(refused, frame):
    def said(model="logit", *options):
        return refused("score", "run", "new.csv", "--model", model, *options)

    assert "there is no file new.csv" in said()
    frame.drop(columns=["age", "job"]).to_csv("new.csv", **GERMAN)
    assert "lacks columns that the model needs: age, job" in said()
    assert "Did you mean 'logit'" in said("logti")
    assert "is for xgboost with backend: kernel" in said("small", "--save-trees", "trees.json")
    frame.assign(debt="unknown").to_csv("new.csv", **GERMAN)
    assert "column 'debt': 'unknown' is not a number" in said()
    frame.iloc[1:].to_csv("loans.csv", **GERMAN)
    assert "loans.csv has changed since the run" in said()


def fitted_on(text, **data):
    Path("loans.csv").write_text(text, encoding=data.get("encoding"))
    data = {"path": "loans.csv", "target": "bad", **data}
    models = {"logit": {}}
    run_here({"task": "pd_models", "data": data, "models": models, "studies": {"s": {"runs": 1}}})


BOOK = loan_frame(300).dropna()[["debt", "job", "bad", "age"]]
HEADER, BODY = BOOK.to_csv(index=False).split("\n", 1)
NEW = BOOK.drop(columns="bad").head(10)


def pds(cli, *options):
    return [row["pd"] for row in score(cli, "logit", *options).records]


@pytest.mark.parametrize(
    ("text", "data"),
    [
        (f"{HEADER}\n{BODY}Made by risk\nChecked by audit\n", {"footer_rows": 2}),
        (f"{HEADER}\nEUR,-,-,years\n{BODY}", {"first_row": 3}),
        (f"Loan tape\n\n{HEADER}\n{BODY}", {"header": 3}),
        (BODY, {"header": "none", "names": list(BOOK)}),
        (BOOK.to_csv(**GERMAN), {"delimiter": ";", "decimal": ",", "encoding": "utf-16"}),
    ],
)
def test_the_first_files_layout_is_not_laid_over_the_second(cli, text, data):
    NEW.to_csv("new.csv", index=False)
    fitted_on(f"{HEADER}\n{BODY}")
    expected = pds(cli)
    fitted_on(text, **data)
    assert len(expected) == 10
    for options in ({"index": False}, GERMAN):
        NEW[NEW.columns[::-1]].to_csv("new.csv", **options)
        assert pds(cli) == expected
    Path("new.csv").write_bytes(Path("loans.csv").read_bytes())
    assert len(whole := pds(cli)) == len(BOOK)
    assert whole[:10] == expected


def test_files_without_a_header_go_by_position_only_where_that_is_certain(cli, refused):
    fitted_on(BODY, target="column_3")
    BOOK.head(10).to_csv("new.csv", index=False, header=False)
    expected = pds(cli)
    NEW.to_csv("new.csv", index=False, header=False)
    assert pds(cli) == expected
    fitted_on(f"{HEADER}\n{BODY}")
    assert "data.names=" in refused("score", "run", "new.csv", "--model", "logit")
    assert pds(cli, "--set", "data.names=[debt, job, age]") == expected


def test_a_doubt_is_settled_with_set(cli, refused):
    fitted_on(f"{HEADER}\n{BODY}")
    Path("new.csv").write_text("debt,job,age\n1.25,a,0\n0,b,0\n")
    expected = pds(cli)
    Path("new.csv").write_text("debt;job;age\n1,250;a;0\n0;b;0\n")
    assert "data.decimal" in refused("score", "run", "new.csv", "--model", "logit")
    assert pds(cli, "--set", "data.decimal=comma") == expected
    assert "unknown key" in refused(
        "score", "run", "new.csv", "--model", "logit", "--set", "seed=1"
    )


def test_a_column_that_is_far_emptier_is_named(cli):
    fitted_on(f"{HEADER}\n{BODY}")
    NEW.assign(age=np.nan).to_csv("new.csv", index=False)
    assert "age (100%, against 0%)" in score(cli, "logit").err
    NEW.to_csv("new.csv", index=False)
    assert "missing" not in score(cli, "logit").err
