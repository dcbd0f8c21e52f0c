"""A task that is given as a class: edits to it, and its folder without it."""

import subprocess
import sys
from pathlib import Path

import pytest

import creditsim
from creditsim.task import Task
from creditsim.task.software import code_of_task
from helpers import CLI, run_here, toy_spec

TASK = """
import numpy as np
from creditsim.spec import Spec, Study
from creditsim.task import Better, Cell, Design, Metric, Model, Result, Task

LEVELS = {"test": 0.05}

class SizeSpec(Spec):
    studies: dict[str, Study]

class Size(Task):
    spec_type = SizeSpec
    version = 1
    main_metric = "rejected"

    def design(self, spec):
        models = {"strict": Model({"factor": 1}), "lax": Model({"factor": 4})}
        count = spec.studies["main"].replicates
        return Design([Cell("main", {"n": n}, count, {"n": n}, models) for n in (1, 2)], None)

    def prepare(self, shared, draw):
        return np.random.default_rng(draw.seed("p")).random()

    def compute(self, prepared, settings):
        return Result({"rejected": prepared < settings["factor"] * LEVELS["test"]})

    def views(self, spec):
        return {"rates": "select model, avg(value) as rate from metrics group by all order by 1"}
"""
DECLARED = """
    def declared_metrics(self, spec):
        return {"rejected": Metric(Better.LOWER)}
"""


def defined(code=TASK):
    exec(code, scope := {"__name__": "__main__"})
    return scope


def spec(scope, replicates=100):
    return {"task": scope["Size"], "studies": {"main": {"replicates": replicates}}}


def test_an_edited_task_is_refused_and_each_way_out_works():
    run_here(spec(defined()))
    assert (
        run_here(spec(defined("\n# A comment.\n" + TASK + DECLARED), 200)).counts()["done"] == 800
    )
    edited = TASK.replace("0.05", "0.5")
    with pytest.raises(creditsim.InputError, match=r"Size .* edited.* --out.* version.* --mix"):
        run_here(spec(defined(edited), 300))
    assert creditsim.open_run("run").counts()["done"] == 800
    fresh = run_here(spec(defined(edited), 300), "fresh").table("rates")
    assert run_here(spec(defined(edited.replace("= 1", "= 2")), 300)).table("rates") == fresh
    mixed = run_here(spec(defined(), 400), "fresh", mix_versions=True)
    assert mixed.counts()["done"] == 1_600
    assert any("edited" in one for one in mixed.cautions())


def test_no_member_that_only_reads_the_results_counts_as_an_edit():
    # A task from before `batch_size` existed may use that name for something that decides results.
    deciding = {"version", "outputs", "design", "prepare", "compute", "compute_many", "batch_size"}
    members = {name for name in {*vars(Task), *Task.__annotations__} if not name.startswith("_")}

    def code_with(name):
        task = defined()["Size"]
        setattr(task, name, "edited")
        return code_of_task(task())

    unedited = code_of_task(defined()["Size"]())
    assert {name for name in members if code_with(name) != unedited} == deciding


def test_a_setting_that_is_changed_in_place_is_an_edit():
    scope = defined()
    run_here(spec(scope))
    scope["LEVELS"]["test"] = 0.5
    with pytest.raises(creditsim.InputError, match="edited"):
        run_here(spec(scope, 200))


def test_no_winner_is_named_without_a_direction_and_the_cell_is_named():
    page = run_here(spec(defined())).report().read_text()
    assert "No winner is named" in page
    assert "the first of 2 cells" in page
    assert "leads" not in page
    assert "strict leads" in run_here(spec(defined(TASK + DECLARED))).report().read_text()


def test_its_folder_gives_the_same_tables_without_it():
    ours = run_here(spec(defined(TASK + DECLARED)))
    theirs = creditsim.open_run("run")
    assert theirs.summary() == ours.summary()
    assert theirs.compare() == ours.compare()
    assert theirs.table("rates") == ours.table("rates")
    assert any("not installed" in one for one in theirs.cautions())
    assert theirs.report().exists()


def test_so_does_a_packaged_tasks(cli):
    run_here(toy_spec(overlap=0.3))
    arguments = ["summary", "run", "--format", "csv"]
    without = subprocess.run([*CLI, *arguments], capture_output=True, text=True, check=True)
    assert "toy is not installed" in without.stderr
    assert without.stdout == cli(*arguments).out


@pytest.mark.ray
def test_it_reaches_the_workers_from_a_script():
    launch = "import creditsim\ncreditsim.run({'task': Size, 'studies': %r}, 'far', workers=1)"
    Path("script.py").write_text(TASK + launch % spec(defined())["studies"])
    subprocess.run([sys.executable, "script.py"], check=True)
    assert creditsim.open_run("far").table("metrics") == run_here(spec(defined())).table("metrics")
