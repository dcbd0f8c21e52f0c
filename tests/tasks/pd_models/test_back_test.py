"""The back-test of given ratings, against plain group-bys and other libraries."""

import re
from pathlib import Path

import docx
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.metrics import roc_auc_score

import creditsim
from creditsim.report import Table
from creditsim_tasks import irb
from helpers import run_here, saved
from tapes import PDS, YEARLY, first_page, rows, tape, tape_spec


def whole_report(run):
    """Give the text of every sentence and table, without drawing a figure."""
    chapters = run.task.report(run)
    blocks = [*run.task.answer(run), *run.cautions()]
    blocks += [one for part in chapters for one in (*part.findings, *part.blocks, *part.appendix)]
    return " ".join(str(block) for block in blocks if isinstance(block, str | Table))


def fill_in_the_scale(path, pds):
    text = Path(path).read_text()
    for grade, pd_ in pds.items():
        text, found = re.subn(rf"(?m)^(    {grade}:) ", rf"\1 {pd_} ", text)
        assert found == 1
    Path(path).write_text(text)


@pytest.mark.figures
def test_a_tape_goes_from_init_to_word_and_every_count_is_a_group_by(cli, refused):
    book = tape()
    book.sample(frac=1, random_state=0).to_csv("tape.csv", index=False)
    assert cli("init", "tape.csv", "--target", "bad", "--incumbent", "rating").code == 0
    assert "give each grade its PD" in refused("run", "tape.yaml")
    fill_in_the_scale("tape.yaml", PDS)
    assert cli("run", "tape.yaml", "--no-report", "--workers", 0).code == 0
    assert cli("report", "runs/tape", "--format", "docx").code == 0
    word = docx.Document("runs/tape/report.docx")
    tables = {}
    for table in word.tables:
        header, *body = ([cell.text.replace(",", "") for cell in row.cells] for row in table.rows)
        tables.setdefault(
            tuple(header[:3]), pd.DataFrame(body, columns=header).set_index(header[0])
        )

    def counts(frame, by):
        found = frame.groupby(by).bad.agg(["size", "sum"])
        return found.astype(str).to_numpy().tolist()

    book["year"] = book.day.str[:4]
    before, latest = (book[book.year == year] for year in ("2020", "2021"))
    shown = ["Obligors", "Defaults"]
    by_grade = tables["Grade", *shown][shown].to_numpy().tolist()
    assert by_grade == counts(latest, "rating") + counts(latest, "year")
    assert tables["Period", *shown][shown].to_numpy().tolist() == counts(book, "year")
    assert tables["Model", "Grade", "Obligors"][shown].to_numpy().tolist() == counts(book, "rating")
    cells = tables["Period", "A", "B"].to_numpy().ravel().tolist()
    assert cells == [f"{bad} / {size}" for size, bad in counts(book, ["year", "rating"])]
    moved = before.merge(latest, on="obligor", how="left").fillna({"rating_y": "Gone"})
    matrix = pd.crosstab(moved.rating_x, moved.rating_y)
    assert (tables["From", "Obligors", "A"][matrix.columns].astype(int) == matrix).all(axis=None)
    text = " ".join(paragraph.text for paragraph in word.paragraphs)
    stayed = moved[moved.rating_y != "Gone"]
    down, up = (stayed.rating_y > stayed.rating_x).sum(), (stayed.rating_y < stayed.rating_x).sum()
    assert f"Of the {len(stayed):,} obligors rated in both 2020 and 2021" in text
    assert f"{down} were downgraded and {up} upgraded" in text
    assert "replicate" not in text


