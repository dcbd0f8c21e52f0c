"""The first page of the report, and what the terminal shows of it."""

import shutil

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import creditsim
from creditsim.report import Figure, Table
from creditsim.report.grids import Grid
from creditsim.report.outline import outline
from creditsim.statistics import Estimate
from creditsim.wording import percent
from creditsim_tasks.pd_models.blocks.capital.verdicts import in_words
from creditsim_tasks.pd_models.blocks.scorecard.chapter import _with_short_labels
from creditsim_tasks.pd_models.report.answer import verdicts_of
from helpers import FIXTURES, dated_frame, loan_spec, run_here, saved

MODELS = ("sharp", "current", "twin", "blunt", "optimist")


def known_pds(**changes):
    """`current` and `twin` see equally much. `optimist` has a third of `sharp`'s true PDs."""
    rng = np.random.default_rng(3)
    parts = rng.normal(0, 0.8, (4, 12_000))
    true = special.expit(parts.sum(axis=0) - 2.5)
    shifts = rng.normal(size=(200, 1))

    def seeing(*seen):
        unseen = 0.8 * (4 - len(seen)) ** 0.5 * (shifts - shifts.mean()) / shifts.std()
        return special.expit(parts[list(seen)].sum(axis=0) - 2.5 + unseen).mean(axis=0)

    pds = [true, seeing(0, 1), seeing(2, 3), seeing(0), true / 3]
    frame = pd.DataFrame(dict(zip(MODELS, pds, strict=True)))
    return loan_spec(
        frame.assign(x=0, bad=rng.random(len(true)) < true),
        models={name: {"column": name} for name in MODELS},
        studies={"s": {"replicates": 10, "resampling": "folds"}},
        baseline="current",
        **changes,
    )


def answer_of(run):
    [table] = [block for block in run.task.answer(run) if isinstance(block, Table)]
    return pd.DataFrame(table.rows, columns=table.header).set_index("Model")


@pytest.mark.parametrize("blocks", [{}, {"capital": {}}])
def test_each_challenger_gets_the_verdict_that_is_true_of_it(blocks):
    run = run_here(known_pds(**blocks))
    answer = answer_of(run)
    verdicts = ["better", "baseline", "cannot tell", "worse", "better"]
    assert list(answer["Verdict"][list(MODELS)]) == verdicts
    assert answer["Calibration"]["optimist"].startswith("fails: 67% too low")
    assert answer["Calibration"]["sharp"].startswith("passes: mean within ")
    pairs = run.compare().to_pandas().set_index(["model_a", "model_b"])
    gain = pairs.loc["sharp", "current"]
    assert answer["Gain in AUC"]["sharp"] == "{difference:+.4f} ({low:+.4f} to {high:+.4f})".format(
        **gain
    )
    if blocks:
        savings = run.table("savings").to_pandas().set_index("model")["saving"]
        assert answer["Capital"]["sharp"].startswith(f"saves {savings['sharp']:.1%} (")
        assert answer["Capital"]["blunt"].startswith(f"needs {-savings['blunt']:.1%} more (")
        first_page = run.report().read_text().split('class="fresh"')[0]
        assert "PDs of these models fail calibration: optimist (67% too low" in first_page
    assert [one.name for one in run.task.answer(run) if isinstance(one, Figure)] == ["gain in auc"]


def test_the_verdict_allows_for_the_number_of_challengers():
    barely = Estimate(0.021, 0.01, np.inf)
    assert verdicts_of({"a": barely}) == {"a": "better"}
    assert set(verdicts_of({"a": barely, "b": Estimate(0.0, 0.01, np.inf)}).values()) == {
        "cannot tell"
    }


def test_a_loss_of_capital_is_not_called_a_saving():
    assert in_words(Estimate(-0.101, 0.01, np.inf)) == "needs 10.1% more (8.1 to 12.1)"
    assert in_words(Estimate(0.01, 0.01, np.inf)) == "saves 1.0% (-1.0 to 3.0)"
    assert percent(-0.0002) == "0.0%"


def test_out_of_time_the_one_fit_decides_the_verdict_on_calibration():
    spec = known_pds(split={"date": "year", "test_from": 2021})
    loans = pd.read_csv("loans.csv")
    loans.assign(year=2020 + loans.index % 2).to_csv("loans.csv", index=False)
    run = run_here(spec | {"studies": {"s": {"replicates": 3}}})
    words = answer_of(run)["Calibration"].str.partition(":")[0]
    assert list(words[["sharp", "optimist"]]) == ["passes", "fails"]
    assert set(run.table("calibration_verdicts")["loans"].to_pylist()) == {6_000}


def test_the_view_answer_is_the_first_pages_table():
    run = run_here(known_pds(capital={}))
    shown, view = answer_of(run), run.table("answer").to_pandas().set_index("model")
    assert list(view.index) == list(shown.index)
    for name in ("verdict", "calibration", "capital"):
        assert list(view[name].fillna("")) == list(shown[name.capitalize()].fillna(""))
    assert [f"{auc:.4f}" for auc in view["auc"]] == list(shown["AUC"])
    assert view["auc_gain"]["sharp"] == pytest.approx(view["auc"]["sharp"] - view["auc"]["current"])
    assert creditsim.open_run("run").table("answer").equals(run.table("answer"))


