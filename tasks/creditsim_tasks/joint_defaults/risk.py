"""The view `risk`: VaR, expected shortfall (ES) and their bounds, in numbers of defaults.

Each unit has stored the default probability p and the default correlation ρ that its PDs imply. As
in Fadda, Luciano and Semeraro (2024), the number of defaults is beta-binomial with that p and ρ,
and `a` and `b` are its beta's parameters. The bounds hold for any exchangeable portfolio with that
p and ρ, or with that p alone where their name ends in `_p`.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cache
from typing import Any

import pyarrow as pa

from creditsim.tables import typed_table
from creditsim_tasks.fitting.metrics import rate_name
from creditsim_tasks.joint_defaults.spec import JointRun
from creditsim_tasks.portfolio.beta_binomial import beta_binomial_pmf, tail_risk
from creditsim_tasks.portfolio.bounds import es_bounds, var_bounds
from creditsim_tasks.portfolio.moments import Moments

PLACE = {
    "study": str,
    "model": str,
    "replicate": int,
    "relation": str,
    "obligors": int,
    "balance": str,
    "calibrated": bool,
}

MEASURES = ("var", "es", "var_independent", "es_independent")
NAMES = {"var": "VaR", "es": "ES"}
ASSUMPTION = (
    "The paper's VaR and ES assume that all obligors share one PD, drawn from a beta distribution "
    "as wide as the model's PDs. If each defaults independently, they are the figures marked "
    "independent."
)

_BOUNDS = [
    f"{measure}_{end}{known}"
    for known in ("", "_p")
    for measure in ("var", "es")
    for end in ("min", "max")
]
_MOMENTS = """
    select plan.* exclude (unit), p, rho from plan join (
        select unit, max(entry.value) filter (entry.metric = 'p') as p,
            max(entry.value) filter (entry.metric = 'rho') as rho
        from (select unit, unnest(metrics) as entry from _records) group by unit
    ) using (unit)
"""


def risk_view(run: JointRun) -> pa.Table:
    rows_of = cache(lambda size, p, rho: list(_rows(size, Moments(p, rho), run.spec.alpha)))
    rows = (
        {**unit, **row}
        for unit in run.sql(_MOMENTS).to_pylist()
        for size in {unit["obligors"], *run.spec.other_sizes}
        for row in rows_of(size, unit["p"], unit["rho"])
    )
    values = {
        name: int if name.startswith("var") else float
        for name in ("p", "rho", "a", "b", "var", "es", *_BOUNDS, *MEASURES[2:])
    }
    return typed_table(rows, {**PLACE, "portfolio": int, "alpha": float, **values})


def risk_metrics(run: JointRun) -> Iterator[dict[str, Any]]:
    """Give the metrics `var_99`, `es_99` and so on, as shares of the portfolio."""
    return (
        {
            **row,
            "metric": rate_name(measure, row["alpha"]),
            "value": row[measure] / row["obligors"],
        }
        for row in run.sql("from risk where portfolio = obligors").to_pylist()
        for measure in MEASURES
    )


def tail_measures(
    size: int, moments: Moments, levels: Sequence[float]
) -> Iterator[tuple[float, dict[str, float]]]:
    """Give each confidence level with its `MEASURES`, in numbers of defaults."""
    law = beta_binomial_pmf(size, *moments)
    independent = beta_binomial_pmf(size, moments.pd, 0.0)
    for alpha in levels:
        values = (*tail_risk(law, alpha), *tail_risk(independent, alpha))
        yield alpha, dict(zip(MEASURES, values, strict=True))


def _rows(size: int, moments: Moments, levels: Sequence[float]) -> Iterator[dict[str, Any]]:
    p, rho = moments
    a, b = moments.beta_parameters() if 0 < p < 1 and 0 < rho < 1 else (None, None)
    for alpha, measures in tail_measures(size, moments, levels):
        ends = [
            end
            for known in (rho, None)
            for bounds in (var_bounds, es_bounds)
            for end in bounds(size, p, alpha, known)
        ]
        row = {"portfolio": size, "alpha": alpha, "a": a, "b": b, **measures}
        yield row | dict(zip(_BOUNDS, ends, strict=True))
