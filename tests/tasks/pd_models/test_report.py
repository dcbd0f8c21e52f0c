import base64
import re
from pathlib import Path
from xml.etree import ElementTree

import creditsim
from helpers import folder_content, loan_spec, run_here, saved, toy_spec

HOSTILE = "<script>alert(1)</script> $x^$"


def embedded_figures(page):
    return [base64.b64decode(text) for text in re.findall(r'base64,([^"]+)"', page)]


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
    assert (outcome.code, outcome.err.splitlines()[-1]) == (0, "Report: run/report.html")
    page, run = Path("run/report.html").read_text(), creditsim.open_run("run")

    [test] = run.compare(study="main").to_pylist()
    assert test["p_holm"] < 0.05
    assert "&lt;script&gt;alert(1)&lt;/script&gt; $x^$ leads" in page
    assert f"margin over _tree is {test['difference']:+.4f}" in page
    assert "which is significant" in page
    titles = " ".join(re.findall(r"<h2[^>]*>(.*)</h2>", page))
    assert re.fullmatch(
        "Findings Discrimination More loans .* More features .* Calibration Balancing Tuning "
        "Every cell Failures and warnings Provenance",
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
        assert {HOSTILE, "_tree"} <= texts
        assert b"#0072b2" in svg

    run_here(loan_spec()).report()
    assert len(list(Path("run/figures").iterdir())) == 2 * 6


def test_a_partial_run_says_so_and_an_empty_one_shows_no_number(cli):
    broken = {"estimator": "sklearn.linear_model.LogisticRegression", "C": -1}
    run_here(loan_spec(models={"broken": broken, "logit": {}}, replicates=1, buckets={}))
    before = folder_content("run")
    assert cli("report", "run", "--out", "elsewhere").out == "elsewhere/report.html\n"
    assert folder_content("run") == before
    page = Path("elsewhere/report.html").read_text()
    assert "This run is incomplete: 1 of its 2 units are done" in page
    assert "InvalidParameterError" in page
    assert "leads" not in page
    empty = run_here(loan_spec(models={"broken": broken})).report().read_text()
    assert "No unit has been scored" in empty


def test_a_task_without_chapters_gets_the_plain_ranking():
    alike = {"a": {"noise": 1}, "b": {"noise": 1, "shift": 0.01}}
    assert "which is not significant" in run_here(toy_spec(models=alike)).report().read_text()
