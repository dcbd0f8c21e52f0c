"""The manual's page on the spec has the schema's keys and defaults, and no others."""

import re
from pathlib import Path

import pytest
from pydantic_core import to_jsonable_python

from creditsim.spec.yaml_text import parse_yaml
from creditsim.task.finding import find_task
from creditsim_tasks.learners import LEARNERS
from interface import spec_keys

PAGE = (Path(__file__).parents[1] / "docs/spec.md").read_text()
SECTIONS = dict(re.findall(r"^## (.*)\n((?:(?!## ).*\n)*)", PAGE, re.MULTILINE))
DATA_OF = {
    "pd_models": "Loans",
    "joint_defaults": "Loans",
    "elbe": "Workouts",
    "elbe_forecast": "Workouts",
    "simulation": None,
}


def rows_in(section):
    """The first two cells of each row that starts with a name."""
    for names, value in re.findall(r"^\| (`.*?`) \|(.*?)\|", SECTIONS[section], re.MULTILINE):
        for name in re.findall(r"`(.*?)`", names):
            yield name, value.strip()


def as_yaml(text):
    return parse_yaml(text, "the page")[0]


@pytest.mark.parametrize("task", DATA_OF)
def test_keys_and_defaults(task):
    sections = ["Every task", task]
    sections += ["Reading a file", DATA_OF[task]] if DATA_OF[task] else []
    sections += ["Losses in money"] if DATA_OF[task] == "Loans" else []
    written = dict(row for section in sections for row in rows_in(section))
    fields = dict(spec_keys(find_task(task).spec_type))
    assert set(written) == set(fields)
    del written["name"]  # The schema requires it, and reading the spec supplies it.
    for key, text in written.items():
        if fields[key].is_required():
            assert text == "required", key
            continue
        default = to_jsonable_python(fields[key].get_default(call_default_factory=True))
        if default in (None, [], [None], {}):
            assert not text, key
        elif isinstance(default, dict):
            assert text.startswith("the "), key
        else:
            assert text.startswith("`"), key
            assert as_yaml(text.strip("`")) == default, key


def test_learners_and_their_settings():
    written = {
        name: as_yaml(f"{{{text.strip('`')}}}")
        for name, text in rows_in("Models")
        if re.match(r"`\w+: ", text)
    }
    assert written == {name: kind().model_dump(mode="json") for name, kind in LEARNERS.items()}