@pytest.mark.parametrize(
    ("changes", "first_tested", "said"),
    [
        ({}, "2018", "Each of 3 random splits tests 20% of the {}."),
        (
            {"studies": {"s": {"replicates": 5, "resampling": "folds"}}},
            "2018",
            "All {} are tested, in 5 random folds of 20%.",
        ),
        (
            {"split": {"date": "opened", "test_from": "2019-01-01"}},
            "2019",
            "fitted where opened is before 2019-01-01, and tested on {} from then on.",
        ),
        (
            {
                "split": {
                    "date": "opened",
                    "test_from": "2019-01-01",
                    "every": "quarter",
                    "horizon": 3,
                }
            },
            "2019",
            "from 2019Q1 to 2019Q3 is tested by a fit on what was known when it began, with a "
            "horizon of 3 months: {} in all.",
        ),
    ],
)
def test_the_first_page_says_what_a_default_is_and_which_loans_were_tested(
    changes, first_tested, said
):
    frame = dated_frame().drop(columns="borrower")
    tested = frame[frame["opened"] >= first_tested]
    spec = loan_spec(frame.assign(bad=frame["bad"].map({1: "lost", 0: "paid"})), **changes)
    spec["data"]["positive"] = "lost"
    run = run_here(spec)
    [table] = [block for block in run.task.answer(run) if isinstance(block, Table)]
    assert "A default is bad = lost." in table.caption
    assert said.format(f"{len(tested)} loans with {tested['bad'].sum()} defaults") in table.caption


def test_a_table_that_goes_on_in_a_second_still_tells_its_rows_apart():
    studies = {"sizes": {"replicates": 2, "rows": [4_000, 8_000, "all"]}}
    models = {f"{name}_as_in_production": {"column": name} for name in MODELS}
    run = run_here(known_pds() | {"studies": studies, "models": models, "baseline": None})
    grids = [part for part in outline(run) if isinstance(part, Grid)]
    assert any(grid.name.endswith("continued") and "Loans" in grid.header for grid in grids)
    for grid in grids:
        if grid.name.endswith("continued"):
            assert len({tuple(row[: grid.labels]) for row in grid.rows}) == len(grid.rows)


def test_the_terminal_shows_what_to_quote_and_names_the_way_to_the_rest(cli):
    ended = cli("run", saved(known_pds(capital={})), "--out", "run", "--workers", 0, "--no-report")
    assert ended.out.startswith("Better than current at ranking loans: ")
    assert len(ended.out.splitlines()) < 16
    brief, whole = cli("summary", "run"), cli("summary", "run", "--all")
    assert brief.out.startswith(ended.out)
    assert "summary run --all" in brief.err
    assert "Brier score" in whole.out
    assert not any(word in brief.out for word in ("Brier", "Monte Carlo", "capital_saving"))
    assert "capital_saving" not in whole.out
    assert "Monte Carlo error" in cli("summary", "run", "--monte-carlo").out
    run = creditsim.open_run("run")
    assert cli("summary", "run", "--format", "json").records == run.summary().to_pylist()
    assert run.table("summary").equals(run.summary())
    verdicts = [line.split()[:3] for line in cli("compare", "run").out.splitlines()]
    assert ["sharp", "current", "better"] in verdicts


def test_the_papers_table_of_welchs_tests_is_scipys():
    run = run_here(loan_spec(replicates=5, welch_test=True))
    [chapter] = [one for one in run.task.report(run) if one.title == "Discrimination"]
    [table] = [one for one in chapter.appendix if "Welch" in one.caption]
    [sample] = run.samples(["auc"])
    expected = stats.ttest_ind(*sample.values.values(), equal_var=False).pvalue
    assert table.rows[0][1] == f"{expected:.4f}"


def test_a_bins_edges_are_rounded_as_far_as_they_stay_apart():
    def shown(*labels):
        return [label for _, label in _with_short_labels([{"bin": one} for one in labels])]

    assert shown("under 30.956486", "30.956486 to under 44157.25", "44157.25 and over") == [
        "under 30.96",
        "30.96 to under 44157",
        "44157 and over",
    ]
    assert shown("1.000012 to under 1.000049", "v1.23456") == [
        "1.00001 to under 1.00005",
        "v1.23456",
    ]


@pytest.mark.parametrize(
    ("folder", "has_groups"),
    [("third_release/weighted_groups", True), ("earlier_runs/out_of_time", False)],
)
def test_loans_are_said_to_count_together_only_if_the_run_stored_their_groups(folder, has_groups):
    run = creditsim.open_run(shutil.copytree(FIXTURES / folder, "run"))
    [table] = (block for block in run.task.answer(run) if isinstance(block, Table))
    assert ("The loans of one borrower count together." in table.caption) == has_groups
