"""What a reader of a capital saving must know."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator

from creditsim.tables import rows_where
from creditsim.task import PLAIN_FIT, Note, Sample
from creditsim.wording import listing, percent
from creditsim_tasks.pd_models.blocks.capital.metrics import capital_metric
from creditsim_tasks.pd_models.blocks.capital.spec import Capital, capital_baseline
from creditsim_tasks.pd_models.blocks.capital.validation import CALIBRATION_TESTS, failed_tests
from creditsim_tasks.pd_models.spec import PdRun
from creditsim_tasks.pd_models.stored.places import (
    CellKey,
    cells_of,
    describe,
    fit_columns,
    fullest,
)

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
    places = run.sql(f"select distinct {', '.join(CellKey._fields)} from validation")
    tested = set(map(CellKey.of, places.to_pylist()))
    cells = [cell for cell in run.views.once(cells_of) if cell in tested]
    if cells and (failed := failed_calibration(run, fullest(cells))):
        yield Note.warning(f"the {failed}")
    yield from _unlike_scales(run)
    yield from _unsupported_claims(run)
    yield from _doubtful_scales(run)
    if run.spec.scheme.group and not run.spec.scheme.period_column:
        yield (
            "The tests of calibration assume that loans default independently. If those of one "
            "group default together, their p-values are too small."
        )


def failed_calibration(run: PdRun, cell: CellKey) -> str | None:
    """A sentence that goes on from "the"."""
    if run.spec.scheme.period_column:
        return None  # True PDs fail these in most years. The block `periods` has the right tests.
    fits = rows_where(run.table("validation"), **cell._asdict())
    fits = fits.select(["model", *(f"{test}_p" for test in CALIBRATION_TESTS)])
    failures = []
    for model in run.spec.models:
        rows = rows_where(fits, model=model).to_pylist()
        if tests := failed_tests(rows):
            failures.append(f"{model} ({', '.join(tests)})")
    if not failures:
        return None
    return (
        f"PDs of these models fail tests of calibration: {', '.join(failures)}. Calibrate them "
        "before they go into capital or prices."
    )


def _unlike_scales(run: PdRun) -> Iterator[str]:
    settings = run.spec.section(Capital)
    scales = {
        tuple(settings.scale_of(one) or ()) for one in run.spec.models if run.spec.gives_pds(one)
    }
    if len(scales) > 1:
        yield Note.warning(
            "capital.scale puts the models on different scales, and a finer scale saves capital "
            "by itself. To compare the models alone, give them all the same one, or none."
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
            f"{model} ({percent(claimed.estimate(model).value)} claimed, "
            f"{percent(observed.estimate(model).value)} observed)"
            for model in claimed.ranking()
            if overclaims(claimed, observed, model)
        ]:
            by_study[claimed.cell["study"]][CellKey.of(claimed.cell)] = claims
    # Studies that share their fits would say the same twice.
    cells = {", ".join(own[fullest(own)]): fullest(own) for own in reversed(by_study.values())}
    for named, cell in reversed(cells.items()):
        yield (
            "In the paper's method, the outcomes do not support the capital saving claimed by "
            f"{named}, in the study {describe(cell)}. PDs that are too low or too widely spread "
            "claim a saving whether or not they are right."
        )


def _doubtful_scales(run: PdRun) -> Iterator[str]:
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
        yield remark.format("; ".join(f"{listing(own)} {where}" for where, own in by_study.items()))


def savings_from_chance(run: PdRun) -> dict[tuple[CellKey, str], dict[str, float]]:
    """By cell, metric and model: how much of the observed saving is due to noisy default rates."""
    means = run.sql(
        f"""
        select study, rows, features, balance, model, asset_class,
            avg(saving_from_chance order by {", ".join(fit_columns(run))}) as chance
        from capital semi join validation using (study, rows, features, balance, model, replicate)
        where saving_from_chance is not null group by all
        """
    )
    found: dict[tuple[CellKey, str], dict[str, float]] = defaultdict(dict)
    for row in means.to_pylist():
        metric = capital_metric("saving_observed", row["asset_class"])
        found[CellKey.of(row), metric][row["model"]] = row["chance"]
    return found
