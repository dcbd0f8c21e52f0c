"""The `losses` block, in both tasks."""

from pathlib import Path

import numpy as np
import pytest

import creditsim
from creditsim_tasks import portfolio
from helpers import loan_frame, run_here, saved

LOSSES = {
    "exposure": "balance",
    "lgd": "severity",
    "asset_correlation": 0.12,
    "alpha": [0.99, 0.999],
}
STUDIES = {"pd_models": {"replicates": 3}, "joint_defaults": {"replicates": 3, "obligors": 300}}


@pytest.fixture
def frame():
    rng = np.random.default_rng(0)
    frame = loan_frame(1500).assign(
        balance=rng.lognormal(10, 1.2, 1500).round(),
        severity=rng.uniform(0.2, 0.7, 1500).round(2),
        ref=[f"L{row}" for row in range(1500)],
    )
    frame.to_csv("loans.csv", index=False)
    return frame


def spec(task, **others):
    return {
        "task": task,
        "data": {"path": "loans.csv", "target": "bad", "id": "ref", "drop": "severity"},
        "models": {
            "logit": {},
            "overfitted": {"learner": "cart", "min_samples_leaf": 1, "max_depth": 20},
        },
        "studies": {"s": STUDIES[task]},
        **others,
    }


@pytest.mark.parametrize("task", STUDIES)
def test_it_applies_the_formulas_to_the_stored_pds(task, frame, cli):
    run_here(spec(task))
    assert creditsim.plan(spec(task, losses=LOSSES), "run", progress=False)[
        "to_run"
    ].to_pylist() == [0, 0]
    outcome = cli("run", saved(spec(task, losses=LOSSES)), "--out", "run", "--workers", 0)
    run = creditsim.open_run("run")
    assert len(run.table("losses")) == 2 * 3 * 2
    first = "model = 'logit' and replicate = 0"
    rows = run.sql(f"from predictions where {first}").to_pandas()
    loans = frame.iloc[rows["data_row"] - 1]
    at_stake = (loans["balance"] * loans["severity"]).to_numpy()
    arguments = (rows["pd"], loans["balance"], loans["severity"], 0.999)
    expected = {
        "expected_loss": at_stake @ rows["pd"],
        "realised_loss": at_stake @ rows["defaulted"],
        "var": portfolio.loss_var(*arguments, 0.12),
        "es": portfolio.loss_es(*arguments, 0.12),
    }
    if task == "joint_defaults":
        pd, rho = portfolio.moments_from_pds(rows["pd"])
        expected["shared_pd_var"] = portfolio.shared_pd_loss_risk(pd, *arguments[1:], rho).var
    [found] = run.sql(f"from losses where {first} and alpha = 0.999").to_pylist()
    assert {name: found[name] for name in expected} == pytest.approx(expected)
    pieces = [np.repeat(column.to_numpy(), 500) for column in arguments[:3]]
    fine_grained = portfolio.loss_var(*pieces, 0.999, 0.12) / 500
    assert found["concentration"] == pytest.approx(found["var"] - fine_grained, rel=0.02)

    [top] = run.sql(f"from loss_drivers where {first} and rank = 1").to_pylist()
    parts = portfolio.es_contributions(*arguments, 0.12)
    assert (top["id"], top["contribution"]) == (
        loans["ref"].iloc[parts.argmax()],
        pytest.approx(parts.max()),
    )
    summary = run.summary("loss_var_99.9").to_pylist()
    assert [row["model"] for row in summary] == ["logit", "overfitted"]
    assert summary[0]["corrected_low"] < summary[0]["mc_low"]
    assert "realised loss" in outcome.out
    assert ">Losses in money</h2>" in Path("run/report.html").read_text()


def test_the_whole_book_has_each_loans_mean_pd_out_of_sample(frame, cli):
    studies = {"s": {"replicates": 60}}
    given = saved(spec("pd_models", losses=LOSSES, studies=studies, models={"logit": {}}))
    out = cli("run", given, "--out", "run", "--workers", 0).out
    run = creditsim.open_run("run")
    pds = run.table("predictions").to_pandas().groupby("data_row")["pd"].mean()
    [found] = run.sql("from book_losses where alpha = 0.999").to_pylist()
    assert (found["loans"], found["tested_share"]) == (1500, 1)
    var = portfolio.loss_var(pds, frame["balance"], frame["severity"], 0.999, 0.12)
    assert found["var"] == pytest.approx(var, rel=1e-3)
    assert "Loss on the whole book" in out
    assert f"{found['var']:,.0f}" in out
    assert "On the whole book of 1,500 loans" in Path("run/report.html").read_text()

    few = run_here(spec("pd_models", losses=LOSSES, models={"logit": {}}), "few")
    [found] = few.sql("from book_losses where alpha = 0.999").to_pylist()
    assert found["tested_share"] == pytest.approx(1 - 0.8**3, abs=0.03)
    assert found["exposure"] == frame["balance"].sum()
    assert found["var"] == pytest.approx(var, rel=0.08)


def test_synthetic_obligors_count_one_each():
    studies = {"s": {"replicates": 2, "relation": "beta", "obligors": 200}}
    losses = {"lgd": 1, "alpha": 0.9}
    run = run_here(
        {"task": "joint_defaults", "models": {"logit": {}}, "studies": studies, "losses": losses}
    )
    rows = run.sql(
        "select shared_pd_var, risk.var from losses join risk using (model, replicate, alpha)"
    )
    assert len(rows) == 4
    assert rows[0].to_pylist() == rows[1].to_pylist()
    assert run.report().exists()


@pytest.mark.usefixtures("coarse_loss_grid")
def test_out_of_time_the_closing_table_is_the_plain_fits(frame, cli):
    frame.assign(day=["2018-01-31", "2019-01-31"] * 750).to_csv("loans.csv", index=False)
    split = {"date": "day", "test_from": "2019-01-01"}
    out = cli(
        "run", saved(spec("pd_models", losses=LOSSES, split=split)), "--out", "run", "--workers", 0
    ).out
    later = frame[1::2]
    assert f"{(later['balance'] * later['severity']) @ later['bad']:,.0f}" in out


@pytest.mark.parametrize(
    ("changes", "said"),
    [
        ({"losses": {"exposure": "debt"}}, "losses.exposure cannot be negative"),
        ({"losses": {"lgd": 45}}, "not a percentage"),
        ({"losses": {"asset_correlation": "cars"}}, "asset_correlation"),
        ({"losses": {"studies": "t"}}, "unknown study 't'"),
        (
            {"losses": {}, "data": {"path": "loans.csv", "target": "bad", "weight": "balance"}},
            "data.weight",
        ),
    ],
)
def test_refusals(frame, refused, changes, said):
    assert said in refused("run", saved(spec("pd_models") | changes))
