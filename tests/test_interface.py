"""What a release has offered, every later one offers. A line of the record is never removed."""

import ast
import re
from importlib import import_module
from pathlib import Path

import pytest

import creditsim_tasks
import interface

RECORDED = set((interface.FIXTURES / "interface.txt").read_text().splitlines())


def widens(line, recorded):
    """Whether it is the recorded function with further arguments that may be left out."""
    new, old = (re.findall(r"[^(), ]+", text) for text in (line, recorded))
    if "*" in old:  # A new keyword-only argument may stand anywhere after the star.
        at = old.index("*")
        new[at:] = sorted(new[at:], key=lambda name: name not in old)
    return new[: len(old)] == old and all(name[-1] in "*=" for name in new[len(old) :])


@pytest.mark.usefixtures("coarse_loss_grid")
def test_nothing_public_is_lost_or_goes_unrecorded():
    current = set(interface.lines())
    lost = [old for old in RECORDED - current if not any(widens(new, old) for new in current)]
    assert not lost
    assert not current - RECORDED, "add these to tests/fixtures/interface.txt"


def test_an_argument_may_be_added_only_at_the_end_and_with_a_default():
    assert widens("f(a, b=, *, c=)", "f(a, b=)")
    assert widens("f(a=)", "f()")
    for changed in ("f(a, b=, c)", "f(a, c=, b=)", "f(a, b)", "f(a)", "g(a, b=, c=)"):
        assert not widens(changed, "f(a, b=)")


def test_tasks_import_only_the_engines_public_names():
    private = []
    for path in Path(creditsim_tasks.__file__).parent.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.module.partition(".")[0] == "creditsim":
                offered = import_module(node.module).__all__
                private += [(path.name, one.name) for one in node.names if one.name not in offered]
    assert not private
