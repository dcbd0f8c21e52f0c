"""A first spec for a user's loan file."""

import datetime
import json
import math
import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from creditsim.spec import SpecSource
from creditsim_tasks.data.loans import Loans
from creditsim_tasks.data.panels import walk_for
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
_BACK_TEST = (
    "# Each replicate walks again with a sample of the obligors, for the intervals.",
    "studies:",
    "  back_test: {replicates: 10}",
)


def starter_spec(
    overrides: Mapping[str, Any], arguments: Mapping[str, str], out: Path
) -> tuple[str, list[str]]:
    """The spec's text, and notes on the data as that spec reads them."""
    source = SpecSource({"task": "pd_models"}, overrides, arguments)
    spec = source.parse(PdModels.spec_type)
    with source.locating_errors():
        loans = spec.data.load(could_group=True)
    data = spec.data.model_dump(mode="json", exclude_defaults=True)
    data = {
        "path": os.path.relpath(data.pop("path"), out.absolute().parent),
        "target": data.pop("target"),
        **data,
    }
    split = _walk(spec.data, loans)
    in_split = (split.get("date"), split.get("group"))
    found = [name for name in identifiers(loans)[: len(loans.features) - 1] if name not in in_split]
    kinds = {name: kind for name, kind in loans.kinds.items() if name not in (*found, *in_split)}
    if found and "id" not in data:
        data["id"] = found[0]
    data["drop"] = [*data.get("drop", []), *found]
    data.pop("types", None)
    lines = [
        f"name: {_scalar(out.stem)}",
        "task: pd_models",
        "seed: 1",
        "data:",
        *(f"  {key}: {_scalar(value)}" for key, value in data.items() if key != "drop"),
        f"  drop: {_scalar(data['drop'])}  # Identifiers, and anything not known when the loan "
        "was granted.",
        *_types(kinds),
        *_split(split),
        *_models(loans),
        *(_BACK_TEST if split else _studies(loans)),
        "# Each of these adds a chapter to the report:",
        "# capital: {asset_class: other_retail, lgd: 0.45}",
        "# explain: {}",
        "# stability: {}",
        "# decisions: {loss: 5000, margin: 1000}",
        "# segments: [region]",
    ]
    data |= {"path": spec.data.path, "types": kinds}
    if split:
        walked = {"name": out.stem, "task": "pd_models", "data": data, "split": split}
        loans = load_book(PdModels.spec_type.parse(walked), {})
    elif found:
        loans = LoanSource.parse(data).load(could_group=True)
    return "\n".join(lines) + "\n", list(loans.notes)


def _walk(source: LoanSource, loans: Loans) -> dict[str, Any]:
    """Empty unless the book is a panel."""
    if not period_features(loans):
        return {}  # Without reading the file again.
    table = source.open()
    dropped = [table.find(name, ("data", "drop")) for name in source.drop]
    return walk_for(loans, table, source.id, dropped) or {}


def _split(split: Mapping[str, Any]) -> list[str]:
    if not split:
        return []
    horizon = "12 months" if split["every"] == "year" else 1
    return [
        "# A panel: each period is tested by a fit on what was known when it began.",
        "split:",
        *(f"  {key}: {_scalar(value)}" for key, value in split.items()),
        f"  horizon: {horizon}  # How long an outcome takes to be known. If too short, it leaks.",
    ]


def _types(kinds: Mapping[str, str]) -> list[str]:
    listed = {
        name: kind
        for name, kind in kinds.items()
        if kind != "number" or len(kinds) <= _MAX_TYPES_LISTED
    }
    rest = (
        f" The other {len(kinds) - len(listed):,} are numbers." if len(listed) < len(kinds) else ""
    )
    return [
        f"  # As found: number, text or date. Make a column of numeric codes text.{rest}",
        "  types:" if listed else "  types: {}",
        *(f"    {_scalar(name)}: {kind}" for name, kind in listed.items()),
    ]


def _models(loans: Loans) -> list[str]:
    """Write the models. Only the book's counts decide here; each fit's own rows decide the rest."""
    rarer = int(min(loans.defaults.sum(), (~loans.defaults).sum()))
    can_tune = rarer >= _MIN_DEFAULTS_TO_TUNE
    chosen = _TUNED if can_tune else _UNTUNED
    return [
        "models:",
        "  scorecard: {}  # The first model is the baseline.",
        f"  logit: {{solver: fast, scaling: quantile, {chosen['logit']}}}",
        f"  lasso: {{solver: fast, scaling: quantile, {chosen['lasso']}}}",
        f"  cart: {{min_samples_leaf: {_least_leaf(len(loans), rarer)}}}",
        f"  random_forest: {_scalar(_forest(len(loans.features), rarer))}",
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
    sizes = [
        round(len(loans) / part, 1 - int(math.log10(len(loans) / part)))
        for part in (16, 4)
        if loans.defaults.sum() / part >= _MIN_DEFAULTS_PER_LEVEL
    ]
    if sizes:
        levels = _scalar([*map(int, sizes), "all"])
        lines.append(
            f"  sample_size: {{replicates: {replicates}, resampling: folds, rows: {levels}}}"
        )
    return lines


def _scalar(value: Any) -> str:
    """JSON is YAML; a plain word needs no quotes."""
    if isinstance(value, dict):
        return f"{{{', '.join(f'{_scalar(key)}: {_scalar(one)}' for key, one in value.items())}}}"
    if isinstance(value, list):
        return f"[{', '.join(map(_scalar, value))}]"
    is_plain = isinstance(value, datetime.date) or (
        isinstance(value, str)
        and re.fullmatch(r"[A-Za-z_][\w./-]*", value)
        and value.lower() not in ("true", "false", "null")
    )
    return str(value) if is_plain else json.dumps(value, ensure_ascii=False)
