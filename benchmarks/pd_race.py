"""Racing `pd_models` against the baseline script, on the same file, partitions and settings."""

import argparse
import json
import tempfile
from collections.abc import Sequence
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.csv

import creditsim
from creditsim.statistics import Estimate, mean_of
from creditsim_tasks.data.synthetic_bank import synthetic_bank
from creditsim_tasks.matrices import columns_of
from harness import (
    RELEASE_HELP,
    Measurement,
    creditsim_run,
    in_release,
    measure,
    middle,
    print_ratio,
    python,
)
from pd_baseline import read_loans

FIXED: dict[str, dict[str, Any]] = {
    "logit": {"C": 1.0},
    "lasso": {"C": 0.02},
    "cart": {"max_depth": 7, "min_samples_leaf": 50},
    "random_forest": {
        "n_estimators": 100,
        "max_depth": 12,
        "min_samples_leaf": 5,
        "max_features": "sqrt",
    },
    "xgboost": {"n_estimators": 200, "max_depth": 5, "learning_rate": 0.05},
    "deep_net": {
        "hidden_layer_sizes": [300, 200, 100],
        "epochs": 4,
        "batch_size": 256,
        "early_stopping": False,
    },
}
AUC_TOLERANCE = 0.005
_ROUNDS = 3


def with_backend(models: dict[str, Any], backend: str) -> dict[str, Any]:
    """Give the models this backend, and with `kernel` also the fast linear solver."""
    added = {name: {"backend": backend} for name in ("xgboost", "deep_net")}
    added |= {name: {"solver": "fast"} for name in ("logit", "lasso") if backend == "kernel"}
    return {name: settings | added.get(name, {}) for name, settings in models.items()}


def race(
    about: str | None, models: dict[str, Any], replicates: int, rows: int | None, required: float
) -> None:
    parser = argparse.ArgumentParser(description=about)
    parser.add_argument("data", nargs="?", type=Path, help="a CSV of numbers; synthetic if absent")
    parser.add_argument("--target", default="TARGET")
    parser.add_argument("--drop", nargs="*", default=[])
    parser.add_argument("--replicates", type=int, default=replicates)
    parser.add_argument("--required", type=float, default=required, help="the ratio to reach")
    parser.add_argument("--release", type=Path, help=RELEASE_HELP)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        path = data_file(options.data, options.target, rows, folder)
        spec = {
            "task": "pd_models",
            "seed": 1,
            "data": {"path": str(path), "target": options.target, "drop": options.drop},
            "models": models,
            "studies": {"partitions": {"replicates": options.replicates}},
        }
        if options.release:
            _race_release(spec, options.release, folder, options.required)
            return
        ours = {}
        for backend in ("kernel", "library"):
            own = folder / f"{backend}.json"
            own.write_text(json.dumps(spec | {"models": with_backend(models, backend)}))
            warm_up(own, folder / f"warm-{backend}")
            ours[backend] = measure(creditsim_run(own, folder / backend))
        runs = {backend: creditsim.open_run(folder / backend) for backend in ours}
        (folder / "spec.json").write_text(json.dumps(spec))
        np.savez(folder / "splits.npz", is_test=_test_masks(runs["kernel"], options.replicates))
        baseline = measure(python(Path(__file__).with_name("pd_baseline.py"), folder))
        print(options.data or "The synthetic bank", *runs["kernel"].manifest.notes)
        holds = {}
        for backend, run in runs.items():
            print(f"\nWith backend: {backend}")
            is_accurate = print_accuracy(run, json.loads((folder / "auc.json").read_text()))
            holds[backend] = print_ratio(baseline, ours[backend], options.required) and is_accurate
        _print_agreement(runs["kernel"], runs["library"])
    if not holds["kernel"]:
        raise SystemExit("missed")


