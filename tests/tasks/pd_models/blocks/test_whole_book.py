"""The whole book's losses: columns' own PDs, correlations by loan, and the parts of ES."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit, ndtri

import creditsim
from creditsim_tasks import portfolio
from creditsim_tasks.losses import held_loans
from helpers import run_here, saved

LOANS = 400
ALPHA = 0.99
LOSSES = {"exposure": "ead", "asset_correlation": "rho", "alpha": [0.9, ALPHA]}
OWN = {"own": {"column": "own"}}
LATER = {"date": "year", "test_from": 2022}
SCALE = {"A": {"up_to": 0.1, "pd": 0.05}, "B": {"up_to": 1, "pd": 0.25}}


@pytest.fixture
def book():
    """Build a synthetic book with a few very large loans."""
    rng = np.random.default_rng(0)
    risk = rng.normal(size=LOANS).round(3)
    own = expit(risk - 2).round(4)
    frame = pd.DataFrame(
        {
            "ref": [f"L{row}" for row in range(LOANS)],
            "year": 2020 + np.arange(LOANS) % 4,
            "risk": risk,
            "sector": rng.choice(["trade", "farms", "ships"], LOANS),
            "ead": rng.lognormal(10, 1.5, LOANS).round(),
            "own": own,
            "grade": np.where(own > 0.1, "B", "A"),
            "bad": (rng.random(LOANS) < own).astype(int),
        }
    )
    frame["rho"] = frame["sector"].map({"trade": 0.03, "farms": 0.12, "ships": 0.4})
    frame.to_csv("book.csv", index=False)
    return frame


def spec(task="pd_models", study=(), **others):
    obligors = {"obligors": 80} if task == "joint_defaults" else {}
    return {
        "task": task,
        "data": {"path": "book.csv", "target": "bad", "id": "ref"},
        "models": OWN,
        "studies": {"s": {"replicates": 2, **obligors, **dict(study)}},
        "losses": LOSSES,
        **others,
    }


def view(run, name, where="true"):
    return run.sql(f"from {name} where alpha = {ALPHA} and {where}").to_pandas()


def assert_is_of(found, loans, pds="own"):
    risk = portfolio.loss_risk(loans[pds], loans["ead"], 0.45, ALPHA, loans["rho"])
    assert (found["loans"], found["tested_share"]) == (len(loans), 1)
    assert found["expected_loss"] == pytest.approx(0.45 * loans[pds] @ loans["ead"])
    assert (found["var"], found["es"]) == pytest.approx((risk.var, risk.es), rel=1e-5)


@pytest.mark.parametrize(
    ("changes", "of_the_book"),
    [
        ({}, "year > 0"),
        ({"task": "joint_defaults"}, "year > 0"),
        ({"split": LATER}, "year >= 2022"),
        ({"split": LATER, "study": {"rows": 150}}, "year >= 2022"),
        ({"split": LATER | {"every": 1}}, "year == 2023"),
    ],
    ids=["partitions", "joint defaults", "out of time", "subsamples out of time", "walk"],
)
@pytest.mark.usefixtures("coarse_loss_grid")
def test_a_column_gives_every_loan_its_own_pd(book, changes, of_the_book):
    run = run_here(spec(**changes))
    last = "period = 2023" if "every" in changes.get("split", ()) else "true"
    [found] = view(run, "book_losses", last).to_dict("records")
    loans = book.query(of_the_book)
    assert_is_of(found, loans)
    by_loan = view(run, "es_by_loan", last).set_index("id").loc[loans["ref"]]
    assert by_loan["pd"].to_numpy() == pytest.approx(loans["own"])
    assert by_loan["contribution"].sum() == pytest.approx(found["es"])
    assert not [one for one in run.cautions() if "losses" in one]


@pytest.mark.usefixtures("coarse_loss_grid")
def test_ratings_count_every_loan_on_the_master_scale(book):
    run = run_here(spec(models={"rated": {"column": "grade"}}, capital={"master_scale": SCALE}))
    rated = book.assign(pd=book["grade"].map({"A": 0.05, "B": 0.25}))
    assert_is_of(view(run, "book_losses").iloc[0], rated, "pd")
    counts = run.sql("select obligors, defaults from master_scale order by grade").to_pandas()
    assert counts.values.tolist() == book.groupby("grade").bad.agg(["size", "sum"]).values.tolist()
    assert run.table("calibration_verdicts")["loans"].to_pylist() == [LOANS]


@pytest.mark.parametrize("split", [{}, LATER, LATER | {"every": 1}], ids=["all", "later", "walk"])
@pytest.mark.usefixtures("coarse_loss_grid")
def test_loans_without_a_pd_are_left_out_with_a_caution(book, split):
    book.assign(own=book["own"][40:]).to_csv("book.csv", index=False)
    run = run_here(spec(split=split))
    held = book.query("year >= 2022") if split else book
    left_out = held.loc[:39, "ead"]
    if "every" not in split:
        assert_is_of(view(run, "book_losses").iloc[0], held.loc[40:])
    said = f"{len(left_out)} of them, with {left_out.sum() / held['ead'].sum():.1%} of the"
    assert any(said in one for one in run.cautions())


@pytest.mark.usefixtures("coarse_loss_grid")
def test_gaps_among_the_earlier_loans_take_nothing_from_the_book(book):
    book.assign(own=book["own"].where(book["year"] > 2020)).to_csv("book.csv", index=False)
    run = run_here(spec(split=LATER))
    assert_is_of(view(run, "book_losses").iloc[0], book.query("year >= 2022"))
    assert not any("losses leave out" in one for one in run.cautions())


@pytest.mark.usefixtures("coarse_loss_grid")
def test_the_report_names_the_models_that_borrow_pds(book):
    models = {**OWN, "tuned": {"column": "own", "calibrate": "sigmoid"}}
    page = run_here(spec(models=models, capital={"master_scale": SCALE})).report().read_text()
    assert "Under own, the untested loans count too." in page
    assert "Under tuned, loans that no replicate tested" in page


@pytest.mark.usefixtures("coarse_loss_grid")
def test_a_calibrated_column_is_a_fitted_model(book):
    models = {"own": {"column": "own", "calibrate": "sigmoid"}}
    run = run_here(spec("joint_defaults", {"calibrated": [True, False]}, models=models))
    assert_is_of(view(run, "book_losses", "not calibrated").iloc[0], book)
    tested = run.sql("select distinct id from predictions where calibrated")["id"].to_pylist()
    assert view(run, "book_losses", "calibrated")["tested_share"][0] == len(tested) / LOANS
    assert set(view(run, "es_by_loan", "calibrated and has_own_pd")["id"]) == set(tested)


@pytest.mark.parametrize("task", ["pd_models", "joint_defaults"])
@pytest.mark.usefixtures("coarse_loss_grid")
def test_a_folder_without_the_columns_pds_says_how_to_correct_it(book, task):
    run_here(spec(task))
    manifest = json.loads(Path("run/manifest.json").read_text())
    manifest["tables"].remove("_given_pds")
    Path("run/manifest.json").write_text(json.dumps(manifest))
    for kept in Path("run/views").iterdir():
        kept.unlink()
    old = creditsim.open_run("run")
    assert view(old, "book_losses")["tested_share"][0] < 0.5
    assert any("under own" in one and "again corrects" in one for one in old.cautions())
    assert creditsim.plan(spec(task), "run", progress=False)["to_run"].to_pylist() == [0]
    again = run_here(spec(task))
    assert_is_of(view(again, "book_losses").iloc[0], book)
    assert not any("again corrects" in one for one in again.cautions())


@pytest.mark.parametrize("split", [{}, LATER | {"every": 1}], ids=["partitions", "walk"])
def test_naming_a_column_of_correlations_refits_nothing(book, split):
    given = spec(models={"logit": {}}, split=split)
    run_here(given | {"losses": None})
    assert creditsim.plan(given, "run", progress=False)["to_run"].to_pylist() == [0]


def test_a_column_of_equal_correlations_gives_the_figures_and_intervals_of_that_number(book):
    book.assign(rho=0.12).to_csv("book.csv", index=False)
    given = spec(study={"replicates": 12})
    metrics = ["loss_var_99", "loss_es_99"]
    by_column = run_here(given).summary(metrics).to_pandas()
    number = LOSSES | {"asset_correlation": "0.12"}
    by_number = run_here(given | {"losses": number}).summary(metrics).to_pandas()
    pd.testing.assert_frame_equal(by_column, by_number, rtol=1e-3)


@pytest.mark.parametrize("value", [None, -0.1, 0.995, 12])
def test_a_bad_correlation_is_refused_with_its_row(book, refused, value):
    book.loc[6, "rho"] = value
    book.to_csv("book.csv", index=False)
    said = refused("run", saved(spec()))
    assert "row 8" in said
    assert "losses.asset_correlation needs a fraction from 0 to 0.99 in every row" in said


@pytest.mark.parametrize(("name", "meant"), [("mortgages", "mortgage"), ("rhos", "rho")])
def test_a_misspelt_correlation_may_be_a_class_or_a_column(book, refused, name, meant):
    said = refused("run", saved(spec(losses={"asset_correlation": name})))
    assert f"unknown asset class or column {name!r}. Did you mean {meant!r}?" in said


def test_the_parts_of_es_are_those_of_a_simulation(book):
    run = run_here(spec(segments=["sector"]))
    rng = np.random.default_rng(1)
    years, worst = 60_000, 600
    rho, at_stake = book["rho"].to_numpy("f"), 0.45 * book["ead"].to_numpy()
    assets = np.sqrt(1 - rho) * rng.standard_normal((years, LOANS), "f")
    assets += np.sqrt(rho) * rng.standard_normal((years, 1), "f")
    defaults = assets < ndtri(book["own"].to_numpy("f"))
    in_tail = defaults[np.argsort(defaults @ at_stake.astype("f"))[-worst:]] * at_stake

    by_loan = view(run, "es_by_loan").sort_values("data_row")["contribution"].to_numpy()
    chance = by_loan / at_stake
    errors = at_stake * np.sqrt((chance * (1 - chance) + 1 / worst) / worst)
    assert np.abs((in_tail.mean(axis=0) - by_loan) / errors).max() < 4
    by_segment = view(run, "es_by_segment")
    assert len(by_segment) == 3
    for row in by_segment.itertuples():
        simulated = in_tail[:, book["sector"] == row.level].sum(axis=1)
        error = simulated.std() / np.sqrt(worst)
        assert row.contribution == pytest.approx(simulated.mean(), abs=4 * error)


@pytest.mark.parametrize("split", [{}, LATER], ids=["partitions", "out of time"])
@pytest.mark.usefixtures("coarse_loss_grid")
def test_the_parts_add_up_and_are_in_the_report(book, split, monkeypatch):
    monkeypatch.setattr(held_loans, "NAMED_LOANS", 30)
    run = run_here(spec(segments=["sector", "risk"], split=split))
    [whole] = view(run, "book_losses").to_dict("records")
    totals = [whole[name] for name in ("loans", "exposure", "expected_loss", "es")]
    sums = ["loans", "exposure", "expected_loss", "contribution"]
    by_loan, by_segment = view(run, "es_by_loan"), view(run, "es_by_segment")
    assert by_loan["rank"].isna().tolist() == [False] * 30 + [True]
    assert by_loan[sums].sum().tolist() == pytest.approx(totals)
    for _, levels in by_segment.groupby("segment"):
        assert levels[sums].sum().tolist() == pytest.approx(totals)
    counts = "select distinct segment, level, loans from {} order by all"
    assert run.sql(counts.format("es_by_segment")) == run.sql(counts.format("segments"))
    if not split:
        page = run.report().read_text()
        assert f">{by_loan['id'][0]}<" in page
        assert f"{by_segment['contribution'].max():,.0f}" in page
