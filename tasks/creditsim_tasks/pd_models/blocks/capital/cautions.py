"""The cautions on capital savings, which are printed after a run and in its report.

A saving is how much less capital a model's rating scale needs than the baseline's. A *claimed*
saving takes K at each grade's mean PD, and an *observed* one at its default rate. "The paper" is
Alonso and Carbó (2021), whose method merges neighbouring grades until a scale passes its tests.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator

import pyarrow as pa

from creditsim.tables import rows_where
from creditsim.task import PLAIN_FIT, Note, Sample
from creditsim.wording import listing, percent
from creditsim_tasks.pd_models.blocks.capital.metrics import capital_metric
from creditsim_tasks.pd_models.blocks.capital.spec import Capital, capital_baseline
from creditsim_tasks.pd_models.spec import PdRun
from creditsim_tasks.pd_models.stored.places import CellKey, describe, fit_columns, fullest

_SHARE_OF_THE_FAULT = 1 / 3
"""A model is named where its PDs make more than this share of a claim's excess."""
_NO_SCALE = "No merged scale passes for {}, so the paper's method gives no saving there."
_NO_SCALE_AT_ALL = (
    "No merged scale passes for {}, so the paper's method gives no saving for any model there."
)
_GIVEN_FAILS = "The scale given fails its tests for {}; the capital there is still counted."
_SINGLE_GRADE = (
    "The scale has a single grade for {}. Such a scale ranks no loans, and passing says only that "
    "the mean PD is right."
)


def capital_cautions(run: PdRun) -> Iterator[str]:
    yield from _unlike_scales(run)
    yield from _unsupported_claims_by_study(run)
    yield from _doubtful_scales(run)


def _unlike_scales(run: PdRun) -> Iterator[str]:
    settings = run.spec.section(Capital)
    scales = {
        tuple(settings.scale_of(model) or ())
        for model in run.spec.models
        if run.spec.gives_pds(model)
    }
    if len(scales) > 1:
        yield Note.warning(
            "capital.scale puts the models on different scales, and a finer scale saves capital "
            "by itself. To compare the models alone, give them all the same one, or none."
        )


def unsupported_claims(run: PdRun, cell: CellKey) -> str | None:
    """Name the claimed savings that lie above the whole interval of the observed ones.

    The sentence also says whose PDs are at fault.
    """
    name = run.spec.section(Capital).asset_class[0]
    claimed, observed = run.views.once(_savings_of_the_paper).get(cell, (None, None))
    if not (claimed and observed):
        return None
    doubted = [
        model
        for model in claimed.ranking()
        if claimed.estimate(model).value > max(observed.estimate(model).interval[1], 0)
    ]
    if not doubted:
        return None
    baseline = capital_baseline(run.spec)
    excess = _excess_of_capital(
        rows_where(run.table("capital"), **cell._asdict(), asset_class=name)
    )
    # A claim is too large by the baseline's excess and the model's shortfall together.
    limits = {model: _SHARE_OF_THE_FAULT * (excess[baseline] - excess[model]) for model in doubted}
    at_fault = [baseline] if excess[baseline] > max(min(limits.values()), 0) else []
    at_fault += [model for model in doubted if -excess[model] > max(limits[model], 0)]
    faults = "; ".join(
        f"{model} ask for {abs(math.expm1(excess[model])):.0%} "
        f"{'more' if excess[model] > 0 else 'less'}"
        for model in at_fault
    )
    claims = ", ".join(
        f"{model} ({percent(claimed.estimate(model).value)} claimed, "
        f"{percent(observed.estimate(model).value)} observed)"
        for model in doubted
    )
    cause = f"Against the capital that their default rates need, the PDs of {faults}. So the"
    return f"{cause if faults else 'The'} paper's method overstates the saving of {claims}"