def test_the_tests_are_those_of_other_libraries():
    book = tape().assign(obligor=lambda frame: frame.index)
    run = run_here(tape_spec(book))
    book["pd"] = book.rating.map(PDS)
    grades = rows(run, "master_scale")
    beta = stats.beta(grades.defaults + 0.5, grades.obligors - grades.defaults + 0.5)
    assert grades.jeffreys_p.to_numpy() == pytest.approx(beta.cdf(grades.pd))
    history = rows(run, "back_test")
    years = [year for _, year in book.groupby("day")]
    assert history.auc.tolist() == pytest.approx([roc_auc_score(y.bad, y.pd) for y in years])
    delong = np.array([irb.delong_interval(year.bad, year.pd) for year in years])
    assert history[["auc_low", "auc_high"]].to_numpy() == pytest.approx(delong[:, 1:], abs=0.012)
    errors = (delong[:, 2] - delong[:, 0]) / 1.96
    z = (delong[1:, 0] - delong[0, 0]) / np.hypot(errors[1:], errors[0])
    assert history.auc_fall_p[1:].to_numpy() == pytest.approx(stats.norm.cdf(z), abs=0.02)
    shares = pd.crosstab(book.day, book.rating, normalize="index")
    assert history.herfindahl.to_numpy() == pytest.approx((shares**2).sum(axis=1).to_numpy())
    auc, gini = (run.summary(name).to_pylist()[0] for name in ("auc", "gini"))
    assert auc["mean"] == pytest.approx(history.auc.mean())
    assert gini["corrected_low"] == pytest.approx(2 * auc["corrected_low"] - 1)


def test_ratings_that_have_gone_stale_and_a_grade_that_is_too_kind_are_named():
    book = tape()
    latest = book.day == "2021-12-31"
    book.loc[latest, "bad"] = np.random.default_rng(1).permutation(book.bad[latest])
    text, _ = first_page(run_here(tape_spec(book)))
    assert "the PD is too low in grades A, B" in text
    assert "It has fallen significantly" in text


def test_copies_of_a_borrowers_loan_add_no_evidence():
    book = tape(2)
    once = rows(run_here(tape_spec(book), "once"), "back_test")
    often = rows(run_here(tape_spec(pd.concat([book] * 5)), "often"), "back_test")
    pd.testing.assert_frame_equal(once.drop(columns="rows"), often.drop(columns="rows"))


def test_two_ratings_are_compared_by_delongs_test():
    book = tape(1, 3000)
    book["vendor"] = book.rating.map(PDS) * np.random.default_rng(0).uniform(0.02, 4, len(book))
    models = {"current": {"column": "rating"}, "vendor": {"column": "vendor"}}
    run = run_here(tape_spec(book, models=models, split={}))
    [pair] = run.compare("auc").to_pylist()
    delong = irb.delong_test(book.bad, book.rating.map(PDS), book.vendor)
    assert (pair["difference"], pair["low"]) == pytest.approx(delong[:2], abs=2e-4)
    assert rows(run, "answer").set_index("model").verdict["vendor"] == "worse"


def test_a_year_without_defaults_gets_the_most_prudent_pds():
    """The values are those of Pluto and Tasche (2005), at a confidence of 90%."""
    book = pd.DataFrame({"rating": np.repeat(["A", "B", "C"], [100, 400, 300]), "bad": 0})
    scale = {"A": 0.00001, "B": 0.001, "C": 0.002}
    run = run_here(tape_spec(book, split={}, capital={"master_scale": scale}))
    text, (grades, _) = first_page(run)
    assert [row[1:3] for row in grades.rows] == [[n, "0"] for n in ("100", "400", "300", "800")]
    assert [grades.rows[at][-1] for at in (0, 2)] == ["0.86%", "1.89%"]
    assert grades.rows[0][-2] == "0.29%"
    # Jeffreys' test rejects the tiny PD of A, although nobody defaulted.
    assert rows(run, "master_scale").jeffreys_p[0] < 0.05
    assert "shows no PD to be too low" in text
    assert rows(run, "answer").calibration[0].startswith("cannot tell")
    assert not run.cautions()
    assert not re.search(r"\bnan\b", whole_report(run))


