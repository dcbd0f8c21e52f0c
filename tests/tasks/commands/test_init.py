"""The command `init`."""

import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml
from scipy.special import expit

import creditsim
from creditsim_tasks.data.synthetic_bank import synthetic_bank
from fair_boosting import QUICKSTART, StoppedLightGBM
from helpers import loan_frame, loan_spec, run_here

QUICK = {"models": {"logit": {}}, "studies": {"s": {"replicates": 2}}}


def test_the_spec_runs_as_it_stands_and_predictions_carry_the_files_own_id(cli, refused):
    frame = loan_frame(300).rename(columns={"age": "age: #1", "noise": "null"})
    frame = frame.assign(
        ref=[f"{n:05}" for n in range(300)], bad=frame["bad"].map({0: "Paid", 1: "Charged Off"})
    )
    frame.to_csv("my book.csv", sep=";", decimal=",", index=False)
    arguments = ["init", "my book.csv", "--target", "Bad", "--out", "specs/first one.yaml"]
    assert "'Paid' in" in refused(*arguments)
    outcome = cli(*arguments, "--positive", "Charged Off")
    assert "Not features: ref" in outcome.err
    text = Path("specs/first one.yaml").read_text()
    assert "    job: text\n" in text
    assert len(text.splitlines()) < 40
    assert "exists" in refused(*arguments, "--positive", "Charged Off")
    command = shlex.split(outcome.out)
    assert (
        cli(
            *command[1:], "--workers", 0, "--no-report", "--set", "studies.partitions.replicates=2"
        ).code
        == 0
    )
    loans = creditsim.open_run("runs/first one").table("predictions").to_pandas()
    assert list(loans["id"]) == list(frame["ref"].iloc[loans["data_row"] - 1])


def written_for(cli, values, defaults):
    pd.DataFrame(values).add_prefix("x").assign(bad=defaults.astype(int)).to_parquet("a.parquet")
    assert cli("init", "a.parquet", "--target", "bad").code == 0
    return yaml.safe_load(Path("a.yaml").read_text())


def mean_aucs(models):
    studies = {"s": {"replicates": 5, "resampling": "folds"}}
    run = run_here("a.yaml", overrides={"models": models, "studies": studies})
    assert not run.failures()
    return {row["model"]: row["mean"] for row in run.summary("auc").to_pylist()}


def test_long_tails_do_not_hold_back_the_challengers(cli):
    rng = np.random.default_rng(0)
    drivers = rng.normal(size=(5_000, 5))
    pds = expit(drivers @ [0.6, 0.5, 0.4, 0.3, 0.3] - 2)
    models = written_for(cli, np.exp(3 * drivers), rng.random(5_000) < pds)["models"]
    written = {label: models[label] for label in ("logit", "lasso", "deep_net")}
    pd.read_parquet("a.parquet").assign(truth=pds).to_parquet("a.parquet")
    raw = {"learner": "logit"}
    aucs = mean_aucs({**written, "raw": raw, "truth": {"column": "truth"}})
    assert aucs["truth"] - aucs["raw"] > 0.04
    assert aucs["truth"] - min(aucs[label] for label in written) < 0.015


@pytest.mark.parametrize("interacts", [False, True])
def test_boosting_keeps_up_with_lightgbm_whatever_depth_the_book_needs(cli, interacts):
    rng = np.random.default_rng(0)
    values = rng.normal(size=(3_000, 8))
    log_odds = values[:, :4] @ [0.6, 0.5, 0.4, 0.3] - 1.5
    if interacts:
        log_odds += 3 * np.sign(values[:, :3] + 0.4).prod(axis=1)
    models = written_for(cli, values, rng.random(3_000) < expit(log_odds))["models"]
    rival = {"estimator": StoppedLightGBM(), "input": "frame"}
    aucs = mean_aucs({"xgboost": models["xgboost"], "lightgbm": rival})
    assert aucs["xgboost"] > aucs["lightgbm"] - 0.01


@pytest.mark.parametrize("defaults", [5, 25])
def test_every_model_can_be_fitted_on_a_book_with_few_defaults(cli, defaults):
    values = np.random.default_rng(0).normal(size=(300, 4))
    models = written_for(cli, values, values[:, 0].argsort().argsort() < defaults)["models"]
    assert mean_aucs(models).keys() == models.keys()


def test_the_quickstart_has_the_models_that_init_writes_for_its_book(cli):
    bank = synthetic_bank(rows=5_000, features=120)
    written = written_for(cli, bank.values, bank.defaults)
    quickstart = yaml.safe_load(QUICKSTART.read_text())
    for spec in (written, quickstart):
        del spec["models"]["cart"]  # Its leaf follows the sample's default rate.
    for key in ("models", "folds", "tuning_metric"):
        assert written[key] == quickstart[key]


def test_a_doubt_is_settled_with_set_and_stays_in_the_spec(cli, refused):
    loan_frame(100)[["bad"]].assign(x="1,234").to_csv("a.csv", sep=";", index=False)
    assert "data.decimal" in refused("init", "a.csv", "--target", "bad")
    assert cli("init", "a.csv", "--target", "bad", "--set", "data.decimal=,").code == 0
    assert cli("plan", "a.yaml").code == 0


@pytest.mark.parametrize(
    ("arguments", "blamed"),
    [
        ("a.csv --target bad", "--positive"),
        ("a.csv --target bad --positive C", "--positive"),
        ("a.csv --target bad --set data.positive=C", "--set data.positive"),
        ("a.csv --target absent", "--target"),
    ],
)
def test_an_error_names_the_argument_to_change(refused, arguments, blamed):
    frame = loan_frame(100)
    frame.assign(bad=frame["bad"].map({0: "A", 1: "B"})).to_csv("a.csv", index=False)
    assert refused("init", *arguments.split()).startswith(f"Error: {blamed}: ")


def test_a_table_from_python_shares_its_fits_with_the_file(refused):
    spec = loan_spec()
    expected = run_here(spec).table("metrics")
    run = run_here(spec, overrides={"data.table": loan_frame()})
    assert run.table("metrics") == expected
    assert len(run.manifest.launches) == 1
    assert "was a table in memory" in refused("run", "run/spec.yaml")


@pytest.mark.parametrize(
    ("file", "options", "counts"),
    [
        ("german.data", ["--target", "21", "--positive", "2"], (1_000, 20, 300)),
        ("hmeq.sas7bdat", ["--target", "BAD"], (5_960, 12, 1_189)),
        ("taiwan.xls", ["--target", "default.payment.next.month"], (30_000, 23, 6_636)),
        (
            "lending_club.csv",
            ["--target", "loan_status", "--positive", "Charged Off"],
            (39_786, 15, 5_670),
        ),
        ("santander.csv.zip", ["--target", "TARGET"], (76_020, 369, 3_008)),
    ],
)
def test_real_files(shared, cli, file, options, counts):
    assert cli("init", shared / "data" / file, *options, "--out", "spec.yaml").code == 0
    run = run_here("spec.yaml", overrides=QUICK)
    assert (
        tuple(run.sql("select rows, features, defaults from dataset").to_pylist()[0].values())
        == counts
    )
    assert run.summary("auc")["mean"][0].as_py() > 0.65
