"""The manual's examples run, and its links lead somewhere."""

import ast
import re
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import softmax

from creditsim.spec import SpecSource
from creditsim.task.finding import load_spec
from creditsim_tasks import irb, portfolio, recovery
from helpers import run_here

ROOT = Path(__file__).parents[1]
PAGES = {path.name: path.read_text() for path in [*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")]}


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", PAGES[page], re.DOTALL)


def test_every_public_formula_has_its_text_in_the_reference():
    for module in (irb, portfolio, recovery):
        assert f"::: {module.__name__}\n" in PAGES["api.md"]
        assert all(getattr(module, name).__doc__ for name in module.__all__)


@pytest.mark.parametrize(
    "text",
    [text for page in sorted(PAGES) for text in blocks(page, "yaml") if "task:" in text],
    ids=lambda text: text.split()[1],
)
def test_every_whole_spec_is_valid(text):
    Path("spec.yaml").write_text(text)
    spec = load_spec(SpecSource("spec.yaml"))[1]
    assert spec.studies or spec.replicates


def test_every_link_leads_somewhere():
    for page, text in PAGES.items():
        folder = ROOT if (ROOT / page).exists() else ROOT / "docs"
        for target, anchor in re.findall(r"\]\((?!https:)([^)#]+)#?([^)]*)\)", text):
            assert (folder / target).exists(), (page, target)
            if anchor:
                headings = re.findall(r"^#+ (.*)", (folder / target).read_text(), re.MULTILINE)
                slugs = [re.sub(r"[^\w -]", "", one.lower()).replace(" ", "-") for one in headings]
                assert anchor in slugs, (page, target)


def run_examples(page):
    """Run a page's Python, and give its variables and the values of its bare expressions."""
    scope, values = {}, []
    for statement in ast.parse("\n".join(blocks(page, "python"))).body:
        if isinstance(statement, ast.Expr):
            values.append(eval(ast.unparse(statement), scope))
        else:
            exec(ast.unparse(statement), scope)
    return scope, values


def default_rates_by_factor(pds, correlation):
    """Give the PDs at each point of a fine grid of the one factor, and the points' weights."""
    factor = np.linspace(-9, 9, 4001)[:, None]
    shifted = (stats.norm.ppf(pds) - correlation**0.5 * factor) / (1 - correlation) ** 0.5
    return stats.norm.cdf(shifted), softmax(-(factor[:, 0] ** 2) / 2)


def test_the_capital_example_gives_basels_risk_weights():
    _, (assets, p_values) = run_examples("capital.md")
    # Basel II, annex 5: residential mortgages with an LGD of 45%.
    assert assets == pytest.approx([56_400, 148_220], abs=10)
    assert p_values == pytest.approx(stats.beta.cdf([0.01, 0.05], [9.5, 11.5], [391.5, 109.5]))


def test_the_examples_of_joint_defaults_agree_with_scipy_and_with_enumeration():
    scope, (var, (least, most), moments, loss_var, parts) = run_examples("joint-defaults.md")
    law = stats.betabinom(6000, 2.44, 6.80)
    assert scope["p"] == pytest.approx(2.44 / 9.24)
    assert scope["rho"] == pytest.approx(1 / 10.24)
    assert var == law.ppf(0.99)
    assert least < 1_000_000 * var / 6000 < most <= 1_000_000
    assert moments.pd == pytest.approx(32 / 1350, rel=0.05)

    outcomes = np.array(list(product([1, 0], repeat=3)))
    losses = outcomes * np.array(scope["ead"]) * 0.45  # From the largest total to the smallest.
    rates, weights = default_rates_by_factor(scope["pd"], 0.15)
    chances = np.array([weights @ np.where(one, rates, 1 - rates).prod(1) for one in outcomes])
    in_tail = np.diff(np.minimum(chances.cumsum(), 0.001), prepend=0)
    assert loss_var == pytest.approx(losses[in_tail > 0][-1].sum(), rel=0.005)
    assert parts == pytest.approx(in_tail @ losses / 0.001, rel=0.005)


def test_the_recovery_example_gives_the_share_of_what_is_left():
    scope, (lgd,) = run_examples("recovery.md")
    assert scope["elbe"] == pytest.approx([10 / 50, 60 / 180])
    assert lgd == pytest.approx([0.3, 0.1 + 1 / 3])


def test_the_example_of_a_run_gives_tables_that_agree():
    scope, _ = run_examples("commands.md")
    means = {row["model"]: row["mean"] for row in scope["means"].to_pylist()}
    [test] = scope["tests"].to_pylist()
    assert set(means) == set(scope["first"]["model"].to_pylist()) == {"logit", "lasso"}
    assert all(0.6 < auc < 0.9 for auc in means.values())
    assert test["difference"] == pytest.approx(means[test["model_a"]] - means[test["model_b"]])


def test_the_example_classifier_finds_the_riskiest_level():
    scope, _ = run_examples("classifiers.md")
    by_home = pd.Series(scope["pds"]).groupby(scope["loans"]["home"].fillna("unknown")).mean()
    assert by_home.to_dict() == pytest.approx({"owns": 0, "rents": 0.75, "unknown": 0.5}, abs=0.05)


def test_the_example_simulation_shows_that_correlation_breaks_the_test():
    [text] = blocks("simulation.md", "python")
    assert blocks("README.md", "python") == [text]
    exec(text.replace("2000)", "300, workers=0)"), scope := {"__name__": "__main__"})
    query = "from performance where measure = 'rejection' and loans = 5000 order by rho"
    independent, correlated = scope["run"].sql(query)["value"].to_pylist()
    assert independent < 0.1 < 0.2 < correlated


def test_the_example_learner_beats_the_logit_on_a_bent_relation():
    Path("scorecard.py").write_text(blocks("extending.md", "python")[0])
    Path("scorecard.yaml").write_text(blocks("extending.md", "yaml")[0])
    [test] = run_here("scorecard.yaml").compare().to_pylist()
    assert test["model_a"] == "scorecard"
    assert test["replicates"] == 5


def test_the_example_task_gives_the_right_answer(tmp_path, monkeypatch):
    Path("clean_year.py").write_text(blocks("extending.md", "python")[1])
    Path("clean-0.dist-info").mkdir()
    Path("clean-0.dist-info/METADATA").write_text("Name: clean\nVersion: 0\n")
    Path("clean-0.dist-info/entry_points.txt").write_text(
        "[creditsim.tasks]\nclean_year = clean_year:CleanYear\n"
    )
    monkeypatch.syspath_prepend(tmp_path)
    spec = {
        "task": "clean_year",
        "pds": {"a": 0.01},
        "studies": {"s": {"runs": 2000, "obligors": 50}},
    }
    [row] = run_here(spec).summary().to_pylist()
    assert row["mean"] == pytest.approx(0.99**50, abs=3 * row["mc_error"])
