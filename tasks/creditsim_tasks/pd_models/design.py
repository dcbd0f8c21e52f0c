"""From a spec to cells."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa

from creditsim.errors import SettingError
from creditsim.task import Cell, Design, Model, Resampling
from creditsim_tasks.data.loans import Loans, hash_arrays
from creditsim_tasks.data.sampling import held_out_counts
from creditsim_tasks.fitting.balancing import Balance, aims_at_a_share
from creditsim_tasks.fitting.model import PdModel, parse_models
from creditsim_tasks.fitting.partition import BOOTSTRAP, EACH_LOAN_ONCE, GROUP, PERIOD
from creditsim_tasks.fitting.recipe import Procedure, Recipe
from creditsim_tasks.pd_models.book import load_book, pd_column, usable_rows
from creditsim_tasks.pd_models.spec import PdSpec, PdStudy


def design(spec: PdSpec) -> Design[Loans]:
    models = parse_models(spec.models)
    for label, model in models.items():
        model.check(label, weighted="weights" in spec.balances)
    loans = load_book(spec, models)
    check_balancing(loans, spec.balances, spec.balance_to)
    cells = [cell for study in spec.studies for cell in _cells(study, spec, loans, models)]
    return Design(
        cells, loans, loans.content_hash(), loan_tables(loans), loans.notes, worker_bytes(loans)
    )


def worker_bytes(loans: Loans | None) -> int:
    """The libraries, and the split, scaled, binned and resampled copies of the data."""
    return 700 * 2**20 + (0 if loans is None else 4 * loans.values.nbytes)


def check_balancing(loans: Loans, balances: Iterable[Balance], default_share: float) -> None:
    if any(map(aims_at_a_share, balances)) and loans.defaults.mean() >= default_share:
        raise SettingError(
            ("balance_to",),
            f"{loans.defaults.mean():.1%} of the loans are defaults already, so resampling to "
            f"{default_share:.0%} would do nothing. Raise balance_to, up to 0.5.",
        )


def resampling(pool: int, rows: int, test_size: float) -> Resampling:
    """For `rows` loans drawn from a pool and then split.

    A statistic of n of the N loans varies between replicates by σ²(1/n − 1/N), and between pools
    by σ²/N: their ratio is n/(N − n). With the test loans as n, that is Nadeau and Bengio's
    correction; with the training loans, the delete-d jackknife's.
    """
    tested = held_out_counts(rows, 0, test_size)[0]
    test_overlap, train_overlap = (n / max(pool - n, 1) for n in (tested, rows - tested))
    name = "partitions" if rows == pool else "subsamples"
    return Resampling(name, test_overlap, max(test_overlap, train_overlap))


def _cells(label: str, spec: PdSpec, loans: Loans, models: Mapping[str, PdModel]) -> Iterator[Cell]:
    pool = usable_rows(loans)
    study = _with_sizes(label, spec.studies[label], {"rows": pool, "features": len(loans.features)})
    split: dict[str, Any] = {
        key: hash_arrays(loans.columns[key]) for key in (GROUP, PERIOD) if key in loans.columns
    }
    if PERIOD not in split:
        split["test_size"] = spec.test_size
    for levels, replicates in study.combinations():
        rows, features = levels["rows"], levels["features"]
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
    rows, each_once = cell.draw["rows"], {**cell.draw, EACH_LOAN_ONCE: True}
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
    for factor, most in available.items():
        at = ("studies", label, factor)
        resolved[factor] = [most if level == "all" else level for level in getattr(study, factor)]
        if max(resolved[factor]) > most:
            raise SettingError(
                at, f"{max(resolved[factor]):,} is more than the {most:,} {factor} of the data"
            )
        if resolved[factor].count(most) > 1:
            raise SettingError(at, f"{most} and all are the same level")
    return study.model_copy(update=resolved)


def model_job(
    model: PdModel,
    balance: Balance,
    procedure: Procedure,
    loans: Loans | None,
    shape: tuple[int, int],
    *,
    tune_once: bool = False,
) -> Model:
    if model.column is not None and loans is not None:
        recipe = Recipe(model, "none", procedure)
        content = hash_arrays(loans.columns[pd_column(model.column)].astype(np.float32))
        return Model({**recipe.settings(), "content": content}, recipe.cost(*shape))
    recipe = Recipe(model, balance, procedure)
    if not (model.tuned and tune_once):
        return Model(recipe.settings(), recipe.cost(*shape), device=recipe.device)
    search = replace(recipe, model=replace(model, calibrate=None))
    first = Model(
        {**search.settings(), "search_only": True}, search.cost(*shape), device=recipe.device
    )
    return Model(recipe.settings(), recipe.cost(*shape, searching=False), first, recipe.device)


def loan_tables(loans: Loans) -> dict[str, pa.Table]:
    dataset = {
        "rows": len(loans),
        "features": len(loans.features),
        "defaults": int(loans.defaults.sum()),
        "synthetic": loans.synthetic,
    }
    side = {key: loans.columns[key] for key in ("exposure", "lgd", GROUP) if key in loans.columns}
    ids = {} if loans.ids is None else {"id": loans.ids}
    features = {
        "feature": loans.features,
        "type": [loans.kinds.get(name, "number") for name in loans.features],
        "missing": [np.isnan(column).sum() for column in loans.values.T],
    }
    numbers = np.arange(len(loans), dtype=np.int32)
    return {
        "features": pa.table(features),
        "dataset": pa.Table.from_pylist([dataset]),
        "loans": pa.table(
            {"loan": numbers, "data_row": loans.rows, **ids, "defaulted": loans.defaults, **side}
        ),
    }
