"""`creditsim init`: a first spec for a user's loan file.

The file is read as a run would read it. The spec then compares the usual models, with settings that
suit the book's size. For a tape of ratings with nothing to fit on, it is a back-test instead. It is
written line by line, so that it can carry comments.
"""

import math
import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from creditsim import InputError, SettingError
from creditsim.spec import SpecSource
from creditsim_tasks.commands.incumbent import (
    Incumbent,
    amount_columns,
    capital_lines,
    has_features,
    incumbent_in,
    loan_identifier,
    pd_beside,
)
from creditsim_tasks.commands.panel_split import split_for, tape_split, warnings_of_same_start
from creditsim_tasks.commands.yaml_text import entries, inline
from creditsim_tasks.data.loans import Loans
from creditsim_tasks.data.panels import Panel, panel_in
from creditsim_tasks.data.periods import period_features
from creditsim_tasks.data.screening import identifiers
from creditsim_tasks.data.source import LoanSource
from creditsim_tasks.pd_models.book import load_book
from creditsim_tasks.pd_models.task import PdModels

_MAX_TYPES_LISTED = 40
_SMALL_BOOK_CELLS = 1_000_000
_MIN_DEFAULTS_PER_LEVEL = 50
_MIN_DEFAULTS_TO_TUNE = 25
_MIN_DEFAULTS_TO_CALIBRATE = 100
_DEFAULTS_PER_LEAF = 8
_MIN_LEAF = 50
_WIDE_BOOK_FEATURES = 100
_TUNED = {
    "logit": "tune: {C: [0.001, 0.01, 0.1, 1]}",
    "lasso": "tune: {C: [0.01, 0.03, 0.1, 0.3, 1]}",
    "xgboost": "tune: {max_depth: [3, 7], n_estimators: [10, 20, 35, 60, 100, 160]}",
}
_UNTUNED = {
    "logit": "C: 0.1",
    "lasso": "C: 0.3",
    "xgboost": "max_depth: 3, n_estimators: 20",
}
_PROCEDURE = (
    "folds: 3  # Each fit tunes and calibrates on folds of its own training rows.",
    "tuning_metric: log_loss  # Unlike the AUC, it also asks for PDs of the right size.",
)
_AS_OF = "  # Add as_of, for when the data end, if the last horizons were not over by then."
_CAPITAL = "# capital: {asset_class: other_retail, lgd: 0.45}"
_WALK = (
    "# Each replicate walks again with a sample of the obligors, for the intervals.",
    "studies:",
    "  back_test: {replicates: 10}",
)


def starter_spec(
    overrides: Mapping[str, Any],
    arguments: Mapping[str, str],
    out: Path,
    column: str | None = None,
    *,
    back_test: bool = False,
) -> tuple[str, list[str]]:
    """Give the spec's text, and notes on the data as that spec reads them.

    `overrides` and `arguments` are as for `SpecSource`. `column` holds the ratings, PDs or score of
    the bank's current model, the incumbent.
    """
    source = SpecSource({"task": "pd_models"}, overrides, arguments)
    spec = source.parse(PdModels.spec_type)
    with source.locating_errors():
        if column is None:
            return _comparison_spec(spec.data, out, None)
        table = spec.data.open()
        try:
            column = table.find(column, ())
        except SettingError as error:
            raise InputError(f"--incumbent: {error.problem}") from None
        target = table.find(spec.data.target or "", ("data", "target"))
        if column == target:
            raise InputError(f"--incumbent: {column!r} is the target")
        loans = spec.data.loans_in(table, target, {}, needs_defaults=False)
        panel = _panel(spec.data, loans)
        split = tape_split(table, loans, panel, spec.data.id, target)
        incumbent = incumbent_in(table, column, loans, split.get("date"))
        others = [column, *split.values(), *identifiers(loans), *amount_columns(loans).values()]
        others += [loan_identifier(loans, split.get("group")), pd_beside(loans, column)]
        if back_test or not (loans.defaults.any() and has_features(loans, others)):
            text, notes = _back_test_spec(spec.data, out, incumbent, loans, split)
            notes += warnings_of_same_start(panel, "a period mixes the calendar's years")
            return text, notes
        return _comparison_spec(spec.data, out, incumbent)


