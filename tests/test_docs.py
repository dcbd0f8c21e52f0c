"""The manual's examples run, and it names every key of every spec."""

import re
from pathlib import Path
from typing import get_args

import pytest

from creditsim.spec.schema import Section
from creditsim.task import find_task
from helpers import run_here

ROOT = Path(__file__).parents[1]
PAGES = {
    path.name: path.read_text() for path in [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]
}


def python_in(page):
    [code] = re.findall(r"```python\n(.*?)```", PAGES[page], re.DOTALL)
    return code


def keys_of(annotation):
    if isinstance(annotation, type) and issubclass(annotation, Section):
        for name, field in annotation.model_fields.items():
            yield field.alias or name
            yield from keys_of(field.annotation)
    for part in get_args(annotation):
        yield from keys_of(part)


@pytest.mark.parametrize("task", ["pd_models", "joint_defaults", "elbe", "elbe_forecast"])
def test_every_key_is_documented(task):
    words = set(
        re.findall(
            r"\w+", " ".join(re.findall(r"```.*?```|`[^`]+`", "\n".join(PAGES.values()), re.DOTALL))
        )
    )
    assert set(keys_of(find_task(task).spec_type)) <= words


def test_every_link_leads_somewhere():
    for page, text in PAGES.items():
        folder = ROOT if page == "README.md" else ROOT / "docs"
        for target, anchor in re.findall(r"\]\(([^)#]+)#?([^)]*)\)", text):
            assert (folder / target).exists(), (page, target)
            assert (
                not anchor
                or f"# {anchor.replace('-', ' ')}\n" in (folder / target).read_text().lower()
            )


@pytest.mark.parametrize(("page", "name"), [("capital.md", "k"), ("joint-defaults.md", "rho")])
def test_the_formulas_examples_run(page, name):
    exec(python_in(page), scope := {})
    assert name in scope


def test_the_example_task_gives_the_right_answer(tmp_path, monkeypatch):
    Path("clean_year.py").write_text(python_in("extending.md"))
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
