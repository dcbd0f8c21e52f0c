"""Capital from a run's stored PDs."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from creditsim_tasks import irb
from helpers import loan_spec, run_here, saved

MODELS = {name: {"column": name} for name in ("blunt", "sharp", "optimist")}
SCALES = {"blunt": [0.03, 0.08], "sharp": [0.01, 0.03, 0.08, 0.2], "optimist": [0.01, 0.03]}


@pytest.fixture(scope="module")
def frame():
    """Synthetic loans with their true PD, a calibrated but blunter one, and one far too low."""
    rng = np.random.default_rng(0)
    blunt = rng.beta(3, 45, 20_000)
    sharp = (blunt * rng.gamma(1.5, 1 / 1.5, 20_000)).clip(max=0.9)
    columns = {"blunt": blunt, "sharp": sharp, "optimist": blunt / 3, "x": rng.random(20_000)}
    amounts = {"balance": rng.lognormal(8, 1, 20_000), "loss": rng.uniform(0.1, 0.8, 20_000)}
    return pd.DataFrame({**columns, **amounts, "bad": rng.random(20_000) < sharp})


def study(frame, **capital):
    return loan_spec(frame, models=MODELS, test_size=0.5, capital=capital)


def plain_k(loans, model, cut_offs, at="pd", **options):
    grade = pd.cut(loans[model].astype("f"), np.array([-1, *cut_offs, 1], dtype="f"))
    pds = loans[model if at == "pd" else "bad"].groupby(grade, observed=True).transform("mean")
    return np.average(
        irb.capital_requirement(pds, loans["loss"], **options), weights=loans["balance"]
    )


@pytest.mark.parametrize("floors", [False, True])
def test_capital_matches_a_plain_script(frame, floors):
    settings = {"lgd": "loss", "exposure": "balance", "asset_class": ["revolving", "corporate"]}
    run = run_here(study(frame, scale=SCALES, floors=floors, **settings))
    rows = run.sql("from predictions where model = 'sharp' and replicate = 1")["data_row"]
    loans = frame.iloc[rows.to_numpy() - 1]
    for row in run.sql("from capital where model = 'sharp' and replicate = 1").to_pylist():
        options = {"asset_class": row["asset_class"], "floors": floors}
        k, base = (plain_k(loans, m, SCALES[m], **options) for m in ("sharp", "blunt"))
        seen, base_seen = (
            plain_k(loans, m, SCALES[m], "bad", **options) for m in ("sharp", "blunt")
        )
        on_theirs = plain_k(loans, "sharp", SCALES["blunt"], **options)
        expected = {
            "grades": 5,
            "k": k,
            "saving": 1 - k / base,
            "saving_observed": 1 - seen / base_seen,
            "saving_from_distribution": 1 - on_theirs / base,
            "saving_from_grades": (on_theirs - k) / base,
        }
        assert {name: row[name] for name in expected} == pytest.approx(expected, rel=1e-5)
    grades = run.sql("from grades where model = 'sharp' and replicate = 1").to_pandas()
    assert np.average(grades["k_revolving"], weights=grades["exposure"]) == pytest.approx(
        k, rel=1e-5
    )
    assert list(grades["jeffreys_p"]) == list(
        irb.jeffreys_test(grades["loans"], grades["defaults"], grades["mean_pd"])
    )
    [tests] = run.sql("from validation where model = 'sharp' and replicate = 1").to_pylist()
    delong = irb.delong_test(loans["bad"], loans["sharp"].astype("f"), loans["blunt"].astype("f"))
    assert tests["auc_gain"] == pytest.approx(delong.difference)
    end = run.sql("from capital_curve where model = 'sharp' and pd_group = 50")[
        "saving"
    ].to_pylist()[1]
    means = run.summary("capital_saving_revolving").to_pandas().set_index("model")["mean"]
    assert end == pytest.approx(means["sharp"])
    ends = run.sql("from capital_curve where model = 'sharp' and pd_group = 50")
    observed = run.summary("capital_saving_observed_revolving").to_pandas().set_index("model")
    assert ends["saving_observed"][1].as_py() == pytest.approx(observed.loc["sharp", "mean"])


def test_understating_pd_saves_on_paper_only_and_fails_a_given_scale(frame):
    run = run_here(study(frame, scale=SCALES, asset_class="mortgage"))
    for row in run.sql("from capital where model = 'optimist'").to_pylist():
        assert row["saving"] > 0.3
        assert abs(row["saving_observed"]) < 0.03
        assert row["passes"] is False
        assert row["holds_out"] is None
    assert any(
        "scale given fails its tests for optimist in 3 of 3" in line for line in run.cautions()
    )


def test_the_pooled_saving_leads_and_an_unsupported_claim_is_named(frame, cli):
    outcome = cli("run", saved(study(frame, scale=SCALES)), "--workers", 0, "--no-report")
    assert "saves -" not in outcome.out
    last = cli("summary", "runs/loans").out.split("\n\n")[-1]
    assert last.startswith("Capital saved against blunt for other retail, pooled")
    header, *rows = last.splitlines()[-4:]
    assert header.split()[-1] == "Claimed"
    claims = {row.split()[0]: float(row.split()[-1].rstrip("%")) for row in rows}
    assert next(iter(claims)) == "sharp"
    assert max(claims, key=claims.get) == "optimist"
    [warning] = [line for line in outcome.err.splitlines() if "overstates the saving" in line]
    assert re.search(r"the PDs of optimist ask for \d+% less\. .* saving of optimist", warning)
    assert "sharp" not in warning
    assert "blunt" not in warning


def test_a_baseline_that_asks_for_too_much_capital_is_the_one_named():
    rng = np.random.default_rng(0)
    right = rng.uniform(0.001, 0.02, 30_000)
    book = pd.DataFrame({"high": 3 * right, "right": right, "x": 0})
    models = {name: {"column": name} for name in ("high", "right")}
    book["bad"] = rng.random(len(book)) < right
    capital = {"scale": [1], "asset_class": "mortgage"}
    run = run_here(loan_spec(book, 10, models=models, capital=capital))
    [said] = [line for line in run.cautions() if "overstates the saving of right" in line]
    [excess] = re.findall(r"the PDs of high ask for (\d+)% more\. So", said)
    k = irb.capital_requirement([3 * right.mean(), book["bad"].mean()], 0.45, "mortgage")
    assert int(excess) / 100 == pytest.approx(k[0] / k[1] - 1, abs=0.02)


def test_the_saving_that_noise_shows_is_put_down_to_chance():
    """Every loan has the same risk, so grades can save nothing."""
    rng = np.random.default_rng(0)
    noise = pd.DataFrame({"flat": 0.05, "noise": rng.uniform(0, 0.1, 60_000), "x": 0})
    scale = {"flat": [1], "noise": [n / 100 for n in range(1, 10)]}
    spec = loan_spec(
        noise.assign(bad=rng.random(60_000) < 0.05),
        models={name: {"column": name} for name in scale},
        studies={"s": {"replicates": 150, "rows": 6_000}},
        capital={"scale": scale},
    )
    run = run_here(spec)
    means = (
        "select avg(saving_observed), avg(saving_from_chance) from capital where model = 'noise'"
    )
    seen, chance = run.sql(means).to_pylist()[0].values()
    assert seen > 0.005
    assert seen / 1.5 < chance < 1.5 * seen


def test_with_no_passing_scale_no_saving_is_claimed(frame, cli):
    run = run_here(study(frame))
    savings = run.summary("capital_saving_other_retail").to_pandas().set_index("model")
    assert dict(savings["replicates"]) == {"sharp": 3, "blunt": 3, "optimist": 0}
    assert savings.loc["sharp", "mean"] > 0.03
    assert "No merged scale passes for optimist in 3 of 3 replicates" in cli("summary", "run").err
    again = cli("run", "run/spec.yaml", "--out", "run", "--no-report", "--format", "json")
    assert list(dict.fromkeys(row["metric"] for row in again.records)) == [
        "auc",
        "capital_saving_pooled_other_retail",
        "capital_saving_observed_other_retail",
        "capital_saving_other_retail",
    ]
    pooled = run.table("savings").to_pandas().set_index("model")
    page = run.report().read_text()
    assert f"other retail, sharp saves {pooled.loc['sharp', 'saving']:.1%}" in page
    assert f"it claims to save {savings.loc['sharp', 'mean']:.1%}" in page
    assert len(list(Path("run/figures").glob("*.svg"))) == 6 + 8
    against = run_here(study(frame, baseline="optimist"))
    assert against.table("capital")["saving"].null_count == 9
    page = against.report().read_text()
    assert "sharp saves" in page
    assert "against optimist, at observed default rates" in page
    assert "it claims" not in page


def test_a_scale_chosen_on_one_half_often_fails_on_the_other(frame):
    spec = {**study(frame, tolerance=0.01), "studies": {"s": {"replicates": 10}}}
    shares = "select avg(passes::int), avg(holds_out::int) from capital where model = 'sharp'"
    passes, holds = run_here(spec).sql(shares).to_pylist()[0].values()
    assert holds < 0.7 < passes
    assert run_here(spec, overrides={"capital.cut_offs": [0.05]}).sql(shares)[1][0].as_py() > holds


def test_the_fifty_groups_share_tied_loans(frame):
    tied = frame.sort_values("bad").assign(blunt=0.06)
    groups = run_here(study(tied)).table("pd_groups").to_pandas().set_index("model")
    assert list(groups.loc["blunt", "default_rate"]) == pytest.approx(
        [frame["bad"].mean()] * 50, abs=1e-4
    )
    assert groups.loc["sharp", "mean_pd"].is_monotonic_increasing


def test_changing_the_block_refits_nothing(frame):
    spec = loan_spec(frame.head(2000), models={"logit": {}, "cart": {}})
    assert "capital" not in run_here(spec).views.names
    blocks = [{}, {"exposure": "balance", "lgd": "loss"}, {"scale": [0.05], "lgd": 0.2}]
    ks = {run_here({**spec, "capital": block}).table("capital")["k"][0].as_py() for block in blocks}
    assert len(ks) == 3
    assert len(pd.read_parquet("run/results")) == 6


@pytest.mark.parametrize(
    ("block", "expected"),
    [
        ({"lgd": 45}, "capital.lgd: should be a fraction"),
        ({"lgd": "balance"}, "not a percentage"),
        ({"exposure": "balnce"}, "Did you mean 'balance'?"),
        ({"scale": [1, 2, 3]}, "not a percentage: write 0.02 for 2%"),
        ({"scale": {"sharp": [1, 2, 3]}}, "not a percentage"),
        ({"scale": {"shrap": [0.1]}}, "Did you mean 'sharp'?"),
        ({"scale": "marge"}, "'merge'"),
        ({"baseline": "lasso"}, "unknown model 'lasso'"),
        ({"asset_class": "cars"}, "'mortgage'"),
    ],
)
def test_bad_settings(frame, refused, block, expected):
    assert expected in refused("run", saved(study(frame.head(500), **block)))