def _data_keys(source: LoanSource, out: Path) -> dict[str, Any]:
    data = source.model_dump(mode="json", exclude_defaults=True)
    path = os.path.relpath(data.pop("path"), out.absolute().parent)
    return {"path": path, "target": data.pop("target"), **data}


def _back_test_spec(
    source: LoanSource, out: Path, incumbent: Incumbent, loans: Loans, split: Mapping[str, Any]
) -> tuple[str, list[str]]:
    data = _data_keys(source, out)
    unique = [name for name in identifiers(loans) if name != incumbent.entry["column"]]
    named = data.get("id") or loan_identifier(loans, split.get("group"))
    if id_name := named or split.get("group") or next(iter(unique), None):
        data["id"] = id_name
    amounts = amount_columns(loans)
    lines = [
        f"name: {inline(out.stem)}",
        "task: pd_models",
        "data:",
        *entries(data),
        *(["split:", *entries(split)] if split else []),
        *([_AS_OF] if "date" in split else []),
        "models:",
        f"  current: {inline(incumbent.entry)}",
        "studies:",
        "  back_test: {resampling: none}  # Nothing is fitted, and every row counts once.",
    ]
    keys = f", with split: {inline(dict(split))}" if split else ""
    counts = replace(loans, features=[], kinds={}).describe()
    notes = [f"A back-test of {incumbent.entry['column']}: {counts}{keys}.", *incumbent.notes]
    if "score" not in incumbent.entry:
        lines += [*capital_lines(incumbent, amounts), "# For VaR and ES:", "# losses: {}"]
        notes.append("Check capital.asset_class, which also decides the test under one factor.")
    return "\n".join(lines) + "\n", notes


def _comparison_spec(
    source: LoanSource, out: Path, incumbent: Incumbent | None
) -> tuple[str, list[str]]:
    """Write a spec that fits and compares the usual models, and give it with notes on the data."""
    data = _data_keys(source, out)
    # The run leaves the incumbent's column out of the features by itself.
    judged = [incumbent.entry["column"]] if incumbent else []
    source = source.model_copy(update={"drop": [*source.drop, *judged]})
    loans = source.load(could_group=True)
    panel = _panel(source, loans)
    split, notes = split_for(panel, loans.defaults, data["target"]) if panel else ({}, [])
    is_walk = "every" in split
    in_split = [panel.clock.name, panel.group] if panel else []
    droppable = identifiers(loans)[: len(loans.features) - 1]  # One feature must be left.
    id_columns = [name for name in droppable if name not in in_split]
    kinds = {name: kind for name, kind in loans.kinds.items() if name not in id_columns + in_split}
    if id_columns and "id" not in data:
        data["id"] = id_columns[0]
    unused_date = [panel.clock.name] if panel and not is_walk else []
    drop = [*data.pop("drop", []), *id_columns, *unused_date]
    data.pop("types", None)
    lines = [
        f"name: {inline(out.stem)}",
        "task: pd_models",
        "seed: 1",
        "data:",
        *entries(data),
        f"  drop: {inline(drop)}  # Identifiers, and anything not known when the loan was granted.",
        *_types(kinds),
        *_split(split),
        *_models(loans, incumbent),
        *(_WALK if is_walk else _studies(loans)),
        *(capital_lines(incumbent, {}) if incumbent and incumbent.scale else ()),
        "# Each of these adds a chapter to the report:",
        *(() if incumbent and incumbent.scale else [_CAPITAL]),
        "# explain: {}",
        "# stability: {}",
        "# decisions: {loss: 5000, margin: 1000}",
        "# segments: [region]",
    ]
    # Read the file as this spec does, so that the notes are those that its run will give.
    data |= {"path": source.path, "types": kinds, "drop": [*drop, *judged]}
    if split:
        walked = {"name": out.stem, "task": "pd_models", "data": data, "split": split}
        loans = load_book(PdModels.spec_type.parse(walked), {})
    elif id_columns:
        loans = LoanSource.parse(data).load(could_group=True)
    if incumbent:
        notes += [*incumbent.notes, "To judge the incumbent alone, with no fit, add --back-test."]
    return "\n".join(lines) + "\n", [*loans.notes, *notes]


def _panel(source: LoanSource, loans: Loans) -> Panel | None:
    if not period_features(loans, at_any_distance=True):
        return None  # Without reading the file again.
    table = source.open()
    return panel_in(loans, table, source.id, source.dropped_in(table))


