"""Fitting one of a run's models on all its loans, and giving PDs for another file."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from threadpoolctl import threadpool_limits

import creditsim
from creditsim import InputError
from creditsim.spec import unknown
from creditsim.task import Draw, Note
from creditsim.wording import listing
from creditsim_tasks.arrays import Flags, Floats
from creditsim_tasks.commands.second_file import open_like
from creditsim_tasks.data.loading import gather
from creditsim_tasks.data.loans import UNSEEN_LEVEL, Loans
from creditsim_tasks.data.reading import Table
from creditsim_tasks.data.reading.levels import level_keys
from creditsim_tasks.data.source import as_ids, canonical, infinite_notes
from creditsim_tasks.fitting.model import checked_models, parse_models
from creditsim_tasks.fitting.partition import Partition
from creditsim_tasks.fitting.recipe import Recipe
from creditsim_tasks.fitting.schemes import draw_partition, whole_book
from creditsim_tasks.learners.base import FittedModel, checked_pds, uses_gpu_kernel
from creditsim_tasks.learners.training import TooFewDefaults
from creditsim_tasks.learners.trees.boosting import KernelTrees
from creditsim_tasks.matrices import MISSING_LEVEL, column_of
from creditsim_tasks.pd_models.book import load_book
from creditsim_tasks.pd_models.spec import PdSpec

_FAR_EMPTIER = 0.2
_BY_CHANCE = 0.001


class Scored(NamedTuple):
    table: pa.Table
    notes: list[str]
    model: FittedModel
    book: Partition


def score_file(folder: Path, file: Path, label: str, overrides: Mapping[str, Any]) -> Scored:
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
        on_cpu = [one.model_copy(update={"device": "cpu"}) for one in model.candidates]
        model = replace(model, candidates=on_cpu)
    book = draw_partition(loans, Draw(spec.seed, 0, whole_book(loans))).seen_by(model)
    needed = [loans.features[position] for position in np.unique(book.train.origins.feature)]
    reader = _Reader(open_like(spec.data, file, needed[:1], overrides), loans)
    values = gather(reader.columns(needed), (len(reader.table), len(loans.features)))
    ids = {} if spec.data.id is None else {"id": reader.ids(spec.data.id)}
    try:
        with threadpool_limits(1):
            fitted = Recipe(model, "none", spec).fit(book.train, book.draw.seed).model
            pd = checked_pds(fitted, book.encode(values))
    except TooFewDefaults as reason:
        raise InputError(f"cannot fit {label}: {reason}") from None
    table = pa.table({"data_row": np.arange(1, len(pd) + 1), **ids, "pd": pd})
    done = f"{file.name}: {len(pd):,} loans, scored by {label} fitted on all {len(loans):,}."
    return Scored(table, [done, *reader.table.notes, *reader.notes], fitted, book)


def trees_as_json(scored: Scored) -> str:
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
    return scored.model.to_json(names)


def _is_far_emptier(is_missing: Flags, before: float) -> bool:
    """By a fifth of the loans, and by more than chance would give a short file."""
    from scipy.special import bdtrc

    chance = bdtrc(is_missing.sum() - 1, len(is_missing), before)
    return bool(is_missing.mean() > before + _FAR_EMPTIER and chance < _BY_CHANCE)


class _Reader:
    """It reads the second file's columns with the first one's types and levels."""

    def __init__(self, table: Table, loans: Loans) -> None:
        self.table = table
        if not len(table):
            raise InputError(f"{table.origin} has no loans")
        self.notes: list[str] = []
        self._loans = loans

    def ids(self, name: str) -> pa.ChunkedArray:
        return as_ids(self.table.text(self.table.find(name, ("data", "id")), literal=True))

    def columns(self, names: Sequence[str]) -> Iterator[Floats]:
        """One for each of the book's features. Those that the model does not use may be absent."""
        if absent := [name for name in names if not self.table.has(name)]:
            raise InputError(
                f"{self.table.origin} lacks columns that the model needs: {listing(absent)}"
            )
        everyone = np.ones(len(self.table), dtype=bool)
        infinite: dict[str, int] = {}
        emptier = []
        for position, name in enumerate(self._loans.features):
            if name not in names:
                yield np.zeros(len(self.table))
                continue
            own = self.table.find(name, ())
            kind = self._loans.kinds.get(name, "number")
            numbers = self.table.interpret(own, kind)[1]
            if numbers is None:
                numbers = self._codes(name, own)
            else:
                self._check_range(position, numbers)
                numbers = canonical(numbers, self.table, own, everyone, infinite)
            before = np.isnan(column_of(self._loans.values, position)).mean()
            if _is_far_emptier(np.isnan(numbers), before):
                emptier.append(f"{name} ({np.isnan(numbers).mean():.0%}, against {before:.0%})")
            yield numbers
        self.notes += infinite_notes(infinite)
        if emptier:
            self.notes.append(
                Note.warning(
                    f"far more values are missing than in the run's file: {listing(emptier)}. The "
                    "PDs of those loans rest on a guess."
                )
            )

    def _codes(self, name: str, own: str) -> Floats:
        text = self.table.text(own)
        levels = self._loans.levels[name]
        codes = pc.index_in(text, levels)
        if not self.table.is_exact(own):
            codes = pc.coalesce(codes, pc.index_in(level_keys(text), level_keys(levels)))
        is_unseen = pc.and_(codes.is_null(), text.is_valid())
        if len(unseen := text.filter(is_unseen)):
            self.notes.append(
                Note.warning(
                    f"{len(unseen):,} loans have a level of {name} that the run's file lacks, "
                    f"which counts as a rare one: {listing(unseen.unique().to_pylist(), 5)}."
                )
            )
        return np.asarray(pc.if_else(is_unseen, UNSEEN_LEVEL, codes).cast(pa.float64()))

    def _check_range(self, position: int, numbers: Floats) -> None:
        """Another unit, such as percent for a fraction, would otherwise pass unseen."""
        first = column_of(self._loans.values, position)
        known = numbers[~np.isnan(numbers)].astype(np.float32)
        if np.isnan(first).all() or not len(known):
            return
        outside = (known < np.nanmin(first)) | (known > np.nanmax(first))
        if outside.mean() > 0.5:
            self.notes.append(
                Note.warning(
                    f"{outside.mean():.0%} of the values of {self._loans.features[position]} lie "
                    "outside the range in the run's file. Is the column in the same unit?"
                )
            )
