"""`creditsim score`: fitting one of a run's models on all its loans, for PDs of another file.

A run keeps no fitted model, so its book is read and the model is fitted anew. The other file is
read with the book's kinds and levels. Notes say where its loans differ from the book's in a way
that moves their PDs.
"""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import quote

import numpy as np
import pyarrow as pa
from threadpoolctl import threadpool_limits

import creditsim
from creditsim import InputError
from creditsim.spec import unknown
from creditsim.task import Draw
from creditsim.wording import listing
from creditsim_tasks.arrays import Floats
from creditsim_tasks.commands.score_columns import card_columns, grade_columns, identifier
from creditsim_tasks.commands.second_file import ID_KEY, open_like
from creditsim_tasks.data.changes import Change, Usual, change_notes, changed_shares, shift
from creditsim_tasks.data.loans import Loans
from creditsim_tasks.data.new_loans import NewLoans
from creditsim_tasks.data.reading import Table
from creditsim_tasks.data.source import as_ids, infinite_notes
from creditsim_tasks.fitting.model import checked_models, parse_models
from creditsim_tasks.fitting.partition import Partition
from creditsim_tasks.fitting.recipe import Recipe
from creditsim_tasks.fitting.schemes import draw_partition, whole_book
from creditsim_tasks.learners.base import FittedModel, checked_pds, uses_gpu_kernel
from creditsim_tasks.learners.training import TooFewDefaults
from creditsim_tasks.learners.trees.boosting import KernelTrees
from creditsim_tasks.matrices import MISSING_LEVEL, Features, column_of, gather
from creditsim_tasks.pd_models.book import load_book
from creditsim_tasks.pd_models.spec import PdSpec

_REFUSED_BY_XGBOOST = re.compile(r"[\[\]<\x00-\x1f]")


class Scored(NamedTuple):
    table: pa.Table
    notes: list[str]
    model: FittedModel
    book: Partition


def score_file(folder: Path, file: Path, label: str, overrides: Mapping[str, Any]) -> Scored:
    spec, recipe, book = _what_to_fit(folder, label)
    loans = book.loans
    needed = [loans.features[position] for position in np.unique(book.train.origins.feature)]
    table = open_like(spec.data, file, needed[:1], overrides)
    new, values = read_loans(table, loans, needed)
    id_column, id_notes = identifier(table, spec, loans, overrides.get(ID_KEY))
    with threadpool_limits(1):
        try:
            fitted = recipe.fit(book.train, book.draw.seed).model
        except TooFewDefaults as reason:
            raise InputError(f"cannot fit {label}: {reason}") from None
        encoded = book.encode(values)
        pd = checked_pds(fitted, encoded)
        warnings = notes_on_changes(fitted, book, values, new.unseen)
    ids = {} if id_column is None else {"id": as_ids(table.text(id_column, literal=True))}
    # Programs may read the columns by position, which is fixed for `pd`.
    first = {"data_row": np.arange(1, len(pd) + 1), **(ids if spec.data.id else {}), "pd": pd}
    further = ids | grade_columns(spec, pd) | card_columns(fitted, encoded, loans.features)
    done = f"{file.name}: {len(pd):,} loans, scored by {label} fitted on all {len(loans):,}."
    notes = [done, *table.notes, *id_notes, *infinite_notes(new.infinite), *warnings]
    return Scored(pa.table(first | further), notes, fitted, book)


