"""The public interface as lines of text. Run it to print them."""

import contextlib
import importlib
import inspect
import tempfile
from enum import Enum
from typing import get_args, get_origin

import typer

import creditsim
from creditsim.cli import application
from creditsim.spec import Section
from creditsim_tasks.learners import LEARNERS
from helpers import FIXTURES
from panels import SCALE, panel_frame, walk_spec
from tapes import tape, tape_spec

MODULES = [
    "creditsim",
    "creditsim.cli",
    "creditsim.report",
    "creditsim.spec",
    "creditsim.statistics",
    "creditsim.tables",
    "creditsim.task",
    "creditsim.wording",
    "creditsim_tasks.estimators",
    "creditsim_tasks.irb",
    "creditsim_tasks.portfolio",
    "creditsim_tasks.recovery",
]


def spec_keys(section, prefix=""):
    """Each dotted key that holds a value, and not further keys, with its field."""
    for name, field in section.model_fields.items():
        key, parts = prefix + (field.alias or name), get_args(field.annotation)
        inner = [kind for kind in (field.annotation, *parts) if _is_section(kind)]
        if get_origin(field.annotation) is dict and inner and parts[0] is str:
            yield from spec_keys(inner[0], f"{key}.LABEL.")
        elif inner and get_origin(field.annotation) is not dict:
            yield from spec_keys(inner[0], f"{key}.")
        else:
            yield key, field


def lines():
    folders = [*FIXTURES.glob("format_1/*"), *FIXTURES.glob("second_release/*")]
    runs = map(creditsim.open_run, folders)
    learners = (
        f"learner {name}: {setting}"
        for name, kind in LEARNERS.items()
        for setting in kind.model_fields
    )
    of_tasks = [*map(_of_a_task, runs), _of_a_simulation(), _of_a_walk(), _of_a_back_test()]
    return sorted(
        set().union(_python(), _commands(), learners, _defaults_outside_keys(), *of_tasks)
    )


def _of_a_simulation():
    with tempfile.TemporaryDirectory() as folder:
        options = {"replicates": 2, "out": folder, "workers": 0, "progress": False}
        yield from _of_a_task(creditsim.simulate(lambda rng: rng.random(), [float], **options))


def _of_a_walk():
    spec = walk_spec(panel_frame(300), replicates=2, capital={"master_scale": SCALE})
    with tempfile.TemporaryDirectory() as folder:
        yield from _of_a_task(creditsim.run(spec, folder, workers=0, progress=False))


def _of_a_back_test():
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        spec = tape_spec(tape(2, 100), models={label: {"column": "rating"} for label in "ab"})
        yield from _of_a_task(creditsim.run(spec, "run", workers=0, progress=False))


def _defaults_outside_keys():
    """Were one to change, the units stored under the old default would stand for the new."""
    for name, kind in LEARNERS.items():
        learner = kind(**kind.entry_from_key({}))
        for setting in learner.settings().keys() - learner.key_settings().keys():
            yield f"default {name}: {setting} = {learner.settings()[setting]}"


def _is_section(kind):
    return inspect.isclass(kind) and issubclass(kind, Section)


def _python():
    for module in map(importlib.import_module, MODULES):
        for name in module.__all__:
            value, path = getattr(module, name), f"python {module.__name__}.{name}"
            yield path + _arguments(value)
            for member in vars(value) if inspect.isclass(value) else ():
                if not member.startswith(("_", "model_")):
                    yield f"{path}.{member}{_arguments(getattr(value, member))}"


def _arguments(value):
    """Their names and order, with `=` where one may be left out."""
    is_plain_class = inspect.isclass(value) and not issubclass(
        value, Section | Exception | Enum | str
    )
    if not (inspect.isfunction(value) or inspect.ismethod(value) or is_plain_class):
        return ""
    names = []
    for name, one in inspect.signature(value).parameters.items():
        if one.kind is one.KEYWORD_ONLY and "*" not in names:
            names.append("*")
        names.append(name if one.default is one.empty else f"{name}=")
    return f"({', '.join(names)})"


def _commands():
    for name, command in typer.main.get_command(application()).commands.items():
        flags = (flag for one in command.params for flag in one.opts + one.secondary_opts)
        yield f"command {name}"
        yield from (f"command {name} {flag}" for flag in flags if flag.startswith("-"))


def _of_a_task(run):
    task = run.spec.task
    yield from (f"key {task}: {key}" for key, _ in spec_keys(run.task.spec_type))
    for row in run.views.columns().to_pylist():
        yield f"view {task}: {row['view']}.{row['column']}"
    if task == "pd_models":
        for method in (run.summary, run.compare, run.status, run.failures):
            yield from (f"table {method.__name__}: {name}" for name in method().column_names)


if __name__ == "__main__":
    print(*lines(), sep="\n")