def _race_release(spec: dict[str, Any], release: Path, folder: Path, required: float) -> None:
    """Both sides use our kernels and the fast linear solver. They take turns."""
    path = folder / "spec.json"
    path.write_text(json.dumps(spec | {"models": with_backend(spec["models"], "kernel")}))
    prefixes = {"theirs": in_release(release, []), "ours": []}
    rounds: dict[str, list[Measurement]] = {side: [] for side in prefixes}
    for side, prefix in prefixes.items():
        warm_up(path, folder / f"warm-{side}", prefix)
    for number, (side, prefix) in product(range(_ROUNDS), prefixes.items()):
        rounds[side].append(measure([*prefix, *creditsim_run(path, folder / f"{side}{number}")]))
    theirs = creditsim.open_run(folder / "theirs0").sql(
        "pivot (select replicate, model, value from metrics where metric = 'auc') on model "
        "using first(value) order by replicate"
    )
    aucs = theirs.drop_columns("replicate").to_pylist()
    is_accurate = print_accuracy(creditsim.open_run(folder / "ours0"), aucs)
    is_fast = print_ratio(middle(rounds["theirs"]), middle(rounds["ours"]), required)
    if not (is_fast and is_accurate):
        raise SystemExit("missed")


def warm_up(spec: Path, out: Path, prefix: Sequence[str] = ()) -> None:
    """Untimed: it fills Numba's cache, and the system's file cache for both sides."""
    small = "studies.partitions={replicates: 1, rows: 3000}"
    measure([*prefix, *creditsim_run(spec, out, "--set", small, "--workers", 0)])


def _print_agreement(kernel: creditsim.Run, library: creditsim.Run) -> None:
    query = """
        select model, avg(correlation) as mean, min(correlation) as least from (
            select model, corr(one.pd, other.pd) as correlation
            from predictions as one join predictions as other using (model, replicate, data_row)
            where one.run < other.run and model in ('xgboost', 'deep_net') group by model, replicate
        ) group by all order by all
    """
    for row in creditsim.query([kernel, library], query).to_pylist():
        print(
            "{model}: the backends' PDs correlate at {mean:.4f} (least {least:.4f})".format(**row)
        )


def data_file(given: Path | None, target: str, rows: int | None, folder: Path) -> Path:
    if given and rows is None:
        return given.absolute()
    if given:
        table = pa.table(read_loans(str(given)))
    else:
        loans = synthetic_bank()
        columns = dict(zip(loans.features, columns_of(loans.values), strict=True))
        table = pa.table({**columns, target: loans.defaults.astype(np.int8)})
    pyarrow.csv.write_csv(table.slice(0, rows), folder / "loans.csv")
    return folder / "loans.csv"


def _test_masks(run: creditsim.Run, replicates: int) -> Any:
    tested = run.sql("select distinct replicate, data_row - 1 as place from predictions")
    masks = np.zeros((replicates, run.table("dataset")["rows"][0].as_py()), dtype=bool)
    masks[tested["replicate"].to_numpy(), tested["place"].to_numpy()] = True
    return masks


def is_within_tolerance(gap: Estimate) -> bool:
    """Say whether a ratio counts, given our mean AUC less the baseline's."""
    return bool(gap.value >= -np.nanmax([AUC_TOLERANCE, 2 * gap.error]))


def print_accuracy(run: creditsim.Run, baseline: list[dict[str, float]]) -> bool:
    print(f"{'model':14} baseline AUC  creditsim AUC  difference  seconds a fit")
    accurate = True
    for model in baseline[0]:
        theirs = np.array([replicate[model] for replicate in baseline])
        query = f"from metrics where metric = 'auc' and model = '{model}' order by all"
        ours = run.sql(query)["value"].to_numpy()
        seconds = run.sql(f"select median(seconds) from units where model = '{model}'")[0][0]
        gap = mean_of(ours - theirs)
        holds = is_within_tolerance(gap)
        accurate &= holds
        print(
            f"{model:14} {theirs.mean():12.4f}  {ours.mean():13.4f}  {gap.value:+10.4f}  "
            f"{seconds.as_py():13.2f}{'' if holds else '  less accurate'}"
        )
    return accurate