def _what_to_fit(folder: Path, label: str) -> tuple[PdSpec, Recipe, Partition]:
    run = creditsim.open_run(folder)
    spec = run.spec
    if not isinstance(spec, PdSpec):
        raise InputError(
            f"{folder} is a run of {spec.task}, and only pd_models has models to score with"
        )
    if label not in spec.models:
        raise InputError(unknown("model", label, spec.models))
    # Only the one model is checked, so that another's estimator need not be installed.
    chosen = checked_models({label: spec.models[label]}, weighted=spec.data.weight is not None)
    if chosen[label].column is not None:
        raise InputError(f"{label} is a column of the run's file, so there is nothing to fit")
    loans = load_book(spec, parse_models(spec.models))
    if loans.content_hash() != run.manifest.data_hash or (
        list(loans.features) != run.table("features")["feature"].to_pylist()
    ):
        raise InputError(
            f"{spec.data.path} has changed since the run, whose results no longer describe a model "
            "fitted on it. Restore the file, or run the spec again."
        )
    model = chosen[label].bound_to(loans, label)
    if uses_gpu_kernel(model.learner):  # One fit gains nothing from a GPU, and should need none.
        on_cpu = [candidate.model_copy(update={"device": "cpu"}) for candidate in model.candidates]
        model = replace(model, candidates=on_cpu)
    book = draw_partition(loans, Draw(spec.seed, 0, whole_book(loans))).seen_by(model)
    return spec, Recipe(model, "none", spec), book


def read_loans(table: Table, loans: Loans, needed: Sequence[str]) -> tuple[NewLoans, Features]:
    """Read a column for each of the book's features. Those that are not `needed` may be absent."""
    if not len(table):
        raise InputError(f"{table.origin} has no loans")
    if absent := [name for name in needed if not table.has(name)]:
        raise InputError(f"{table.origin} lacks columns that the model needs: {listing(absent)}")
    units = {name: table.like.ticks_per_day(name) for name in needed} if table.like else {}
    new = NewLoans(table, loans.kinds, loans.levels, units)

    def read(name: str) -> Floats:
        return new.read(name, table.find(name, ())) if name in needed else np.zeros(len(table))

    return new, gather(map(read, loans.features), (len(table), len(loans.features)))


def notes_on_changes(
    model: FittedModel, book: Partition, values: Features, unseen: Mapping[str, list[str]]
) -> list[str]:
    """Say how the new loans' `values` differ from the book's, where that moves their PDs."""
    loans = book.loans
    used = np.unique(book.train.origins.feature).tolist()
    changes: list[Change] = []
    for position in used:
        name, is_text = loans.features[position], bool(loans.is_text[position])
        before, now = column_of(loans.values, position), column_of(values, position)
        usual = Usual.of(position, name, before, loans.weights, is_text=is_text)
        changes += usual.changes(now, unseen.get(name, ()))
        is_date = loans.kinds.get(name) == "date"
        if not is_text:
            changes.append(shift(usual, before, loans.weights, now, is_date=is_date))
        if not is_date:
            levels = loans.levels[name].to_pylist() if is_text else ()
            changes += changed_shares(usual, before, loans.weights, now, levels)
    return change_notes(
        changes, len(used), values, lambda rows: checked_pds(model, book.encode(rows))
    )


def trees_as_json(scored: Scored) -> str:
    """Write the trees in XGBoost's format. A level's 0/1 column is named `feature=level`."""
    if not isinstance(scored.model, KernelTrees):
        raise InputError("--save-trees is for xgboost with backend: kernel and no calibrate")
    if scored.model.omits_values:
        raise InputError(
            "on this sparse book the trees treat each column's commonest value as missing, which "
            "XGBoost's file cannot say. For --save-trees, give the model sparse: false."
        )
    loans = scored.book.loans
    origins = scored.book.train.origins
    names = []
    for position, code in zip(origins.feature, origins.level, strict=True):
        name = loans.features[position]
        if not np.isnan(code):
            level = "" if code == MISSING_LEVEL else loans.levels[name][int(code)].as_py()
            name = f"{name}={level}"
        names.append(name)
    checked = [_REFUSED_BY_XGBOOST.sub(lambda match: quote(match[0]), name) for name in names]
    if repeated := [name for name, count in Counter(checked).items() if count > 1]:
        raise InputError(f"the trees would have two columns named {repeated[0]}; rename a feature")
    return scored.model.to_json(names, checked)
