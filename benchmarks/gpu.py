"""Time a GPU against the libraries on the same GPU, and against this machine's cores.

`fits` times each learner's kernels on many partitions of a file, with their bins and their PDs.
`large` times boosting on a synthetic book of 1,000,000 × 50. `study` and `paper` time whole runs:
six models with capital, and the experiment `alonso_carbo`.
"""

import argparse
import json
import tempfile
import time
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

import creditsim
from creditsim.statistics import mean_of
from creditsim.task import Draw, emulated_gpus
from creditsim_tasks.arrays import Floats
from creditsim_tasks.data.loans import Loans
from creditsim_tasks.data.source import LoanSource
from creditsim_tasks.fitting.metrics import auc
from creditsim_tasks.fitting.partition import Partition
from creditsim_tasks.fitting.schemes import draw_partition
from creditsim_tasks.gpu.batches import answers
from creditsim_tasks.gpu.device import Gpu
from creditsim_tasks.gpu.fitting import gpu_problem, open_device
from creditsim_tasks.learners import LEARNERS, Learner
from creditsim_tasks.learners.fits import Fit, fit_in_turn
from creditsim_tasks.matrices import Selection
from harness import creditsim_run, measure, print_ratio
from pd_race import FIXED, is_within_tolerance, with_backend

_KERNELS = with_backend(FIXED, "kernel")
_AGAINST_A_CORE = 32
_AGAINST_THE_LIBRARY = 15
_AGAINST_ALL_CORES = 2.5
_BASELINE_FITS = 6


class Timed(NamedTuple):
    seconds_a_fit: float
    aucs: Floats


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("work", choices=["fits", "large", "study", "paper"])
    parser.add_argument("data", nargs="?", type=Path, help="a loan file; synthetic if absent")
    parser.add_argument("--target", default="TARGET")
    parser.add_argument("--drop", nargs="*", default=[])
    parser.add_argument("--replicates", type=int, help="in place of the usual number")
    parser.add_argument("--rows", type=int, help="of the synthetic book")
    parser.add_argument("--set", action="append", default=[], help="for the spec of a whole run")
    parser.add_argument("--profile", action="store_true", help="give each kernel's seconds")
    options = parser.parse_args()
    if problem := gpu_problem():
        raise SystemExit(problem)
    device = open_device(1 if emulated_gpus() else 0)
    data: dict[str, Any] = {"synthetic": "bank"}
    if options.work == "large":
        data |= {"rows": options.rows or 1_000_000, "features": 50}
    elif options.data:
        data = {
            "path": str(options.data.absolute()),
            "target": options.target,
            "drop": options.drop,
        }
    elif options.rows:
        data["rows"] = options.rows
    print(f"On {device.name}: {data}")
    if options.work in ("study", "paper"):
        is_met = _race_runs(options, data)
    else:
        is_met = _race_fits(options, device, LoanSource.parse(data).load({}))
    if not is_met:
        raise SystemExit("missed")


def _race_fits(options: argparse.Namespace, device: Gpu, loans: Loans) -> bool:
    is_large = options.work == "large"
    count = options.replicates or (10 if is_large else 132)
    compared = count if is_large else min(count, _BASELINE_FITS)
    book = replace(loans, values=Selection.of(loans.values))
    drawn = [_partition(book, replicate) for replicate in range(count)]
    is_met = True
    for name in ["xgboost"] if is_large else _KERNELS:
        learner = LEARNERS[name](**_KERNELS[name])
        _on_gpu(device, learner, drawn[:1])  # The first fit uploads the book.
        ours = _on_gpu(device, learner, drawn)
        print(f"{name}: {1000 * ours.seconds_a_fit:,.1f} ms a fit, {count} at once")
        baselines = [] if is_large else [("its kernel on one core", learner, _AGAINST_A_CORE)]
        if "backend" in _KERNELS[name]:
            library = learner.model_copy(update={"backend": "library", "device": "cuda"})
            baselines.append(
                ("the library on this GPU", library, 1 if is_large else _AGAINST_THE_LIBRARY)
            )
        for what, other, required in baselines:
            _in_turn(other, loans, 1)
            theirs = _in_turn(other, loans, compared)
            ratio = theirs.seconds_a_fit / ours.seconds_a_fit
            print(f"  {ratio:8.2f}× {what} (required: {required}×)")
            is_met &= _is_accurate("", ours.aucs[:compared], theirs.aucs) and ratio >= required
        if options.profile:
            _profile(device, learner, drawn)
    return is_met


