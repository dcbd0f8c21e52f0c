"""The columns of the capital views, and capital's place in the summary."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import pyarrow as pa

from creditsim.task import View
from creditsim_tasks.pd_models.blocks.capital.analysis import Analysis
from creditsim_tasks.pd_models.blocks.capital.metrics import (
    CLAIMED_SAVINGS,
    OF_THE_SCALE,
    POOLED,
    capital_metric,
)
from creditsim_tasks.pd_models.blocks.capital.savings import Savings
from creditsim_tasks.pd_models.blocks.capital.spec import Capital
from creditsim_tasks.pd_models.spec import PdRun
from creditsim_tasks.pd_models.stored.places import CellKey, fit_table, view_table

SAVINGS = (*CLAIMED_SAVINGS, "saving_observed")


def _floats(*names: str) -> dict[str, type]:
    return dict.fromkeys(names, float)


def _capital(run: PdRun) -> pa.Table:
    values = {
        **_floats("k", *SAVINGS, "k_observed"),
        "passes": bool,
        "holds_out": bool,
        "saving_from_chance": float,
    }
    rows = run.views.once(Analysis).capital
    return fit_table(run, rows, asset_class=str, grades=int, **values)


_COUNTS = {**_floats("above", "up_to"), "loans": int, "defaults": int}
_P_VALUES = _floats("jeffreys_p", "binomial_p", "heterogeneity_p")


def _grades(run: PdRun) -> pa.Table:
    columns = {
        "grade": int,
        **_COUNTS,
        **_floats("exposure", "mean_pd", "default_rate"),
        **_floats(*(f"k_{name}" for name in run.spec.section(Capital).asset_class)),
        **_P_VALUES,
    }
    return fit_table(run, run.views.once(Analysis).grades, **columns)


def _calibration(run: PdRun) -> pa.Table:
    columns = {"pd_group": int, **_COUNTS, **_floats("mean_pd", "default_rate"), **_P_VALUES}
    return fit_table(run, run.views.once(Analysis).calibration, **columns)


def _validation(run: PdRun) -> pa.Table:
    columns = {
        **_floats("auc", "auc_low", "auc_high", "auc_gain", "delong_p"),
        **_floats("spiegelhalter_p", "hosmer_lemeshow_p", "portfolio_z_p"),
        **_floats("herfindahl", "ecb_herfindahl"),
    }
    return fit_table(run, run.views.once(Analysis).validation, **columns)


def _pd_groups(run: PdRun) -> pa.Table:
    rows = run.views.once(Analysis).pd_groups()
    values = _floats("mean_pd", "default_rate")
    return view_table(rows, by_replicate=False, pd_group=int, replicates=int, **values)


def _capital_curve(run: PdRun) -> pa.Table:
    rows = run.views.once(Analysis).capital_curve()
    savings = _floats("saving", "saving_observed")
    return view_table(
        rows, by_replicate=False, asset_class=str, pd_group=int, replicates=int, **savings
    )


def _savings(run: PdRun) -> pa.Table:
    savings = run.views.once(Savings)
    stored = set(run.table("metrics")["metric"].unique().to_pylist())
    rows = []
    for name in run.spec.section(Capital).asset_class:
        metric = capital_metric(POOLED, name)
        for sample in run.samples([metric]) if metric in stored else ():
            for model in filter(run.spec.gives_pds, sample.values):
                saving = sample.estimate(model)
                low, high = saving.interval
                rows.append(
                    {
                        **sample.cell,
                        **savings.details(CellKey.of(sample.cell), model, name),
                        "model": model,
                        "asset_class": name,
                        "saving": saving.value,
                        "low": low,
                        "high": high,
                        "replicates": sample.count(model),
                        "scale": "given" if savings.scales[model].is_given else "common",
                    }
                )
    values = _floats("saving", "low", "high", "k", "from_chance")
    return view_table(
        rows, by_replicate=False, asset_class=str, **values, scale=str, replicates=int
    )


VIEWS: dict[str, View] = {
    "savings": _savings,
    "capital": _capital,
    "grades": _grades,
    "calibration": _calibration,
    "validation": _validation,
    "pd_groups": _pd_groups,
    "capital_curve": _capital_curve,
}


def capital_metrics(run: PdRun) -> Iterator[dict[str, Any]]:
    yield from run.views.once(Savings).metric_rows()
    for row in run.table("capital").to_pylist():
        values = {capital_metric(name, row["asset_class"]): row[name] for name in ("k", *SAVINGS)}
        if row["asset_class"] == run.spec.section(Capital).asset_class[0]:
            values |= {f"scale_{name}": row[name] for name in OF_THE_SCALE}
        for metric, value in values.items():
            yield {**row, "metric": metric, "value": None if value is None else float(value)}
