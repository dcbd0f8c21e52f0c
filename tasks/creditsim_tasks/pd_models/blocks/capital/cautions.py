"""What a reader of a capital saving must know."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator

from creditsim.task import PLAIN_FIT, Sample
from creditsim.wording import percent
from creditsim_tasks.pd_models.blocks.capital.metrics import capital_metric
from creditsim_tasks.pd_models.blocks.capital.spec import Capital, capital_baseline
from creditsim_tasks.pd_models.spec import PdRun
from creditsim_tasks.pd_models.stored.places import CellKey, describe, fullest

# A part of a saving that is smaller than this is not worth a line under the table.
_NOTABLE_CHANCE = 0.005


def capital_cautions(run: PdRun) -> Iterator[str]:
    yield from _unsupported_claims(run)
    yield from _doubtful_scales(run)
    yield from _notable_chance(run)
    if run.spec.scheme.group:
        yield (
            "The tests of calibration assume that loans default independently. If those of one "
            "group default together, their p-values are too small."
        )


def overclaims(claimed: Sample, observed: Sample, model: str) -> bool:
    """Whether the model claims a saving above the whole interval of the observed one."""
    return claimed.estimate(model).value > max(observed.estimate(model).interval[1], 0)


def _unsupported_claims(run: PdRun) -> Iterator[str]:
    """One line for each study: of its cells with such claims, the one with the most data."""
    if not len(run.table("capital")):
        return
    name = run.spec.section(Capital).asset_class[0]
    samples = run.samples([capital_metric("saving", name), capital_metric("saving_observed", name)])
    by_study: dict[str, dict[CellKey, list[str]]] = defaultdict(dict)
    for claimed, observed in zip(samples[::2], samples[1::2], strict=True):
        if claims := [
            f"{model} ({percent(claimed.estimate(model).value)} against "
            f"{percent(observed.estimate(model).value)})"
            for model in claimed.ranking()
            if overclaims(claimed, observed, model)
        ]:
            by_study[claimed.cell["study"]][CellKey.of(claimed.cell)] = claims
    for by_cell in by_study.values():
        cell = fullest(by_cell)
        yield (
            "The outcomes do not support the capital saving claimed by "
            f"{', '.join(by_cell[cell])}, in the study {describe(cell)}. PDs that are too low or "
            "too widely spread claim a saving whether or not they are right."
        )


def _doubtful_scales(run: PdRun) -> Iterator[str]:
    counts = run.sql(
        f"""
        select study, model, count(*) as replicates, count(*) filter (not passes) as failed,
            count(*) filter (grades is null) as unrated, count(*) filter (grades = 1) as single,
            max(replicate) = {PLAIN_FIT} as is_plain
        from (
            select distinct on (study, rows, features, balance, model, replicate) *
            from capital semi join validation
                using (study, rows, features, balance, model, replicate)
        )
        group by all order by all
        """
    )
    for row in counts.to_pylist():
        model = row["model"]
        kind = "plain fits" if row["is_plain"] else "replicates"
        where = f"of {row['replicates']:,} {kind} of the study {row['study']}"
        if row["unrated"]:
            whose = "any model" if model == capital_baseline(run.spec) else "it"
            yield (
                f"No rating scale passes for {model} in {row['failed']:,} {where}; no saving is "
                f"claimed for {whose} there."
            )
        elif row["failed"]:
            yield (
                f"The scale given for {model} fails its tests in {row['failed']:,} {where}; its "
                "capital there is still counted."
            )
        if row["single"]:
            yield (
                f"The scale of {model} has a single grade in {row['single']:,} {where}. Such a "
                "scale ranks no loans, and passing says only that the mean PD is right."
            )


def savings_from_chance(run: PdRun) -> dict[tuple[CellKey, str], dict[str, float]]:
    """By cell, metric and model: how much of the observed saving is due to noisy default rates."""
    means = run.sql(
        """
        select study, rows, features, balance, model, asset_class,
            avg(saving_from_chance order by replicate) as chance
        from capital semi join validation using (study, rows, features, balance, model, replicate)
        where saving_from_chance is not null group by all
        """
    )
    found: dict[tuple[CellKey, str], dict[str, float]] = defaultdict(dict)
    for row in means.to_pylist():
        metric = capital_metric("saving_observed", row["asset_class"])
        found[CellKey.of(row), metric][row["model"]] = row["chance"]
    return found


def _notable_chance(run: PdRun) -> Iterator[str]:
    metric = capital_metric("saving_observed", run.spec.section(Capital).asset_class[0])
    found = [
        (abs(chance), chance, model, cell)
        for (cell, name), by_model in run.views.once(savings_from_chance).items()
        for model, chance in by_model.items()
        if name == metric
    ]
    if found and max(found)[0] >= _NOTABLE_CHANCE:
        size, chance, model, cell = max(found)
        effect = "raises" if chance > 0 else "lowers"
        yield (
            "The default rates of small grades differ by chance, which favours the model whose "
            f"scale has more grades. That {effect} the observed saving of {model} by about "
            f"{100 * size:.1f} points, in the study {describe(cell)}. The interval allows for it."
        )
