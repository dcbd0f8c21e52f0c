"""The view `claims` of a walk forward: each figure for the tested years, and for the long run."""

from collections.abc import Iterator, Mapping
from typing import Any

import pyarrow as pa

from creditsim.statistics import Estimate
from creditsim.task import View
from creditsim_tasks.pd_models.blocks.base import Block
from creditsim_tasks.pd_models.spec import PdRun, PdSpec
from creditsim_tasks.pd_models.stored.places import view_table


class ClaimsBlock(Block):
    def is_used(self, spec: PdSpec) -> bool:
        return spec.inference.allows_for_years

    def views(self, spec: PdSpec) -> Mapping[str, View]:
        return {"claims": _claims}


def _claims(run: PdRun) -> pa.Table:
    labels = dict.fromkeys(("metric", "against", "claim"), str)
    figures = dict.fromkeys(("value", "low", "high", "p_value"), float)
    return view_table(_rows(run), **labels, **figures)


def _rows(run: PdRun) -> Iterator[dict[str, Any]]:
    baseline = run.spec.baseline_model
    for stated in run.samples():
        for claim, sample in run.spec.inference.claims(stated).items():
            for model in filter(sample.count, sample.values):
                row = {**sample.cell, "model": model, "metric": sample.metric, "claim": claim}
                yield row | _figures(sample.estimate(model))
                if model != baseline and sample.count(baseline):
                    gain = sample.difference(model, baseline)
                    yield row | _figures(gain) | {"against": baseline, "p_value": gain.p_value}


def _figures(estimate: Estimate) -> dict[str, float]:
    low, high = estimate.interval
    return {"value": estimate.value, "low": low, "high": high}


BLOCK = ClaimsBlock()
