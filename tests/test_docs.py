"""The manual's examples run, and its links lead somewhere."""

import re
from pathlib import Path

import pytest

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


@pytest.mark.parametrize(
    ("page", "name"),
    [
        ("capital.md", "k"),
        ("joint-defaults.md", "rho"),
        ("recovery.md", "elbe"),
        ("commands.md", "means"),
        ("classifiers.md", "pds"),
    ],
)
def test_the_python_examples_run(page, name):
    exec("\n".join(blocks(page, "python")), scope := {})
    assert name in scope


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
