"""How often each interval of `pd_models` covers the truth, and each p-value raises a false alarm.

Every data set of `error_designs.py` goes through `creditsim.run`, and is judged by what
`summary`, `compare` and the views then say. An interval's truth is the mean of its estimate over
all the data sets, or zero where the design makes it so.
"""

import argparse
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import suppress
from itertools import combinations
from pathlib import Path
from typing import Any

import pandas as pd
from joblib import Memory, Parallel, delayed

import creditsim
from calibration_designs import CALIBRATION_DESIGNS, KnownPds
from error_designs import (
    DESIGNS,
    Awkward,
    Design,
    GivenPds,
    JointDefaults,
    NoiseAgainstConstant,
    RealFile,
    Saving,
    Validated,
    WalkInSegments,
)
from error_tables import FROM_A_FILE, LEVEL, print_tables

Record = dict[str, Any]

_COLUMNS = ["kind", "rows", "features", "quantity", "model", "value", "low", "high", "p"]


def simulate(name: str, design: Design | KnownPds, seed: int) -> pd.DataFrame:
    """Give every estimate, interval and p-value of one data set."""
    records = design.records(seed) if isinstance(design, KnownPds) else _of_a_run(design, seed)
    found = pd.DataFrame(records, columns=_COLUMNS)
    numbers = dict.fromkeys(["value", "low", "high", "p"], float)
    return found.astype(numbers).assign(design=name, seed=seed)


def _of_a_run(design: Design, seed: int) -> list[Record]:
    with tempfile.TemporaryDirectory() as folder:
        run = creditsim.run(design.spec(seed), folder, workers=0, progress=False)
        if run.counts()["failed"]:
            raise RuntimeError(run.failures().to_pylist())
        if isinstance(design, GivenPds):
            records = list(_supervisory_tests(run))
        elif isinstance(design, NoiseAgainstConstant):
            records = [*_means(run), *_chance(run)]
        elif isinstance(design, JointDefaults):
            records = list(_means(run))
        elif isinstance(design, Validated):
            records = [*_means(run), *_validation_views(run), *_gaps_between_segments(run)]
        elif isinstance(design, WalkInSegments):
            records = _gaps_between_segments(run)
        elif isinstance(design, Awkward):
            records = [_gain_of_boosting(run)]
        elif isinstance(design, Saving):
            records = _savings(run, design.true_savings(seed))
        else:
            records = [*_means(run), *_comparisons(run), *_views(run), *_claims(run)]
    return records


def _means(run: creditsim.Run) -> Iterator[Record]:
    for row in run.summary().to_pylist():
        interval = {"low": row["corrected_low"], "high": row["corrected_high"]}
        yield row | interval | {"kind": "mean", "quantity": row["metric"], "value": row["mean"]}


def _comparisons(run: creditsim.Run) -> Iterator[Record]:
    for sample in run.samples():
        for pair in combinations(sorted(sample.values), 2):
            gain = sample.difference(*pair)
            place = {"quantity": sample.metric, "model": " ".join(pair), **sample.cell}
            ends = dict(zip(("low", "high"), gain.interval, strict=True))
            yield place | ends | {"kind": "corrected", "value": gain.value, "p": gain.p_value}
    for test in ("overlap", "nadeau_bengio", "welch"):
        with suppress(creditsim.InputError):  # With one model there is nothing to compare.
            for row in run.compare("auc", test).to_pylist():
                models = " ".join(sorted([row["model_a"], row["model_b"]]))
                found = {"kind": test, "quantity": "auc", "model": models, "p": row["p_value"]}
                yield {name: row[name] for name in ("rows", "features")} | found


def _views(run: creditsim.Run) -> list[Record]:
    query = """
        select 'bucket' as kind, rows, features, up_to::text as quantity, model,
            default_rate as value, low, high, null as p
        from reliability
        union all
        select 'gain', rows, features, source, model, gain, low, high, p_value from advantage
        union all
        select 'ahead', 0, 0, factor, model, (rows is not null)::int, null, null, null
        from stays_ahead where factor = 'rows'
    """
    return list(run.sql(query).to_pylist())


