"""The paper's VaR never stands without its assumption, and a run's last words fit on a screen."""

import re
import shlex
from pathlib import Path

import pytest

import creditsim
from helpers import run_here, saved

SAID = "assume that all obligors share one PD"


def spec(**study):
    return {"task": "joint_defaults", "models": {"logit": {}}, "studies": {"s": study}}


def test_the_figure_for_independent_defaults_stands_beside_the_papers(cli):
    saved(spec(replicates=10, relation="UI", obligors=1000))
    ended = cli("run", "spec.yaml", "--out", "run", "--workers", 0)
    means = creditsim.open_run("run").summary(["var_99", "var_independent_99"]).to_pylist()
    shared, independent = (row["mean"] for row in means if row["model"] == "truth")
    assert creditsim.open_run("run").summary("pd_error")["mc_error"][0].as_py() == 0
    # In 99% of the generator's portfolios at most 23.3% default.
    assert (shared, independent) == pytest.approx((0.787, 0.233), abs=0.015)
    for outcome in (ended, cli("summary", "run", "--metric", "var_99")):
        assert f"{independent:.1%}" in outcome.out
        assert SAID in outcome.err
    for command in (["summary"], ["compare", "--metric", "es_90"]):
        assert SAID in cli(command[0], "run", *command[1:]).err
    assert SAID not in cli("summary", "run", "--metric", "brier").err
    page = Path("run/report.html").read_text()
    assert "If they default independently, it is 23." in page
    assert set(re.findall(r"(?:VaR|ES) at (0\.\d+)", page)) == {"0.99"}


def test_the_figures_can_have_the_papers_level():
    given = spec(replicates=2, relation="UI", obligors=200)
    page = run_here(given | {"figure_alpha": 0.9}).report().read_text()
    assert "VaR at 0.9 with 200 obligors, over the replicates" in page
    with pytest.raises(creditsim.InputError, match="one of the levels in alpha"):
        run_here(given | {"figure_alpha": 0.8})


def test_many_cells_fit_on_a_screen_and_the_named_command_gives_the_rest(cli):
    sizes = [200, 220, 240, 260, 280, 300]
    saved(spec(replicates=2, relation=["UI", "2S", "NC", "TC", "5NL"], obligors=sizes))
    ended = cli("run", "spec.yaml", "--out", "run", "--workers", 0, "--no-report")
    assert len(ended.out.splitlines()) <= 26
    assert "Tables shown: 4 of 30." in ended.err
    assert SAID in ended.err
    [command] = re.findall(r"cell and metric: creditsim (.*)", ended.err)
    assert cli(*shlex.split(command)).out.count("VaR at 0.99, as a share of the portfolio (") == 30
    whole = cli(
        "run", "spec.yaml", "--out", "run", "--workers", 0, "--no-report", "--format", "json"
    )
    assert len(whole.records) == 60


def test_the_descriptive_statistics_are_those_of_table_7(shared):
    data = {
        "path": shared / "data/taiwan.csv",
        "target": "default.payment.next.month",
        "drop": "ID",
    }
    run = run_here(spec(replicates=1, obligors=6000) | {"data": data})
    found = {
        row["variable"]: (row["mean"], row["sd"]) for row in run.table("descriptives").to_pylist()
    }
    assert found["(default)"] == pytest.approx((0.2212, 0.4150), abs=1e-4)
    assert found["LIMIT_BAL"] == pytest.approx((167484.3227, 129747.6616))
    assert found["BILL_AMT1"] == pytest.approx((51223.3309, 73635.86058))


@pytest.mark.parametrize(
    ("calibrated", "said"),
    [
        ([True, False], "No model is calibrated here"),
        (True, "Calibration undoes much of it for cart"),
    ],
)
def test_smote_is_shown_before_calibration_or_with_a_remark(calibrated, said):
    given = spec(
        replicates=2, relation="UI", obligors=300, balance=["none", "smote"], calibrated=calibrated
    )
    run = run_here(given | {"models": {"cart": {"calibrate": "isotonic"}}})
    assert said in run.report().read_text()