def _partition(loans: Loans, replicate: int) -> Partition:
    settings = {"rows": len(loans), "features": len(loans.features), "test_size": 0.2}
    return draw_partition(loans, Draw(1, replicate, settings))


def _fit(learner: Learner, drawn: Partition) -> Fit:
    return Fit([learner], drawn.train, drawn.draw.seed("fit"), [drawn.test_values])


def _on_gpu(device: Gpu, learner: Learner, drawn: Sequence[Partition]) -> Timed:
    started = time.perf_counter()
    given = answers(device, [_fit(learner, one) for one in drawn])
    seconds = time.perf_counter() - started
    aucs = [auc(one.test_defaults, own.pds[0][0]) for one, own in zip(drawn, given, strict=True)]
    return Timed(seconds / len(drawn), np.array(aucs))


def _in_turn(learner: Learner, loans: Loans, count: int) -> Timed:
    """Slicing the book for each partition is not timed."""
    seconds = 0.0
    aucs = []
    for drawn in (_partition(loans, replicate) for replicate in range(count)):
        with threadpool_limits(1):
            started = time.perf_counter()
            [answer] = fit_in_turn([_fit(learner, drawn)])
            seconds += time.perf_counter() - started
        aucs.append(auc(drawn.test_defaults, answer.pds[0][0]))
    return Timed(seconds / count, np.array(aucs))


def _profile(device: Gpu, learner: Learner, drawn: Sequence[Partition]) -> None:
    """Wait for each kernel as it is launched, which makes the whole a little slower."""
    spent: Counter[str] = Counter()
    launch: Callable[..., None] = device.launch
    byte = device.zeros("u8", 1)

    def waiting(kernel: str, *arguments: Any, **named: Any) -> None:
        device.download(byte)
        started = time.perf_counter()
        launch(kernel, *arguments, **named)
        device.download(byte)
        spent[kernel] += round(1e6 * (time.perf_counter() - started))

    vars(device)["launch"] = waiting
    whole = _on_gpu(device, learner, drawn).seconds_a_fit * len(drawn)
    del vars(device)["launch"]
    spent["the host"] = round(1e6 * whole) - spent.total()
    for kernel, microseconds in spent.most_common():
        print(f"  {microseconds / 1e6:8.3f} s in {kernel}")


def _race_runs(options: argparse.Namespace, data: dict[str, Any]) -> bool:
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        spec = Path("alonso_carbo")
        if options.work == "study":
            spec = folder / "study.json"
            studies = {"partitions": {"replicates": options.replicates or 300}}
            whole = {"task": "pd_models", "models": _KERNELS, "studies": studies, "capital": {}}
            spec.write_text(json.dumps(whole))
        changes = [f"--set={change}" for change in (f"data={json.dumps(data)}", *options.set)]
        small = "--set=studies={partitions: {replicates: 1, rows: 3000}}"
        times = {}
        for device in ("cpu", "cuda"):
            own = [*changes, f"--set=device={device}"]
            # Untimed: it fills the caches of compiled code.
            measure(creditsim_run(spec, folder / f"warm-{device}", *own, small, "--no-report"))
            times[device] = measure(creditsim_run(spec, folder / device, *own))
        is_accurate = runs_agree(folder / "cuda", folder / "cpu")
    return print_ratio(times["cpu"], times["cuda"], _AGAINST_ALL_CORES) and is_accurate


def runs_agree(on_gpu: Path, on_cpu: Path) -> bool:
    """Hold each model's AUC in each study to the processor's."""
    places = "study, model, rows, features, balance, replicate"
    query = f"from metrics where metric = 'auc' order by {places}"
    ours, theirs = (creditsim.open_run(path).sql(query).to_pandas() for path in (on_gpu, on_cpu))
    ours["theirs"] = theirs["value"]
    verdicts = [
        _is_accurate(f"{study}, {model}: ", part["value"].to_numpy(), part["theirs"].to_numpy())
        for (study, model), part in ours.groupby(["study", "model"])
    ]
    return len(ours) == len(theirs) and all(verdicts)


def _is_accurate(what: str, ours: Floats, theirs: Floats) -> bool:
    gap = mean_of(ours - theirs)
    holds = is_within_tolerance(gap)
    verdict = "" if holds else ", less accurate"
    print(
        f"    {what}AUC {ours.mean():.4f} against {theirs.mean():.4f} ({gap.value:+.4f}){verdict}"
    )
    return holds


if __name__ == "__main__":
    main()
