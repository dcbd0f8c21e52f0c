"""The command `init`."""

import shlex
from pathlib import Path

import pytest

import creditsim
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
    assert len(text.splitlines()) < 35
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
