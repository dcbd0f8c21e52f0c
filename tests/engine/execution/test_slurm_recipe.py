"""The manual's batch script for several nodes, with stand-ins that only print their arguments."""

import os
import re
import subprocess
from pathlib import Path

import pytest

MANUAL = (Path(__file__).parents[3] / "docs/clusters.md").read_text("utf-8")
[SCRIPT] = [block for block in MANUAL.split("```")[1::2] if "srun" in block]
STAND_INS = "".join(f'{name}() {{ echo {name} "$@"; }}\n' for name in ("ray", "srun", "creditsim"))
# Slurm sets each variable only if the job was given its option.
VARIABLES = {"--cpus-per-task": "SLURM_CPUS_PER_TASK", "--mem": "SLURM_MEM_PER_NODE"}
OF_EVERY_JOB = {"SLURM_NNODES": "4", "SLURMD_NODENAME": "slurms-name"}


def submitted(options):
    granted = {VARIABLES[option]: "1000" for option in options if option in VARIABLES}
    return subprocess.run(
        ["bash", "-c", STAND_INS + SCRIPT.removeprefix("sh")],
        env={"PATH": os.environ["PATH"], **OF_EVERY_JOB, **granted},
        capture_output=True,
        text=True,
    )


def test_its_own_options_give_ray_the_jobs_share():
    options = " ".join(re.findall(r"#SBATCH (.*)", SCRIPT)).split()
    assert submitted(options).stdout.count("--num-cpus 1000 --memory 600000000 ") == 2


def test_the_head_is_excluded_by_slurms_name_for_it_which_need_not_be_its_hostname():
    assert "--exclude slurms-name " in submitted(VARIABLES).stdout


@pytest.mark.parametrize("missing", VARIABLES)
def test_it_starts_nothing_without_an_option_and_names_that(missing):
    finished = submitted(VARIABLES.keys() - {missing})
    assert finished.stdout == ""
    assert missing in finished.stderr