def _savings_of_the_paper(run: PdRun) -> dict[CellKey, tuple[Sample, Sample]]:
    """Give each cell's claimed and observed saving."""
    if not len(run.table("capital")):
        return {}
    name = run.spec.section(Capital).asset_class[0]
    samples = run.samples([capital_metric("saving", name), capital_metric("saving_observed", name)])
    pairs = zip(samples[::2], samples[1::2], strict=True)
    return {CellKey.of(claimed.cell): (claimed, observed) for claimed, observed in pairs}


def _excess_of_capital(fits: pa.Table) -> dict[str, float]:
    """Give each model the log of K at its PDs over K at its default rates, without their noise."""
    if len(plain := rows_where(fits, replicate=PLAIN_FIT)):
        fits = plain
    names = ("k", "k_observed", "k_from_chance")
    sums = fits.group_by("model", use_threads=False).aggregate([(name, "sum") for name in names])
    return {
        row["model"]: math.log(row["k_sum"] / (row["k_observed_sum"] + row["k_from_chance_sum"]))
        if row["k_sum"] and row["k_observed_sum"]
        else 0.0
        for row in sums.to_pylist()
    }


def _unsupported_claims_by_study(run: PdRun) -> Iterator[str]:
    """Give a line for each study, on the cell with the most data that has such claims."""
    by_study: dict[str, dict[CellKey, str]] = defaultdict(dict)
    for cell in run.views.once(_savings_of_the_paper):
        if claims := unsupported_claims(run, cell):
            by_study[cell.study][cell] = claims
    # Studies that share their fits would say the same twice.
    cells = {by_cell[fullest(by_cell)]: fullest(by_cell) for by_cell in reversed(by_study.values())}
    for claims, cell in reversed(cells.items()):
        yield f"{claims}, in the study {describe(cell)}."


def _doubtful_scales(run: PdRun) -> Iterator[str]:
    """Say where a model has no scale, a scale that fails, or a scale of one grade."""
    fit = ", ".join(fit_columns(run))
    counts = run.sql(
        f"""
        select study, model, count(*) as replicates, count(*) filter (not passes) as failed,
            count(*) filter (grades is null) as unrated, count(*) filter (grades = 1) as single,
            max(replicate) = {PLAIN_FIT} as is_plain
        from (
            select distinct on ({fit}) * from capital semi join validation using ({fit})
        )
        group by all order by all
        """
    )
    settings = run.spec.section(Capital)
    baseline = capital_baseline(run.spec)
    places: dict[str, dict[str, list[str]]] = defaultdict(lambda: defaultdict(list))
    for row in counts.to_pylist():
        kind = "plain fits" if row["is_plain"] else "replicates"
        kind = "periods" if run.spec.scheme.period_column else kind
        remarks = {_SINGLE_GRADE: row["single"]}
        if row["unrated"]:
            remarks[_NO_SCALE_AT_ALL if row["model"] == baseline else _NO_SCALE] = row["failed"]
        elif not settings.master_scale:
            remarks[_GIVEN_FAILS] = row["failed"]
        for remark, count in remarks.items():
            if count:
                often = f"{row['model']} in {count:,} of {row['replicates']:,}"
                places[remark][f"{kind} of the study {row['study']}"].append(often)
    for remark, by_study in places.items():
        studies = (f"{listing(models)} {where}" for where, models in by_study.items())
        yield remark.format("; ".join(studies))


def savings_from_chance(run: PdRun) -> dict[tuple[CellKey, str], dict[str, float]]:
    """Give the part of each observed saving that is due to noisy default rates."""
    means = run.sql(
        f"""
        select study, rows, features, balance, model, asset_class,
            avg(saving_from_chance order by {", ".join(fit_columns(run))}) as chance
        from capital semi join validation using (study, rows, features, balance, model, replicate)
        where saving_from_chance is not null group by all
        """
    )
    by_metric: dict[tuple[CellKey, str], dict[str, float]] = defaultdict(dict)
    for row in means.to_pylist():
        metric = capital_metric("saving_observed", row["asset_class"])
        by_metric[CellKey.of(row), metric][row["model"]] = row["chance"]
    return by_metric
