"""The HTML report."""

import base64
import re
from pathlib import Path
from xml.etree import ElementTree

import pytest
from scipy import stats

import creditsim
from helpers import folder_content, loan_frame, loan_spec, run_here, saved, toy_spec

HOSTILE = "<script>alert(1)</script> $x^$"


def embedded_figures(page):
    return [base64.b64decode(text) for text in re.findall(r'base64,([^"]+)"', page)]


@pytest.mark.figures
def test_a_full_report(cli):
    models = {
        HOSTILE: {"learner": "logit"},
        "_tree": {"learner": "cart", "tune": {"max_depth": [1, 2]}},
    }
    studies = {
        "main": {"replicates": 6},
        "../sizes": {"replicates": 3, "rows": [5, 300, "all"], "features": [2, "all"]},
        "balancing": {"replicates": 2, "balance": "weights"},
    }
    spec = saved(loan_spec(models=models, studies=studies, baseline="_tree"))
    outcome = cli("run", spec, "--workers", 0, "--out", "run")
    assert outcome.code == 0
    assert outcome.err.splitlines()[-1] == "Report: run/report.html"
    page, run = Path("run/report.html").read_text(), creditsim.open_run("run")

    [test] = run.compare(study="main").to_pylist()
    assert test["p_holm"] < 0.05
    assert "&lt;script&gt;alert(1)&lt;/script&gt; $x^$ leads" in page
    assert f"margin over _tree is {test['difference']:+.4f}" in page
    assert "which is significant" in page
    titles = " ".join(re.findall(r"<h2[^>]*>(.*)</h2>", page))
    assert re.fullmatch(
        "The answer Data Discrimination More loans .* More features .* Calibration Balancing "
        "Appendix",
        titles,
    )
    assert "<script" not in page
    assert not re.search(r'(src|href)="(?!data:|#)', page)
    assert not re.search(r"\bnan\b", re.sub(r"base64,[^\"]+", "", page))

    figures = embedded_figures(page)
    assert [path.read_bytes() for path in sorted(Path("run/figures").glob("*.svg"))] == figures
    assert len(list(Path("run/figures").glob("*.png"))) == len(figures) == 13
    for svg in figures:
        texts = set(ElementTree.fromstring(svg).itertext())
        assert HOSTILE in texts
        assert any(text.endswith("_tree") for text in texts)
        assert b"#0072b2" in svg

    run_here(loan_spec()).report()
    assert len(list(Path("run/figures").iterdir())) == 3 * 6


def test_a_partial_run_says_so_and_an_empty_one_shows_no_number(cli):
    broken = {"estimator": "sklearn.linear_model.LogisticRegression", "C": -1}
    run_here(loan_spec(models={"broken": broken, "logit": {}}, replicates=1, buckets={}))
    before = folder_content("run")
    assert cli("report", "run", "--out", "elsewhere").out == "elsewhere/report.html\n"
    assert folder_content("run") == before
    page = Path("elsewhere/report.html").read_text()
    assert "The run is incomplete: of 2 units, 1 failed" in page
    assert "InvalidParameterError" in page
    assert "leads" not in page
    empty = run_here(loan_spec(models={"broken": broken})).report().read_text()
    assert "No unit has been scored" in empty


def test_the_data_chapter_counts_what_is_missing_and_left_out():
    frame = loan_frame().assign(note="x")
    frame.loc[:9, "bad"] = None
    data = {"path": "loans.csv", "target": "bad", "drop": "note"}
    page = run_here(loan_spec(frame, 2, data=data, buckets={})).report().read_text()
    chapter = re.sub(r"(<[^>]+>|\s)+", " ", page.split(">Data</h2>")[1])
    assert f"has 590 loans, of which {frame['bad'].sum():.0f} defaulted" in chapter
    assert f"income {frame['income'][10:].isna().sum()} " in chapter
    assert "note (data.drop)" in chapter
    assert "no target: 10" in chapter


def test_a_finding_of_no_difference_says_what_could_be_missed():
    alike = {"a": {"noise": 1}, "b": {"noise": 1, "shift": 0.01}}
    run = run_here(toy_spec(20, models=alike))
    [size] = re.findall(r"would miss a true difference of ([\d.]+)", run.report().read_text())
    [test] = run.compare().to_pylist()
    error = test["difference"] / test["statistic"]
    power = stats.nct.sf(stats.t.ppf(0.975, 19), 19, float(size) / error)
    assert power == pytest.approx(0.8, abs=0.005)


def test_a_task_without_chapters_gets_the_plain_ranking():
    alike = {"a": {"noise": 1}, "b": {"noise": 1, "shift": 0.01}}
    assert "which is not significant" in run_here(toy_spec(models=alike)).report().read_text()