def _split(split: Mapping[str, Any]) -> list[str]:
    if not split:
        return []
    if "every" not in split:
        return [f"split: {inline(dict(split))}  # An obligor's rows stay on one side."]
    keys = dict(split)
    horizon = keys.pop("horizon")
    return [
        "# A panel: each period is tested by a fit on what was known when it began.",
        "split:",
        *entries(keys),
        f"  horizon: {horizon}  # How long an outcome takes to be known. If too short, it leaks.",
        _AS_OF,
    ]


def _types(kinds: Mapping[str, str]) -> list[str]:
    are_few = len(kinds) <= _MAX_TYPES_LISTED
    listed = {name: kind for name, kind in kinds.items() if are_few or kind != "number"}
    unlisted = len(kinds) - len(listed)
    rest = f" The other {unlisted:,} are numbers." if unlisted else ""
    return [
        f"  # As found: number, text or date. Make a column of numeric codes text.{rest}",
        "  types:" if listed else "  types: {}",
        *entries(listed, depth=2),
    ]


def _models(loans: Loans, incumbent: Incumbent | None) -> list[str]:
    """Write the models. Only the book's counts decide here; each fit's own rows decide the rest."""
    rarer = int(min(loans.defaults.sum(), (~loans.defaults).sum()))
    can_tune = rarer >= _MIN_DEFAULTS_TO_TUNE
    chosen = _TUNED if can_tune else _UNTUNED
    baseline = f"current: {inline(incumbent.entry)}" if incumbent else "scorecard: {}"
    return [
        "models:",
        f"  {baseline}  # The first model is the baseline.",
        *(["  scorecard: {}"] if incumbent else []),
        f"  logit: {{solver: fast, scaling: quantile, {chosen['logit']}}}",
        f"  lasso: {{solver: fast, scaling: quantile, {chosen['lasso']}}}",
        f"  cart: {{min_samples_leaf: {_least_leaf(len(loans), rarer)}}}",
        f"  random_forest: {inline(_forest(len(loans.features), rarer))}",
        "  xgboost: {backend: kernel, learning_rate: 0.2, reg_lambda: 15, min_child_weight: 0.5,",
        "    gamma: 0.1, colsample_bytree: 0.8, colsample_bylevel: 0.5, max_bin: 64,",
        f"    {chosen['xgboost']}}}",
        "  deep_net: {backend: kernel, scaling: quantile, hidden_layer_sizes: [128, 64],",
        "    learning_rate_init: 0.003, alpha: 0.3}",
        *(_PROCEDURE if can_tune else ()),
    ]


def _least_leaf(loans: int, defaults: int) -> int:
    """Give a tree's least leaf, whose default rate is noise unless it expects several defaults."""
    wanted = max(_MIN_LEAF, int(round(_DEFAULTS_PER_LEAF * loans / defaults, -1)))
    return max(1, min(wanted, loans // 10))


def _forest(features: int, defaults: int) -> dict[str, Any]:
    settings: dict[str, Any] = {}
    if features > _WIDE_BOOK_FEATURES:
        # The square root of so many would offer most splits no useful column.
        settings |= {"max_features": 0.2, "min_samples_leaf": 10}
    if defaults >= _MIN_DEFAULTS_TO_CALIBRATE:
        # An average of trees is too flat. Calibration grows a forest for each fold.
        settings |= {"n_estimators": 40, "calibrate": "sigmoid"}
    return settings


def _studies(loans: Loans) -> list[str]:
    replicates = 20 if loans.values.size <= _SMALL_BOOK_CELLS else 10
    lines = [
        "# Raise these counts later if you like: only the new fits will run.",
        "studies:",
        f"  partitions: {{replicates: {replicates}, resampling: folds}}  # Five folds to a repeat.",
    ]
    sizes = [  # A sixteenth and a quarter of the book, to two digits.
        round(len(loans) / part, 1 - int(math.log10(len(loans) / part)))
        for part in (16, 4)
        if loans.defaults.sum() / part >= _MIN_DEFAULTS_PER_LEVEL
    ]
    if sizes:
        levels = inline([*map(int, sizes), "all"])
        lines.append(
            f"  sample_size: {{replicates: {replicates}, resampling: folds, rows: {levels}}}"
        )
    return lines
