"""The shipped example gives the same numbers wherever it runs."""

import sys
from pathlib import Path

import pytest
from nbclient import NotebookClient
from nbformat.v4 import new_code_cell, new_notebook

import creditsim
from helpers import finish, start, wait_until
from loopback_cluster import loopback_cluster

EXAMPLE = (Path(__file__).parents[3] / "examples/model_risk.py").read_text()
LAUNCH = 'replicates=20, out="runs/model_risk")\nprint(run.report())'


def example(out, replicates=2, **options):
    assert LAUNCH in EXAMPLE
    return EXAMPLE.replace(LAUNCH, f"{replicates=}, {out=}, **{options})")


def script(text, name="example.py"):
    Path(name).write_text(text)
    return start(name, command=[sys.executable])


def metrics(out):
    return creditsim.open_run(out).sql("from metrics where replicate < 2")


@pytest.fixture(scope="module")
def expected(tmp_path_factory):
    out = str(tmp_path_factory.mktemp("example") / "run")
    exec(example(out, workers=0, progress=False), {"__name__": "__main__"})
    return metrics(out)


def test_the_logit_is_nearest_the_truth_only_where_risk_is_linear(expected):
    errors = expected.to_pandas().query("default_rate == 0.1")
    means = errors.pivot_table("value", "model", "nonlinearity")
    assert means[0].idxmin() == "logit"
    assert means[1].idxmin() in ("boosting", "forest")
    assert len(EXAMPLE.splitlines()) < 40


@pytest.mark.ray
def test_from_a_script_whose_driver_is_killed(expected):
    driver = script(example("run", replicates=1_000, workers=1))
    wait_until(lambda: any(Path("run/results").glob("*.parquet")), 150)
    assert creditsim.open_run("run").state().name == "live"
    driver.kill()
    driver.wait()
    assert creditsim.open_run("run").state().name == "dead"
    assert " 0 stored" not in finish(script(example("run", workers=1)))
    assert creditsim.open_run("run").state().name == "finished"
    assert metrics("run") == expected


@pytest.mark.ray
def test_from_a_notebooks_kernel(expected, monkeypatch, tmp_path):
    for folder in ("IPYTHONDIR", "JUPYTER_RUNTIME_DIR"):
        monkeypatch.setenv(folder, str(tmp_path / folder))
    cells = [new_code_cell(part) for part in example("run", workers=1).split("\n\n\n")]
    NotebookClient(new_notebook(cells=cells), timeout=180).execute()
    assert metrics("run") == expected


@pytest.mark.ray
def test_on_a_node_that_cannot_see_its_files(expected):
    with loopback_cluster() as cluster:
        cluster.add_node(num_cpus=1)
        definitions, _, launch = example("run", address=cluster.address).partition("methods = ")
        Path("private").mkdir()
        Path("private/models.py").write_text(definitions)
        vanish = "import shutil\nfrom models import *\nshutil.rmtree('private')\n"
        finish(script(f"{vanish}methods = {launch}", "private/example.py"))
    assert metrics("run") == expected
