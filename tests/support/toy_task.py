"""A task with no loans and no classifier, found through an entry point as a user's own would be."""

import os
import signal
import time
import warnings
from pathlib import Path

import numpy as np
import psutil
import pyarrow as pa
from pydantic import Field
from threadpoolctl import threadpool_info

from creditsim.spec import Levels, Section, Spec, Study
from creditsim.task import Cell, Design, Model, Resampling, Result, Task
from helpers import is_alive

DEATHS = {
    "segfault": lambda: os.kill(os.getpid(), signal.SIGSEGV),
    "memory": lambda: np.ones(2**50),
    "hang": lambda: time.sleep(600),
}


class ToyModel(Section):
    shift: float = 0.0
    noise: float = 0.0
    seconds: float = 0.0
    fails_on: list[int] = Field(default_factory=list)
    fails_while: str | None = None
    waits_for: str | None = None
    warns: str | None = None
    probes: bool = False
    dies_on: list[int] = Field(default_factory=list)
    death: str = "segfault"
    breaks_on_node: str | None = None
    room: int | None = None
    """For so many workers; with more alive, memory runs out."""
    ballast: int = 0
    device: str = "cpu"
    needs: "ToyModel | None" = None


class ToyStudy(Study):
    size: Levels[int] = Field(default=[10])


class ToySpec(Spec):
    log: str | None = None
    overlap: float = 0.0
    models: dict[str, ToyModel]
    studies: dict[str, ToyStudy]


class Toy(Task):
    """Each unit is the mean of `size` normal numbers, plus the model's shift and noise."""

    spec_type = ToySpec
    version = 1
    main_metric = "mean"
    outputs = pa.schema(
        [(name, pa.string()) for name in ("home", "node", "gpus", "ray")]
        + [("ballast", pa.binary())]
    )

    def lower_is_better(self, metric):
        return False

    def design(self, spec):
        models = {label: _job(model) for label, model in spec.models.items()}
        cells = [
            Cell(label, levels, replicates, levels, models, Resampling("toy", spec.overlap))
            for label, study in spec.studies.items()
            for levels, replicates in study.combinations()
        ]
        return Design(cells, {"log": spec.log, "array": np.zeros(100_000)})

    def gpu_problem(self, settings):
        return os.environ.get("TOY_GPU_PROBLEM")

    def prepare(self, shared, draw):
        _log(shared, "prepare")
        size = draw.settings["size"]
        return shared, draw, np.random.default_rng(draw.seed("data", size)).standard_normal(size)

    def compute(self, prepared, settings):
        (shared, draw, values), model = prepared, ToyModel(**settings["model"])
        _log(shared, "compute")
        time.sleep(model.seconds)
        deadline = time.monotonic() + 120
        while model.waits_for and not Path(model.waits_for).exists():
            assert time.monotonic() < deadline
            time.sleep(0.05)
        if draw.replicate in model.fails_on or Path(model.fails_while or "/no/such").exists():
            raise RuntimeError("the toy broke")
        if model.breaks_on_node and model.breaks_on_node == os.environ.get("TOY_NODE"):
            raise OSError("no space left on device")
        if model.room and _living_workers(shared) > model.room:
            _log(shared, "death")
            raise MemoryError
        if draw.replicate in model.dies_on:
            _log(shared, "death")
            DEATHS[model.death]()
        if model.warns:
            warnings.warn(model.warns, stacklevel=1)
        noise = np.random.default_rng(draw.seed("noise", model.shift)).normal(0, model.noise)
        metrics = {"mean": values.mean() + model.shift + noise}
        if settings["is_needed"]:
            return Result({}, handover=metrics)
        if "handover" in settings:
            metrics["handed"] = settings["handover"]["mean"]
        if model.probes:
            import scipy.linalg  # noqa: F401  (a second BLAS, loaded after the worker started)

            metrics["threads"] = max(pool["num_threads"] for pool in threadpool_info())
            metrics["writeable"] = shared["array"].flags.writeable
        return Result(
            metrics,
            {
                "home": os.environ.get("HOME"),
                "ray": str(os.getppid()),
                "node": os.environ.get("TOY_NODE"),
                "gpus": os.environ.get("CUDA_VISIBLE_DEVICES") if "device" in settings else None,
                "ballast": np.random.default_rng(draw.replicate).bytes(model.ballast)
                if model.ballast
                else None,
            },
        )


def _job(model, is_needed=False):
    settings = {"model": model.model_dump(exclude={"needs", "device"}), "is_needed": is_needed}
    return Model(
        settings, needs=model.needs and _job(model.needs, is_needed=True), device=model.device
    )


def _living_workers(shared):
    pids = {int(line.split()[1]) for line in Path(shared["log"]).read_text().splitlines()}
    return sum(is_alive(process) for process in psutil.process_iter() if process.pid in pids)


def _log(shared, event):
    if shared["log"]:
        with Path(shared["log"]).open("a") as log:
            log.write(f"{event} {os.getpid()}\n")
