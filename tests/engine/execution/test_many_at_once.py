"""A task that computes many draws in one call, and a unit that is computed in pieces."""

import os
import warnings
from dataclasses import replace
from pathlib import Path

import pytest

import creditsim
from creditsim.spec import Spec
from creditsim.task import Cell, Design, GpuError, Model, Result, Task
from helpers import run_here


class ManySpec(Spec):
    model: dict
    device: str = "cpu"
    folder: str


class Many(Task):
    """Each unit gives its replicate, with the size of its batch and the process that it was in."""

    spec_type = ManySpec
    version = 1
    main_metric = "value"

    def design(self, spec):
        first = Model({"first": True}, device=spec.device) if "needs" in spec.model else None
        model = Model(spec.model, 1e-3, first, spec.device)
        cells = [Cell("main", {"size": n}, 4, {"size": n}, {"a": model}) for n in (10, 20)]
        return Design(cells, spec.folder)

    def prepare(self, shared, draw):
        return draw

    def compute(self, draw, settings):
        if "first" in settings:
            return Result({}, handover={"size": draw.settings["size"]})
        return Result({"value": draw.replicate + settings.get("handover", {}).get("size", 0)})

    def batch_size(self, settings):
        return 6

    def compute_many(self, shared, draws, settings):
        is_there = any(draw.replicate == 2 and draw.settings["size"] == 10 for draw in draws)
        fault = settings.get("fault") if is_there else None
        if fault == "raises":
            raise ValueError("a bad draw")
        if fault == "gpu" or (fault == "gpu once" and not Path(shared, "failed").exists()):
            Path(shared, "failed").write_text(str(os.getpid()))
            raise GpuError("an illegal memory access")
        if len(draws) > settings.get("room", 6):
            raise MemoryError
        seen = {"batch": len(draws), "process": os.getpid()}
        results = [
            replace(result, metrics=result.metrics and result.metrics | seen)
            for result in super().compute_many(shared, draws, settings)
        ]
        if "mixed" in settings and len(draws) == 6:
            results[:3] = (
                KeyError("its own"),
                Result({"value": "text"}),
                Result({}, warnings=["odd"]),
            )
        return results


def spec_with(device="cpu", **model):
    return {"task": Many, "model": model, "device": device, "folder": str(Path.cwd())}


def values(run, metric):
    query = f"select value from metrics where metric = '{metric}' order by size, replicate"
    return run.sql(query)[0].to_pylist()


def errors(run):
    return run.sql("select error from _records where error is not null order by 1")[0].to_pylist()


def test_a_batch_spans_cells_and_each_draw_gets_its_own_handover():
    run = run_here(spec_with(needs=True))
    assert values(run, "value") == [10, 11, 12, 13, 20, 21, 22, 23]
    assert values(run, "batch") == [6, 6, 6, 2] * 2


def test_a_batch_is_halved_until_it_fits():
    assert values(run_here(spec_with(room=3)), "batch") == [3, 3, 3, 2] * 2


def test_a_draw_that_spoils_the_call_fails_alone():
    run = run_here(spec_with(fault="raises"))
    assert errors(run) == ["ValueError: a bad draw"]
    assert values(run, "value") == [0, 1, 3, 0, 1, 2, 3]


def test_errors_and_warnings_stay_with_their_own_units():
    run = run_here(spec_with(mixed=True))
    stored = errors(run)
    assert stored[0] == "KeyError: 'its own'"
    assert "must be a number" in stored[1]
    assert run.table("warnings")["warning"].to_pylist() == ["odd"]


def test_without_workers_an_error_of_the_gpu_stops_the_run_and_fails_no_unit():
    with pytest.raises(creditsim.RunStopped, match=r"the GPU failed \(an illegal memory access\)"):
        run_here(spec_with(fault="gpu once"))
    assert run_here(spec_with(fault="gpu once")).counts()["done"] == 8


@pytest.mark.ray
@pytest.mark.parametrize(("fault", "failed"), [("gpu once", 0), ("gpu", 1)])
def test_an_error_of_the_gpu_restarts_its_worker(monkeypatch, fault, failed):
    monkeypatch.setenv("CREDITSIM_EMULATE_GPU", "1")
    run = creditsim.run(spec_with("cuda", fault=fault), "run", workers=2, progress=False)
    given_up = "the GPU failed (an illegal memory access); given up after 3 attempts"
    assert errors(run) == [given_up] * failed
    assert run.counts()["done"] == 8 - failed
    if not failed:
        # One worker had the GPU to itself, and the next one did all the units.
        [process] = set(values(run, "process"))
        assert process != int(Path("failed").read_text())


def test_a_task_that_computes_one_at_a_time_keeps_the_name_batch_size_for_itself():
    class Plain(Many):
        batch_size = 256
        compute_many = Task.compute_many

    assert values(run_here(spec_with() | {"task": Plain}), "value") == [0, 1, 2, 3] * 2


class Pieced(Many):
    """The first unit adds up the numbers of its three pieces, and the others repeat the sum."""

    def design(self, spec):
        model = Model({}, needs=Model({"first": True, **spec.model}, pieces=3))
        return Design([Cell("main", {"size": 1}, 2, {}, {"a": model})], spec.folder)

    def batch_size(self, settings):
        return 1

    def prepare(self, shared, draw):
        return shared

    def compute(self, folder, settings):
        if "first" not in settings:
            return Result({"value": settings["handover"]["sum"]})
        if "piece" in settings:
            Path(folder, f"piece{settings['piece']}").touch()
            if settings["piece"] == settings.get("bad"):
                raise ValueError("a bad piece")
            warnings.warn(f"piece {settings['piece']}", stacklevel=1)
            return Result({}, handover={"part": settings["piece"]})
        pieces = settings.get("pieces", [{"part": 100}])
        return Result({}, handover={"sum": sum(piece["part"] for piece in pieces)})


@pytest.mark.ray
@pytest.mark.parametrize(("bad", "total", "warned"), [(None, 3, 3), (1, 100, 0)])
def test_pieces_are_put_together_and_never_stored(bad, total, warned):
    spec = spec_with(bad=bad) | {"task": Pieced}
    run = creditsim.run(spec, "run", workers=2, progress=False)
    assert Path("piece1").exists()
    assert values(run, "value") == [total] * 2
    assert len(run.sql("from _records")) == run.counts()["done"] == 3
    assert run.sql("select sum(len(warnings)) from _records")[0][0].as_py() == warned
