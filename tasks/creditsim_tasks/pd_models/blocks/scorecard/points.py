"""A scorecard's bins and points, from a fit on all the loans: its unit and its view."""

import math
from collections.abc import Iterator
from itertools import pairwise
from typing import Any

import numpy as np
import pyarrow as pa

from creditsim.tables import typed_table
from creditsim_tasks.data.side_columns import MISSING_LEVEL as MISSING_LABEL
from creditsim_tasks.fitting.roles import Role
from creditsim_tasks.learners import FittedModel, TrainingSet
from creditsim_tasks.learners.scorecard.learner import Basis, FittedScorecard
from creditsim_tasks.matrices import blocks_of
from creditsim_tasks.pd_models.spec import PdRun, PdSpec
from creditsim_tasks.pd_models.stored.details import Details, stored_details
from creditsim_tasks.pd_models.stored.names import Names, names_of

LISTS_POINTS = Role("CARD", "lists_points")

BASE_POINTS = 600
BASE_ODDS = 50
"""At `BASE_POINTS` there are this many good loans for each default."""
POINTS_TO_DOUBLE = 20

_ANY_VALUE = "any value"
_COLUMNS = {
    **dict.fromkeys(("model", "feature"), str),
    "position": int,
    "bin": str,
    **dict.fromkeys(("loans", "defaults"), int),
    **dict.fromkeys(("woe", "iv", "points"), float),
    **dict.fromkeys(("left_out", "basis"), str),
}


def scorecards_in(spec: PdSpec) -> list[str]:
    learners = {label: (entry or {}).get("learner") for label, entry in spec.models.items()}
    return [label for label, learner in learners.items() if learner == "scorecard"]


def card_details(card: FittedModel, train: TrainingSet) -> Details:
    """Give what is stored of a fitted scorecard: each feature's bins, counts and log odds."""
    assert isinstance(card, FittedScorecard)
    bins_by_feature: list[list[Any]] = [[] for _ in card.entries]
    for block in blocks_of(train.values):
        for parts, entry in zip(bins_by_feature, card.entries, strict=True):
            parts.append(entry.characteristic.bins_of(block).astype(np.uint8))
    features = []
    for (binned, log_odds, basis), parts in zip(card.entries, bins_by_feature, strict=True):
        bins = np.concatenate(parts)
        levels = train.origins.level[binned.columns] if binned.is_text else np.empty(0)
        features.append(
            {
                "place": binned.feature,
                "cuts": binned.cuts.tolist(),
                "special": binned.special.tolist(),
                "levels": levels.tolist(),
                "bin_of_level": binned.bin_of_code[: len(levels) + 1].tolist(),
                "loans": np.bincount(bins, minlength=len(binned.woe)).tolist(),
                "defaults": np.bincount(bins[train.defaults], minlength=len(binned.woe)).tolist(),
                "woe": binned.woe.tolist(),
                "iv": binned.iv.tolist(),
                "log_odds": log_odds.tolist(),
                "basis": basis,
            }
        )
    return {
        "intercept": float(card.intercept),
        "features": features,
        "left_out": [{"place": out.feature, "reason": out.reason} for out in card.left_out],
        "loans": len(train),
        "defaults": int(train.defaults.sum()),
    }


def scorecard_view(run: PdRun) -> pa.Table:
    rows = (
        {"model": place.model, **row}
        for place, card in stored_details(run, LISTS_POINTS)
        for row in card_rows(card, run.views.once(names_of))
    )
    return typed_table(rows, _COLUMNS)


def card_rows(card: Details, names: Names) -> Iterator[dict[str, Any]]:
    """Give a row for each bin, with its points, and one for each feature that was left out."""
    factor = POINTS_TO_DOUBLE / math.log(2)
    base = BASE_POINTS - factor * (math.log(BASE_ODDS) + card["intercept"])
    for feature in card["features"]:
        # Up to release 0.3, a feature's log odds were stored as a slope in its weights.
        log_odds = feature.get("log_odds") or [feature["slope"] * woe for woe in feature["woe"]]
        for number, label in enumerate(_bin_labels(feature, names)):
            yield {
                "feature": names.features[feature["place"]],
                "position": number + 1,
                "bin": label,
                **{name: feature[name][number] for name in ("loans", "defaults", "woe", "iv")},
                # Each feature carries an equal part of the base, so points just add up.
                "points": base / len(card["features"]) - factor * log_odds[number],
                "basis": feature.get("basis", Basis.WEIGHTS),
            }
    # Cards of the learner's first version have no such list.
    for feature in card.get("left_out", ()):
        yield {
            "feature": names.features[feature["place"]],
            "position": 1,
            "bin": _ANY_VALUE,
            "loans": card["loans"],
            "defaults": card["defaults"],
            **dict.fromkeys(("woe", "iv"), 0.0),
            # Points add up to the PD even if no feature is left to carry the base.
            "points": 0.0 if card["features"] else base / len(card["left_out"]),
            "left_out": feature["reason"],
        }


def _bin_labels(feature: Details, names: Names) -> list[str]:
    position = feature["place"]
    if names.is_text(position):
        members: list[list[str]] = [[] for _ in feature["loans"]]
        levels = [*(names.value(position, code) for code in feature["levels"]), "(any other)"]
        for level, number in zip(levels, feature["bin_of_level"], strict=True):
            members[number].append(level)
        return [", ".join(in_bin) or MISSING_LABEL for in_bin in members]
    cuts = [names.value(position, cut) for cut in feature["cuts"]]
    special = [f"exactly {names.value(position, value)}" for value in feature.get("special", ())]
    ranges = ["any other value" if special else _ANY_VALUE]
    if cuts:
        between = [f"{low} to under {high}" for low, high in pairwise(cuts)]
        ranges = [f"under {cuts[0]}", *between, f"{cuts[-1]} and over"]
    return [*ranges, *special, MISSING_LABEL]
