"""How often each interval of `pd_models` covers the truth, and each p-value raises a false alarm.

Every synthetic data set of `error_designs.py` goes through `creditsim.run`, and is judged by what
`summary`, `compare` and the views then say. An interval's truth is the mean of its estimate over
all the data sets, or zero where the design makes it so.
"""

import argparse
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any

import pandas as pd
from joblib import Memory, Parallel, delayed

import creditsim
from error_designs import DESIGNS, Awkward, GivenPds, NoiseAgainstConstant, Saving, Validated
from error_tables import LEVEL, print_tables

Record = dict[str, Any]

_COLUMNS = ["kind", "rows", "features", "quantity", "model", "value", "low", "high", "p"]


def simulate(design: str, seed: int) -> pd.DataFrame:
    """Every estimate, interval and p-value of one data set."""
    with tempfile.TemporaryDirectory() as folder:
        run = creditsim.run(DESIGNS[design].spec(seed), folder, workers=0, progress=False)
        if run.counts()["failed"]:
            raise RuntimeError(run.failures().to_pylist())
        if isinstance(DESIGNS[design], GivenPds):
            records = list(_supervisory_tests(run))
        elif isinstance(DESIGNS[design], NoiseAgainstConstant):
            records = [*_means(run), *_chance(run)]
        elif isinstance(DESIGNS[design], Validated):
            records = [*_means(run), *_validation_views(run)]
        elif isinstance(DESIGNS[design], Awkward):
            records = [_gain_of_boosting(run)]
        elif isinstance(of_savings := DESIGNS[design], Saving):
            records = _savings(run, of_savings.true_savings(seed))
        else:
            records = [*_means(run), *_comparisons(run), *_views(run)]
    found = pd.DataFrame(records, columns=_COLUMNS)
    numbers = dict.fromkeys(["value", "low", "high", "p"], float)
    return found.astype(numbers).assign(design=design, seed=seed)


def _means(run: creditsim.Run) -> Iterator[Record]:
    for row in run.summary().to_pylist():
        interval = {"low": row["corrected_low"], "high": row["corrected_high"]}
        yield row | interval | {"kind": "mean", "quantity": row["metric"], "value": row["mean"]}


def _comparisons(run: creditsim.Run) -> Iterator[Record]:
    metrics = run.sql("select distinct metric from metrics")["metric"].to_pylist()
    asked = [(metric, "corrected") for metric in metrics]
    asked += [("auc", test) for test in ("nadeau_bengio", "welch")]
    for metric, test in asked:
        with suppress(creditsim.InputError):  # With one model there is nothing to compare.
            for row in run.compare(metric, test).to_pylist():
                pair = [row["model_a"], row["model_b"]]
                if pair[0] > pair[1] and row["difference"] is not None:
                    turned = {"difference": "difference", "low": "high", "high": "low"}
                    row |= {to: row[of] and -row[of] for to, of in turned.items()}
                found = {"value": row["difference"], "p": row["p_value"]}
                yield (
                    row
                    | found
                    | {"kind": test, "quantity": metric, "model": " ".join(sorted(pair))}
                )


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
        union all
        select 'differs', metric, model || level, null, null, null, p_value from segments
        where segment = 'side'
        union all
        select 'any differs', '', '', null, null, null, min(p_holm) from segments
        where segment = 'side'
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


def simulate_all(designs: Sequence[str], data_sets: int, cache: str | None) -> pd.DataFrame:
    cached = Memory(cache, verbose=0).cache(simulate)
    jobs = (delayed(cached)(design, seed) for design in designs for seed in range(data_sets))
    return pd.concat(Parallel(n_jobs=-1)(jobs), ignore_index=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("designs", nargs="*", default=list(DESIGNS), help="all by default")
    parser.add_argument("--data-sets", type=int, default=300)
    parser.add_argument("--cache", help="a folder to resume from; empty it when the code changes")
    options = parser.parse_args()
    print(f"{options.data_sets} synthetic data sets for each design; tests at {LEVEL:.0%}.")
    if missed := print_tables(simulate_all(options.designs, options.data_sets, options.cache)):
        raise SystemExit("Outside the limits:\n" + "\n".join(missed))


if __name__ == "__main__":
    main()
