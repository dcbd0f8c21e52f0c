"""Every public function and class explains itself in `help()`, with an example that runs."""

import doctest
import inspect
import re
from importlib import import_module
from pathlib import Path

import pytest

from helpers import FIXTURES

REFERENCE = (Path(__file__).parents[1] / "docs/api.md").read_text(encoding="utf-8")
PUBLIC = {
    f"{module.__name__}.{name}": thing
    for module in map(import_module, re.findall(r"^::: (.*)", REFERENCE, re.MULTILINE))
    for name in module.__all__
    if inspect.isfunction(thing := getattr(module, name)) or inspect.isclass(thing)
}
FUNCTIONS = [name for name, thing in PUBLIC.items() if inspect.isfunction(thing)]


def test_the_reference_has_every_public_module():
    lines = (FIXTURES / "interface.txt").read_text(encoding="utf-8")
    offered = set(re.findall(r"^python ([a-z_.]+)\.\w+\(", lines, re.MULTILINE))
    assert offered == {name.rpartition(".")[0] for name in PUBLIC}


@pytest.mark.parametrize("name", PUBLIC)
def test_its_example_runs(name):
    text = inspect.getdoc(PUBLIC[name])
    example = doctest.DocTestParser().get_doctest(text, {"__name__": "example"}, name, None, 0)
    failed, attempted = doctest.DocTestRunner().run(example)
    assert attempted
    assert not failed


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_function_describes_its_arguments_and_has_a_readable_signature(name):
    text = inspect.getdoc(PUBLIC[name])
    signature = inspect.signature(PUBLIC[name])
    headings = re.findall(r"^(\S.*?) : ", text.partition("Parameters\n")[2], re.MULTILINE)
    assert re.findall(r"\w+", " ".join(headings)) == list(signature.parameters)
    assert ("Returns\n" in text) == (signature.return_annotation not in (None, "None"))
    assert len(str(signature)) < max(300, 40 * len(signature.parameters))