def _claims(run: creditsim.Run) -> list[Record]:
    """Give a walk's differences from the baseline in the tested years."""
    query = """
        select 'tested years' as kind, metric as quantity, model, value, low, high, p_value as p
        from claims where claim = 'tested years' and against is not null
    """
    return list(run.sql(query).to_pylist()) if "claims" in run.views.names else []


def _gaps_between_segments(run: creditsim.Run) -> list[Record]:
    query = """
        select 'differs' as kind, metric as quantity, model || level as model, p_value as p
        from segments where segment = 'side'
        union all
        select 'any differs', '', '', min(p_holm) from segments where segment = 'side'
    """
    return list(run.sql(query).to_pylist())


def _validation_views(run: creditsim.Run) -> list[Record]:
    drift = """
        union all
        select 'psi', "of", name, psi, null, null, p_value from psi
    """
    query = f"""
        select 'importance' as kind, feature as quantity, model, mean as value, low, high, null as p
        from importance_summary
        union all
        select 'effect', feature || label, model, mean, low, high, null from effects
        where feature = 'x0'
        union all
        select 'segment', metric, model || level, mean, low, high, null from segments
        {drift if "psi" in run.views.names else ""}
    """
    return list(run.sql(query).to_pylist())


def _supervisory_tests(run: creditsim.Run) -> Iterator[Record]:
    for view in ("validation", "calibration", "grades"):
        for row in run.table(view).to_pylist():
            for name in row:
                if name.endswith("_p"):
                    yield row | {"kind": view, "quantity": name, "p": row[name]}
            if view == "validation":
                interval = {"value": row["auc"], "low": row["auc_low"], "high": row["auc_high"]}
                yield row | interval | {"kind": view, "quantity": "auc"}
    riskiest = """
        select 'riskiest' as kind, 'jeffreys_p' as quantity, model,
            arg_max(jeffreys_p, pd_group) as p
        from calibration group by model, replicate
    """
    yield from run.sql(riskiest).to_pylist()


def _chance(run: creditsim.Run) -> list[Record]:
    query = "select 'chance' as kind, model, avg(saving_from_chance) as value from capital"
    return list(run.sql(f"{query} group by model").to_pylist())


def _gain_of_boosting(run: creditsim.Run) -> Record:
    gain = run.samples(["auc"])[0].difference("boosting", "scorecard")
    return {"kind": "boosting", "quantity": "auc", "value": gain.value, "p": gain.p_value}


def _savings(run: creditsim.Run, truths: Mapping[str, float]) -> list[Record]:
    query = """
        select 'saving' as kind, asset_class as quantity, model, saving as value, low, high
        from savings
    """
    true = [{"kind": "true saving", "model": one, "value": value} for one, value in truths.items()]
    return [*run.sql(query).to_pylist(), *true]


def simulate_all(
    designs: Mapping[str, Design | KnownPds], seeds: range, cache: str | None
) -> pd.DataFrame:
    cached = Memory(cache, verbose=0).cache(simulate)
    jobs = (delayed(cached)(*one, seed) for one in designs.items() for seed in seeds)
    return pd.concat(Parallel(n_jobs=-1)(jobs), ignore_index=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("designs", nargs="*", help="all by default, or none with --file")
    parser.add_argument("--data-sets", type=int, default=150)
    parser.add_argument(
        "--first-seed", type=int, default=2_000, help="others were used to set the constants"
    )
    parser.add_argument("--cache", help="a folder to resume from; empty it when the code changes")
    parser.add_argument("--file", type=Path, help="a CSV file of loans to draw books from")
    parser.add_argument("--target", default="default", help="the file's column of defaults")
    parser.add_argument("--drop", action="append", default=[])
    options = parser.parse_args()
    known = {**DESIGNS, **CALIBRATION_DESIGNS}
    designs = {name: known[name] for name in options.designs or (() if options.file else known)}
    if options.file:
        designs[FROM_A_FILE] = RealFile(options.file, options.target, tuple(options.drop))
    print(f"{options.data_sets} data sets for each design; tests at {LEVEL:.0%}.")
    seeds = range(options.first_seed, options.first_seed + options.data_sets)
    if missed := print_tables(simulate_all(designs, seeds, options.cache)):
        raise SystemExit("Outside the limits:\n" + "\n".join(missed))


if __name__ == "__main__":
    main()
