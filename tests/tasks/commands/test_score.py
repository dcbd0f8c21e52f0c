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
    assert "3 loans have a level of job that the fit never saw (pilot)" in outcome.err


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


def test_an_empty_column_is_named(cli):
    fitted_on(f"{HEADER}\n{BODY}")
    NEW.assign(debt=np.nan).to_csv("new.csv", index=False)
    assert "Warning: 10 loans have no value of debt" in score(cli, "logit").err
    NEW.to_csv("new.csv", index=False)
    assert "Warning" not in score(cli, "logit").err


def run_on(book, model, suffix="csv", **keys):
    getattr(book, f"to_{suffix}")(f"loans.{suffix}", index=False)
    data = {"path": f"loans.{suffix}", "target": "bad"}
    spec = {"task": "pd_models", "data": data, "models": model, "studies": {"s": {"runs": 1}}}
    return run_here(spec | keys)


def scored(cli, new, model, *options):
    new.to_csv("new.csv", index=False)
    return pd.DataFrame(score(cli, model, *options).records)


def test_xgboost_refuses_the_saved_trees_columns_in_another_order(cli):
    book = loan_frame().dropna().replace({"job": {"a": "< 1 [year]", "b": "Büro"}})
    run_on(book, {"xgboost": {"backend": "kernel", "n_estimators": 10}})
    expected = list(scored(cli, book, "xgboost", "--save-trees", "trees.json")["pd"])
    booster = xgboost.Booster(model_file="trees.json")
    inputs = pd.get_dummies(book.drop(columns="bad"), prefix_sep="=")
    inputs = inputs.rename(columns={"job=< 1 [year]": "job=%3C 1 %5Byear%5D"})
    assert booster.predict(xgboost.DMatrix(inputs)) == pytest.approx(expected, abs=1e-6)
    with pytest.raises(ValueError, match="feature_names mismatch"):
        booster.predict(xgboost.DMatrix(inputs[inputs.columns[::-1]]))


def test_the_new_files_own_identifier_follows_the_pd(cli):
    run_on(BOOK, {"logit": {}})
    new = NEW.assign(branch_id=7, application_id=[f"0{row}" for row in range(10)], who="x")
    found = scored(cli, new, "logit")
    assert list(found) == ["data_row", "pd", "id"]
    assert list(found["id"]) == list(new["application_id"])
    assert set(scored(cli, new, "logit", "--set", "data.id=who")["id"]) == {"x"}
    assert list(scored(cli, NEW, "logit")) == ["data_row", "pd"]


def test_an_identifier_is_guessed_only_where_it_is_plain(cli):
    run_on(BOOK, {"logit": {}})
    new = NEW.head(3).assign(no_of_children=[2, 0, 1], phone_number=[7, 8, 9])
    assert "id" not in scored(cli, new, "logit")
    new["loan_id"] = ["a", None, "c"]
    assert list(scored(cli, new, "logit")["id"].fillna("")) == ["a", "", "c"]
    assert "id" not in scored(cli, new.assign(branch_id=[4, 5, 6]), "logit")
    assert "such as loan_id, branch_id" in score(cli, "logit").err


def test_a_master_scale_gives_each_loan_its_grade(cli):
    scale = {"A": {"up_to": 0.05, "pd": 0.02}, "B": {"up_to": 1, "pd": 0.2}}
    run_on(BOOK, {"logit": {}}, capital={"master_scale": scale})
    found = scored(cli, BOOK, "logit")
    assert found["grade"].nunique() == 2
    assert list(found["grade"]) == list(np.where(found["pd"] <= 0.05, "A", "B"))
    assert list(found["grade_pd"]) == list(found["grade"].map({"A": 0.02, "B": 0.2}))


def test_points_and_reasons_are_those_of_the_runs_card(cli):
    rng = np.random.default_rng(0)
    book = pd.DataFrame({name: rng.choice(["p", "q"], 3_000) for name in ("home", "job")})
    risk = 0.04 + 0.3 * (book["home"] == "p") + 0.1 * (book["job"] == "q")
    run = run_on(book.assign(bad=rng.random(3_000) < risk), {"scorecard": {}})
    card = run.table("scorecard").to_pandas().set_index(["feature", "bin"])["points"]
    new = pd.DataFrame({"home": list("ppqq"), "job": list("qpqp")})
    found = scored(cli, new, "scorecard", "--set", "data.header=1")
    expected = new["home"].map(card["home"]) + new["job"].map(card["job"])
    assert list(found["points"]) == pytest.approx(list(expected))
    assert found.filter(like="reason").fillna("").to_numpy().tolist() == [
        ["home", "job", ""],
        ["home", "", ""],
        ["job", "", ""],
        ["", "", ""],
    ]


def test_codes_and_flags_that_come_back_as_numbers_keep_their_levels(cli):
    book = BOOK.assign(
        job=BOOK["job"].map({"a": "01", "b": "02", "none": "03"}), age=(BOOK["age"] > 0).map(str)
    )
    data = {"path": "loans.csv", "target": "bad", "types": {"job": "text", "age": "text"}}
    run_on(book, {"logit": {}}, data=data)
    as_numbers = book.assign(job=book["job"].astype(int), age=(book["age"] == "True").astype(int))
    assert scored(cli, as_numbers, "logit").equals(scored(cli, book, "logit"))


def test_a_duration_means_the_same_in_any_unit(cli, refused):
    overdue = pd.to_timedelta((100 * BOOK["debt"]).round(), unit="D")
    run_on(BOOK.assign(debt=overdue.astype("m8[s]")), {"logit": {}}, "parquet")
    found = []
    for unit in ("m8[s]", "m8[ns]"):
        BOOK.assign(debt=overdue.astype(unit)).to_parquet("new.parquet", index=False)
        found.append(cli("score", "run", "new.parquet", "--model", "logit", "--format", "csv").out)
    assert found[0] == found[1]
    BOOK.assign(debt=overdue.dt.days).to_csv("new.csv", index=False)
    assert "Give it as durations" in refused("score", "run", "new.csv", "--model", "logit")
