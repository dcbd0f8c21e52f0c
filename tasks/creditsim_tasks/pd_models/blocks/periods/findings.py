"""What the periods say of each model's PDs, in sentences."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from creditsim.statistics import SIGNIFICANCE, holm
from creditsim.tables import rows_where
from creditsim.task import PERIOD, Note
from creditsim.wording import interval, listing, percent
from creditsim_tasks.pd_models.blocks.capital.spec import Capital
from creditsim_tasks.pd_models.spec import PdRun
from creditsim_tasks.pd_models.stored.places import CellKey


def bad_periods(run: PdRun, cell: CellKey) -> str | None:
    """Each test is adjusted for the number of periods."""
    if not (independent := _rejected(run, cell, "jeffreys_p")):
        return None
    under = f"one factor with {run.spec.section(Capital).correlation_in_words}"
    verdict = f"Under {under}, bad years can explain that."
    if correlated := _rejected(run, cell, "vasicek_p"):
        verdict = f"Even under {under}, they were too low {correlated}."
    return f"By Jeffreys' test, the PDs were too low {independent}. {verdict}"


def _rejected(run: PdRun, cell: CellKey, test: str) -> str:
    """Such as "in 2009, 2010 for logit, cart"."""
    by_periods = defaultdict(list)
    for model in run.spec.models:
        rows = rows_where(run.table("periods"), **cell._asdict(), model=model).to_pylist()
        adjusted = holm(np.array([row[test] for row in rows], dtype=np.float64))
        bad = [str(row[PERIOD]) for row, p in zip(rows, adjusted, strict=True) if p < SIGNIFICANCE]
        if bad:
            by_periods[listing(bad)].append(model)
    return "; ".join(f"in {when} for {listing(models)}" for when, models in by_periods.items())


def wrong_in_the_long_run(run: PdRun, cell: CellKey) -> Iterator[str]:
    rows = rows_where(run.table("cycle"), **cell._asdict()).to_pylist()
    for verdict in ("too low", "too high"):
        if wrong := [row for row in rows if long_run_verdict(row) == verdict]:
            models = listing([f"{row['model']} ({percent(row['mean_pd'], 2)})" for row in wrong])
            yield Note.warning(
                f"over all the periods, the mean PD of {models} is {verdict} for "
                f"{long_run_rate(wrong[0])}."
            )


def long_run_verdict(row: Mapping[str, Any]) -> str | None:
    """Of a row of the view `cycle`. One year cannot be tested."""
    if row["multi_year_p"] is None:
        return None
    if row["multi_year_p"] < SIGNIFICANCE:
        return "too low"
    return "too high" if row["mean_pd"] > row["high"] else "passes"


def long_run_rate(row: Mapping[str, Any]) -> str:
    """Of a row of the view `cycle`."""
    spread = interval(row["low"], row["high"], ".2%")
    rate = f"a long-run default rate of {percent(row['default_rate'], 2)}"
    return f"{rate} (95% interval {spread})" if spread else rate
