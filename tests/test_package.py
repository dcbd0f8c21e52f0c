"""The wheel holds all that a run needs."""

import subprocess
import zipfile
from pathlib import Path

from hatchling.builders.wheel import WheelBuilder

from helpers import CLI, child_environment

ROOT = Path(__file__).parents[1]


def test_a_run_from_the_wheel_beside_a_users_own_tasks_module(tmp_path):
    [wheel] = WheelBuilder(str(ROOT)).build(directory="dist", versions=["standard"])
    site = tmp_path / "site"
    with zipfile.ZipFile(wheel) as archive:
        archive.extractall(site)
    for package in ("creditsim", "creditsim_tasks"):
        assert (site / package / "py.typed").is_file()
    kernels = {path.name for path in (ROOT / "tasks/creditsim_tasks/gpu").glob("*.cu")}
    assert {path.name for path in (site / "creditsim_tasks/gpu").glob("*.cu")} == kernels
    assert "common.cu" in kernels
    Path("tasks.py").write_text("raise SystemExit('the wrong tasks')")
    # Only the wheel's copy has this name, so the checkout cannot stand in for it.
    (site / "creditsim_experiments/elbe.yaml").rename(site / "creditsim_experiments/packed.yaml")
    finished = subprocess.run(
        [*CLI, "run", "packed", "--workers", "0", "--set", "studies.bootstrap.replicates=2"],
        env=child_environment(PYTHONPATH=str(site)),
        capture_output=True,
        text=True,
    )
    assert finished.returncode == 0, finished.stderr
    assert ">elbe</h1>" in Path("runs/elbe/report.html").read_text()