def test_without_a_target_it_gives_capital_and_losses_and_no_outcome(cli):
    book = tape(2).drop(columns="bad")
    rng = np.random.default_rng(0)
    book = book.assign(ead=rng.lognormal(10, 1, len(book)).round(), rho=0.15)
    book["sector"] = rng.choice(["x", "y"], len(book))
    spec = tape_spec(book, losses={"exposure": "ead", "asset_correlation": "rho"})
    spec |= {"segments": ["sector"], "capital": {"master_scale": PDS, "exposure": "ead"}}
    del spec["data"]["target"]
    run = run_here(spec)
    pds = book.rating.map(PDS)
    capital = (irb.capital_requirement(pds, 0.45) * book.ead).groupby(book.day).sum()
    assert rows(run, "capital").capital.tolist() == pytest.approx(capital.tolist())
    losses = rows(run, "book_losses").query("alpha == 0.999")
    expected = (0.45 * pds * book.ead).groupby(book.day).sum()
    assert losses.expected_loss.tolist() == pytest.approx(expected.tolist())
    parts = rows(run, "es_by_segment").groupby("period").contribution.sum()
    assert parts.tolist() == pytest.approx(losses.es.tolist(), rel=1e-3)
    of_outcomes = re.compile("default|jeffreys|vasicek|auc|realised")
    for view in run.views.names:
        table = rows(run, view)
        assert table[list(filter(of_outcomes.search, table.columns))].isna().all(axis=None), view
    metrics = rows(run, "metrics").dropna().metric
    assert not metrics.str.contains("brier|log_loss|auc|fpr|realised").any()
    assert "nothing here says whether the PDs are right" in whole_report(run)
    assert f"VaR is {losses['var'].iloc[-1]:,.0f}" in first_page(run)[0]
    assert not re.search(r"\bnan\b", whole_report(run))
    assert "AUC" not in cli("summary", "run").out


def test_segments_are_of_the_latest_period():
    book = tape(3, 2500)
    book["sector"] = np.random.default_rng(0).choice(["x", "y"], len(book))
    run = run_here(tape_spec(book, segments=["sector"]))
    found = rows(run, "segments").query("metric == 'auc'").set_index("level")
    for level, own in book[book.day == "2020-12-31"].groupby("sector"):
        assert tuple(found.loc[level, ["loans", "defaults"]]) == (len(own), own.bad.sum())
        delong = irb.delong_interval(own.bad, own.rating.map(PDS))
        assert tuple(found.loc[level, ["mean", "low", "high"]]) == pytest.approx(delong, abs=0.012)
    assert found.p_value.between(0.05, 1).all()


def test_another_year_leaves_the_earlier_ones_stored():
    book = tape()
    run_here(tape_spec(book[book.day < "2021"]))
    counts = creditsim.plan(tape_spec(book), "run", progress=False).to_pylist()[0]
    assert (counts["stored"], counts["to_run"]) == (3, 1)


def test_rows_outside_the_dates_unrated_or_in_default_are_left_out_and_counted():
    book = tape()
    book.loc[::50, "rating"] = None
    book.loc[1::50, "rating"] = "defaulted"
    split = YEARLY | {"test_from": "2019-01-01", "as_of": "2021-12-31"}
    run = run_here(tape_spec(book, split=split, capital={"master_scale": PDS | {"defaulted": 1}}))
    kept = book[book.day.between("2019", "2021") & book.rating.isin(PDS)]
    history = rows(run, "back_test")
    assert history.obligors.tolist() == kept.groupby("day").size().tolist()
    sizes = kept[kept.day > "2020"].rating.value_counts()
    assert history.ecb_herfindahl[1] == pytest.approx(irb.ecb_herfindahl_index(sizes))
    assert "have no value of rating, so every figure leaves them out" in " ".join(run.cautions())


def test_a_score_and_pds_without_a_master_scale():
    book = tape(2)
    book["pd"] = book.rating.map(PDS) * np.random.default_rng(0).uniform(0.5, 1.5, len(book))
    book["points"] = -np.log(book.pd)
    models = {"pd": {"column": "pd"}, "points": {"column": "points", "score": "higher_is_safer"}}
    spec = tape_spec(book, models=models)
    del spec["capital"]
    run = run_here(spec)
    history = rows(run, "back_test").set_index("model")
    assert history.auc["pd"].tolist() == pytest.approx(history.auc["points"].tolist(), abs=1e-4)
    assert history.pd["points"].isna().all()
    assert rows(run, "master_scale").obligors.sum() == len(book)
    assert "bands of PD" in whole_report(run)


