"""From a spec to cells."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import pyarrow as pa

from creditsim import SettingError
from creditsim.task import Cell, Design, Resampling
from creditsim_tasks.data.loans import Loans, hash_arrays
from creditsim_tasks.fitting.jobs import (
    check_balancing,
    loan_tables,
    model_job,
    resampling,
)
from creditsim_tasks.fitting.memory import worker_bytes
from creditsim_tasks.fitting.model import PdModel, checked_models
from creditsim_tasks.fitting.partition import BOOTSTRAP, EACH_LOAN_ONCE, GROUP, PERIOD
from creditsim_tasks.learners import Scorecard
from creditsim_tasks.losses.spec import AMOUNTS
from creditsim_tasks.pd_models.blocks.stability.drift import feature_psi
from creditsim_tasks.pd_models.book import load_book, usable_rows
from creditsim_tasks.pd_models.extras import with_extras
from creditsim_tasks.pd_models.spec import PdSpec, PdStudy
from creditsim_tasks.pd_models.stored.details import level_table
from creditsim_tasks.pd_models.unit import riskiness


def design(spec: PdSpec) -> Design[Loans]:
    is_weighted = "weights" in spec.balances or spec.data.weight is not None
    models = checked_models(spec.models, weighted=is_weighted)
    loans = load_book(spec, models)
    models = {label: model.bound_to(loans, label) for label, model in models.items()}
    check_balancing(loans, spec.balances, spec.balance_to)
    cells = [cell for study in spec.studies for cell in _cells(study, spec, loans, models)]
    cells = with_extras(cells, spec, loans, models)
    rows = max(cell.draw["rows"] for cell in cells)
    return Design(
        cells,
        loans,
        loans.content_hash(),
        loan_tables(loans) | _further_tables(spec, loans, models),
        loans.notes,
        worker_bytes(loans, rows, models.values(), spec.balances),
        loans.values.nbytes,
    )


def _further_tables(
    spec: PdSpec, loans: Loans, models: Mapping[str, PdModel]
) -> dict[str, pa.Table]:
    """What only some specs need."""
    tables = {}
    scores = {
        label: riskiness(model, loans) for label, model in models.items() if not model.gives_pds
    }
    if scores:
        tables["_scores"] = pa.table(scores)
    if spec.losses:
        tables[AMOUNTS] = spec.losses.amounts(loans)
    if spec.segments:
        tables["_segments"] = pa.table(dict(loans.labels))
    if spec.explain or any(isinstance(model.learner, Scorecard) for model in models.values()):
        tables["_levels"] = level_table(loans)
    if spec.stability and spec.split.date:
        tables["_feature_psi"] = feature_psi(loans)
    return tables


def _cells(label: str, spec: PdSpec, loans: Loans, models: Mapping[str, PdModel]) -> Iterator[Cell]:
    pool = usable_rows(loans)
    study = _with_sizes(label, spec.studies[label], {"rows": pool, "features": len(loans.features)})
    split: dict[str, Any] = {
        key: hash_arrays(loans.columns[key]) for key in (GROUP, PERIOD) if key in loans.columns
    }
    if PERIOD not in split:
        split["test_size"] = spec.test_size
    for levels, replicates in study.combinations():
        rows = levels["rows"]
        features = levels["features"]
        # Balancing is part of the model, so that every level of it sees the same rows.
        draw = {"rows": rows, "features": features, **split}
        jobs = {
            name: model_job(
                model,
                levels["balance"],
                spec,
                loans,
                (rows, features),
                tune_once=spec.tuning == "once",
            )
            for name, model in models.items()
        }
        cell = Cell(label, levels, replicates, draw, jobs)
        if PERIOD in split:
            yield _out_of_time(cell, pool, has_all_features=features == len(loans.features))
        else:
            yield replace(cell, resampling=resampling(pool, rows, spec.test_size))


def _out_of_time(cell: Cell, pool: int, *, has_all_features: bool) -> Cell:
    """There is one split in time, so replicates must resample the loans on each side of it."""
    rows = cell.draw["rows"]
    each_once = {**cell.draw, EACH_LOAN_ONCE: True}
    if rows < pool:
        overlap = rows / (pool - rows)
        return replace(cell, draw=each_once, resampling=Resampling("subsamples", overlap))
    # A bootstrap's spread is itself the standard error. With a random subset of the features,
    # no single fit could stand for the cell.
    plain_draw = each_once if has_all_features else None
    return replace(cell, resampling=Resampling(BOOTSTRAP, 1.0), plain_draw=plain_draw)


def _with_sizes(label: str, study: PdStudy, available: Mapping[str, int]) -> PdStudy:
    """The study with `all` as a number, so that it shares its fits with any that means the same."""
    resolved = {}
    for factor, limit in available.items():
        at = ("studies", label, factor)
        resolved[factor] = [limit if level == "all" else level for level in getattr(study, factor)]
        if max(resolved[factor]) > limit:
            raise SettingError(
                at, f"{max(resolved[factor]):,} is more than the {limit:,} {factor} of the data"
            )
        if resolved[factor].count(limit) > 1:
            raise SettingError(at, f"{limit} and all are the same level")
    return study.model_copy(update=resolved)
