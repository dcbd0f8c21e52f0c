"""Trying out this machine's GPU in a process of its own, which gives its memory back as it ends.

Before a local run puts models on a GPU, it runs this file as a script. That reads the task and the
models from standard input, and prints the task's first `gpu_problem` as JSON.
"""

import json
import os
import pickle
import subprocess
import sys
from collections.abc import Sequence

from creditsim.task.base import AnyTask, first_gpu_problem
from creditsim.task.design import Settings
from creditsim.task.software import in_a_parcel

_VISIBLE = "CUDA_VISIBLE_DEVICES"


def gpu_problem_here(task: AnyTask, models: Sequence[Settings], gpus: int = 1) -> str | None:
    """Give a problem only if each of the first `gpus` has one. Workers find out which do."""
    listed = os.environ.get(_VISIBLE)
    names = listed.split(",") if listed else [str(number) for number in range(gpus)]
    problems = []
    for name in names[:gpus]:
        if (problem := _problem_of(name, task, models)) is None:
            return None
        problems.append(problem)
    return problems[0]


def _problem_of(gpu: str, task: AnyTask, models: Sequence[Settings]) -> str | None:
    process = subprocess.run(
        [sys.executable, "-m", __name__],
        input=pickle.dumps((in_a_parcel(task), models)),
        capture_output=True,
        env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path), _VISIBLE: gpu},
        check=False,
    )
    if process.returncode:
        last_line = process.stderr.decode(errors="replace").strip().rpartition("\n")[2]
        return f"trying out the GPU crashed ({last_line or f'exit code {process.returncode}'})"
    problem: str | None = json.loads(process.stdout.splitlines()[-1])
    return problem


if __name__ == "__main__":
    parcel, asked = pickle.load(sys.stdin.buffer)
    print(f"\n{json.dumps(first_gpu_problem(parcel.install(), asked))}")
