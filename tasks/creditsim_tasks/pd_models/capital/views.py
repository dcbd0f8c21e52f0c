"""The columns of the capital views, and capital's place in the summary."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import pyarrow as pa

from creditsim.task import View
from creditsim_tasks.pd_models.capital.analysis import Analysis
from creditsim_tasks.pd_models.predictions import view_table

if TYPE_CHECKING:
    from creditsim.results import Run

SAVINGS = ("saving", "saving_from_distribution", "saving_from_grades", "saving_observed")


def _floats(*names: str) -> dict[str, type]:
    return dict.fromkeys(names, float)


def _capital(run: Run) -> pa.Table:
    values = {**_floats("k", *SAVINGS, "k_observed"), "passes": bool, "holds_out": bool}
    rows = run.views.once(Analysis).capital
    return view_table(rows, by_replicate=True, asset_class=str, grades=int, **values)


def _grades(run: Run) -> pa.Table:
    columns = {
        "grade": int,
        **_floats("above", "up_to"),
        "loans": int,
        "defaults": int,
        **_floats("exposure", "mean_pd", "default_rate"),
        **_floats(*(f"k_{name}" for name in run.spec.capital.asset_class)),
        **_floats("jeffreys_p", "binomial_p", "heterogeneity_p"),
    }
    return view_table(run.views.once(Analysis).grades, by_replicate=True, **columns)


def _validation(run: Run) -> pa.Table:
    ranking = _floats("auc", "auc_low", "auc_high", "auc_gain", "delong_p")
    scale = _floats("spiegelhalter_p", "hosmer_lemeshow_p", "portfolio_z_p", "herfindahl")
    return view_table(run.views.once(Analysis).validation, by_replicate=True, **ranking, **scale)


def _pd_groups(run: Run) -> pa.Table:
    rows, values = run.views.once(Analysis).pd_groups(), _floats("mean_pd", "default_rate")
    return view_table(rows, by_replicate=False, pd_group=int, replicates=int, **values)


def _capital_curve(run: Run) -> pa.Table:
    rows = run.views.once(Analysis).capital_curve()
    return view_table(
        rows, by_replicate=False, asset_class=str, pd_group=int, replicates=int, saving=float
    )


VIEWS: dict[str, View] = {
    "capital": _capital,
    "grades": _grades,
    "validation": _validation,
    "pd_groups": _pd_groups,
    "capital_curve": _capital_curve,
}


def capital_metrics(run: Run) -> Iterator[dict[str, Any]]:
    for row in run.table("capital").to_pylist():
        values = {f"capital_{name}_{row['asset_class']}": row[name] for name in ("k", *SAVINGS)}
        if row["asset_class"] == run.spec.capital.asset_class[0]:
            values |= {f"scale_{name}": row[name] for name in ("grades", "passes", "holds_out")}
        for metric, value in values.items():
            yield {**row, "metric": metric, "value": None if value is None else float(value)}


def capital_cautions(run: Run) -> Iterator[str]:
    failing = run.sql(
        """
        select study, model, count(*) as replicates,
            count(*) filter (not passes) as failed, count(*) filter (grades is null) as unrated
        from (select distinct on (study, rows, features, balance, model, replicate) * from capital)
        group by all having failed > 0 order by all
        """
    )
    for row in failing.to_pylist():
        where = f"{row['failed']:,} of {row['replicates']:,} replicates of the study {row['study']}"
        if row["unrated"]:
            whose = "any model" if row["model"] == run.spec.capital_baseline else "it"
            yield (
                f"No rating scale passes for {row['model']} in {where}; no saving is claimed for "
                f"{whose} there."
            )
        else:
            yield (
                f"The scale given for {row['model']} fails its tests in {where}; its capital "
                "there is still counted."
            )