def test_the_standard_and_poors_counts_come_back_from_their_tape(cli, shared):
    counts = pd.read_csv(shared / "data/sp_defaults.csv").set_index("year")
    pds = {"A": 0.0005, "BBB": 0.002, "BB": 0.01, "B": 0.05, "CCC": 0.2}
    cells = [
        (year, grade, row[f"{grade}obligors"], row[f"{grade}defaults"])
        for year, row in counts.iterrows()
        for grade in pds
    ]
    lines = [(year, grade, int(at < bad)) for year, grade, n, bad in cells for at in range(n)]
    pd.DataFrame(lines, columns=["year", "rating", "bad"]).to_csv("sp.csv", index=False)
    assert cli("init", "sp.csv", "--target", "bad", "--incumbent", "rating").code == 0
    fill_in_the_scale("sp.yaml", pds)
    found = rows(run_here("sp.yaml"), "master_scale")[["period", "grade", "obligors", "defaults"]]
    assert list(found.itertuples(index=False, name=None)) == cells


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"models": {"logit": {}}}, "every model must be a column"),
        ({"models": {"a": {"column": "rating", "calibrate": "sigmoid"}}}, "with no calibrate"),
        ({"studies": {"a": {"resampling": "none", "replicates": 5}}}, "remove replicates"),
        ({"studies": {"a": {"resampling": "none", "rows": [100]}}}, "remove rows"),
        ({"studies": {"a": {"resampling": "none"}, "b": {"replicates": 2}}}, "the only one"),
        ({"studies": {"a": {"replicates": 2}}}, "needs both date (a column) and test_from"),
        (
            {"studies": {"a": {"replicates": 2}}, "split": {}, "data": {"path": "tape.csv"}},
            "target",
        ),
        ({"split": {"date": "day"}}, "needs every too"),
        ({"split": {"date": "day", "every": 1}}, "year, quarter or month, since 'day' holds dates"),
        ({"split": YEARLY | {"test_from": "2030-01-01"}}, "no row lies between"),
        ({"explain": {}}, "does not offer this"),
        ({"capital": {"master_scale": PDS | {"D": 20}}}, "should be a fraction"),
        ({"capital": {"master_scale": PDS | {"D": "20%"}}}, "should be a fraction"),
        ({"capital": {"master_scale": PDS | {"D": 0.04}}}, "have the same PD"),
        ({"capital": {"master_scale": PDS | {"D": {"pd": 0.2, "up_to": 1}}}}, "either its PD"),
        ({"data": {"path": "tape.csv", "target": "bad", "positive": "D"}}, "has no value 'D'"),
    ],
)
def test_what_a_back_test_refuses(refused, changes, message):
    assert message in refused("run", saved(tape_spec(tape(2, 200), **changes)))


def test_obligors_that_repeat_without_a_group_are_warned_of():
    run = run_here(tape_spec(tape(2), split={}))
    assert "Set split.group: obligor" in run.cautions()[0]


@pytest.mark.parametrize(
    ("column", "flags", "expected"),
    [
        ("rating", [], {"current", "scorecard"}),
        ("rating", ["--back-test"], {"current"}),
        ("pd", [], {"current", "scorecard"}),
        ("points", ["--back-test"], {"current"}),
    ],
)
def test_init_adds_the_incumbent_to_a_book_with_features(cli, column, flags, expected):
    book = tape()
    noise = np.random.default_rng(0).normal(size=len(book))
    book = book.assign(pd=book.rating.map(PDS), debt=noise.round(2))
    book.assign(points=(600 - 50 * np.log(book.pd) + 9 * noise).round()).to_csv(
        "b.csv", index=False
    )
    assert cli("init", "b.csv", "--target", "bad", "--incumbent", column, *flags).code == 0
    models = creditsim.plan("b.yaml", progress=False)["model"].to_pylist()
    assert models[0] == "current"
    assert set(models) & {"current", "scorecard"} == expected
    assert ("higher_is_safer" in Path("b.yaml").read_text()) == (column == "points")


def test_init_refuses_an_incumbent_that_is_no_column(refused):
    tape(1).to_csv("b.csv", index=False)
    message = refused("init", "b.csv", "--target", "bad", "--incumbent", "ratng")
    assert "--incumbent" in message
    assert "rating" in message
