"""Planning the units that give no PDs: explanations, a scorecard's points, and drift."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

from creditsim.task import Cell, Extra, Model, Settings
from creditsim_tasks.data.loans import Loans, hash_arrays
from creditsim_tasks.fitting.jobs import model_job
from creditsim_tasks.fitting.model import PdModel
from creditsim_tasks.fitting.partition import EACH_LOAN_ONCE, GROUP, WHOLE_BOOK
from creditsim_tasks.fitting.roles import Role
from creditsim_tasks.learners import Scorecard
from creditsim_tasks.pd_models.book import usable_rows
from creditsim_tasks.pd_models.spec import PdSpec
from creditsim_tasks.pd_models.stored.predictions import CellKey, fullest

_EXPLAINING_COST = 2


def with_extras(
    cells: Sequence[Cell], spec: PdSpec, loans: Loans, models: Mapping[str, PdModel]
) -> list[Cell]:
    """They belong to the cell with the most data."""
    keys = [CellKey.of({"study": cell.study, **cell.levels}) for cell in cells]
    main = fullest(keys)
    explained = main
    if spec.explain and spec.explain.study:
        explained = fullest(key for key in keys if key.study == spec.explain.study)
    return [
        replace(
            cell,
            extras=[
                *(_explanations(cell, spec, models) if key == explained else ()),
                *(_of_the_book(cell, spec, loans, models) if key == main else ()),
            ],
        )
        for cell, key in zip(cells, keys, strict=True)
    ]


def whole_book(loans: Loans) -> Settings:
    """The draw that trains on every loan."""
    groups = {GROUP: hash_arrays(loans.columns[GROUP])} if GROUP in loans.columns else {}
    return {WHOLE_BOOK: True, "features": len(loans.features), **groups}


def _explanations(cell: Cell, spec: PdSpec, models: Mapping[str, PdModel]) -> Iterator[Extra]:
    for label, job in cell.models.items():
        if spec.explain and models[label].column is None:
            settings = {**Role.EXPLAIN.marking(job.settings), "curves": spec.explain.curves}
            explaining = replace(job, settings=settings, cost=_EXPLAINING_COST * job.cost)
            yield Extra(label, explaining, min(spec.explain.replicates, cell.replicates))


def _of_the_book(
    cell: Cell, spec: PdSpec, loans: Loans, models: Mapping[str, PdModel]
) -> Iterator[Extra]:
    def job(role: Role, model: PdModel) -> Model:
        plain = model_job(model, "none", spec, loans, loans.values.shape)
        return replace(plain, settings=role.marking(plain.settings))

    everything = {"rows": usable_rows(loans), "features": len(loans.features)}
    for label, model in models.items():
        if isinstance(model.learner, Scorecard):
            card = job(Role.CARD, replace(model, calibrate=None))
            yield Extra(label, card, draw=whole_book(loans))
        if spec.stability and spec.split.date:
            both_periods = {**cell.draw, **everything, EACH_LOAN_ONCE: True}
            yield Extra(label, job(Role.DRIFT, model), draw=both_periods)
