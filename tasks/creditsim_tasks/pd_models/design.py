"""From a spec to the engine's plan: its cells, the blocks' own units, and the tables to store."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import replace

import pyarrow as pa

from creditsim import SettingError
from creditsim.task import Cell, Design
from creditsim_tasks.data.loans import Loans
from creditsim_tasks.fitting.given_pds import given_pds_table
from creditsim_tasks.fitting.jobs import check_balancing, loan_tables, model_job, on_loans
from creditsim_tasks.fitting.memory import worker_bytes
from creditsim_tasks.fitting.model import PdModel, checked_models
from creditsim_tasks.pd_models.blocks import blocks_in
from creditsim_tasks.pd_models.blocks.base import Planning
from creditsim_tasks.pd_models.book import load_book
from creditsim_tasks.pd_models.spec import PdSpec, PdStudy
from creditsim_tasks.pd_models.stored.places import CellKey
from creditsim_tasks.pd_models.unit import riskiness


def design(spec: PdSpec) -> Design[Loans]:
    is_weighted = "weights" in spec.balances or spec.data.weight is not None
    models = checked_models(spec.models, weighted=is_weighted, device=spec.device)
    loans = load_book(spec, models)
    models = {label: model.bound_to(loans, label) for label, model in models.items()}
    check_balancing(loans, spec.balances, spec.balance_to)
    cells = [cell for study in spec.studies for cell in _cells(study, spec, loans, models)]
    by_key = {CellKey.of({"study": cell.study, **cell.levels}): cell for cell in cells}
    planning = Planning(spec, loans, models, by_key)
    tables = {**loan_tables(loans), **_scores_table(loans, models), **spec.scheme.tables(loans)}
    tables |= {**spec.inference.tables(loans), **given_pds_table(loans, spec.models)}
    extras = defaultdict(list)
    for block in blocks_in(spec):
        tables |= block.tables(planning)
        for key, extra in block.units(planning):
            extras[key].append(extra)
    rows = max(key.rows for key in by_key)
    return Design(
        [replace(cell, extras=extras[key]) for key, cell in by_key.items()],
        loans,
        loans.content_hash(),
        tables,
        loans.notes,
        worker_bytes(loans, rows, models.values(), spec.balances),
        loans.values.nbytes,
        draws_identify_data=bool(cells[0].periods),
        may_run_in_driver=True,
    )


def _scores_table(loans: Loans, models: Mapping[str, PdModel]) -> dict[str, pa.Table]:
    """Give a table of the models that are columns of scores, if there are any."""
    scores = {
        label: riskiness(model, loans) for label, model in models.items() if not model.gives_pds
    }
    return {"_scores": pa.table(scores)} if scores else {}


def _cells(label: str, spec: PdSpec, loans: Loans, models: Mapping[str, PdModel]) -> Iterator[Cell]:
    """Give a study's cells, each with a job for every model."""
    scheme = spec.scheme_of(label)
    available = {"rows": scheme.usable_rows(loans), "features": len(loans.features)}
    study = _with_sizes(label, spec.studies[label], available)
    tunes_once = spec.tuning == "once"
    columns = {name: model.column for name, model in models.items() if model.column is not None}
    for levels, replicates in study.combinations():
        # Balancing is part of the model, so that every level of it sees the same rows.
        draw = {"rows": levels["rows"], "features": levels["features"]}
        shape = (levels["rows"], levels["features"])
        jobs = {
            name: model_job(model, levels["balance"], spec, loans, shape, tune_once=tunes_once)
            for name, model in models.items()
        }
        cell = scheme.planned(Cell(label, levels, replicates, draw, jobs), loans)
        periods = []
        for period in cell.periods:
            # A column's key holds only the values of this period's loans.
            used = scheme.loans_of(period, loans) if columns else slice(None)
            keyed = {name: on_loans(jobs[name], columns[name], loans, used) for name in columns}
            periods.append(replace(period, models=keyed))
        yield replace(cell, periods=periods)


def _with_sizes(label: str, study: PdStudy, available: Mapping[str, int]) -> PdStudy:
    """Replace the level `all` by its number, so that studies of one size share their fits."""
    resolved = {}
    for factor, limit in available.items():
        setting = ("studies", label, factor)
        resolved[factor] = [limit if level == "all" else level for level in getattr(study, factor)]
        if max(resolved[factor]) > limit:
            raise SettingError(
                setting,
                f"{max(resolved[factor]):,} is more than the {limit:,} {factor} of the data",
            )
        if resolved[factor].count(limit) > 1:
            raise SettingError(setting, f"{limit} and all are the same level")
    return study.model_copy(update=resolved)
