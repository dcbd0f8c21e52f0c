"""What `score` prints beside each PD: an identifier, a grade, and a scorecard's points."""

import math
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from creditsim.wording import listing
from creditsim_tasks.arrays import Floats
from creditsim_tasks.data.loans import Loans
from creditsim_tasks.data.reading import Table
from creditsim_tasks.data.reading.words import folded
from creditsim_tasks.irb.buckets import bucket_of
from creditsim_tasks.learners.base import FittedModel
from creditsim_tasks.learners.scorecard.learner import FittedScorecard
from creditsim_tasks.matrices import Features, blocks_of
from creditsim_tasks.pd_models.blocks.capital.spec import Capital
from creditsim_tasks.pd_models.blocks.scorecard import points
from creditsim_tasks.pd_models.spec import PdSpec

# A name such as phone_number or no_of_children must not pass for an identifier's.
_IDENTIFIER_NAME = re.compile(
    r"(?i:(^|[\W_])(id|key|ref)($|[\W_])"
    r"|(loan|application|account|contract)[\W_]?(id|no|nr|num|number)\.?$)|[a-z](Id|ID)$"
)
_REASONS = 3
_NO_COST = 1e-9


def identifier(
    table: Table, spec: PdSpec, loans: Loans, given: object
) -> tuple[str | None, list[str]]:
    """Find the column that names the new loans, with a note if nobody has said which it is."""
    if named := given or spec.data.id:
        return table.find(str(named), ("data", "id")), []
    features = set(map(folded, loans.features))
    group = spec.scheme.group and folded(spec.scheme.group)
    candidates = [
        name
        for name in table.names
        if folded(name) not in features and (_IDENTIFIER_NAME.search(name) or folded(name) == group)
    ]
    distinct = [name for name in candidates if _has_no_repeats(table.text(name).drop_null())]
    advice = "use --set data.id=COLUMN."
    if len(distinct) == 1:
        return distinct[0], [f"The id is the column {distinct[0]}. For another, {advice}"]
    if not candidates:
        return None, []
    return None, [f"No id is printed. For one, such as {listing(distinct or candidates)}, {advice}"]


def _has_no_repeats(ids: pa.ChunkedArray) -> bool:
    return 0 < len(ids) == len(ids.unique())


def grade_columns(spec: PdSpec, pd: Floats) -> dict[str, Any]:
    """Give each loan's grade on the master scale and that grade's PD, if there is a scale."""
    capital = spec.section(Capital)
    if not capital.master_scale:
        return {}
    grades = pa.array(list(capital.master_scale)).take(bucket_of(pd, capital.master_cut_offs))
    return {"grade": grades, "grade_pd": capital.on_scale(pd)}


def card_columns(card: FittedModel, values: Features, features: Sequence[str]) -> dict[str, Any]:
    """Give a scorecard's points, and the features in which each loan is furthest from the best."""
    if not isinstance(card, FittedScorecard):
        return {}
    # A feature costs a loan the log odds of its bin, less those of that feature's safest bin.
    least = [entry.log_odds.min() for entry in card.entries]
    log_odds, reasons = [], []
    for block in blocks_of(values):
        # The spare columns cost nothing, and fill the reasons that a short card lacks.
        costs = np.zeros((len(block), len(least) + _REASONS))
        for position, entry in enumerate(card.entries):
            bins = entry.characteristic.bins_of(block)
            costs[:, position] = entry.log_odds[bins] - least[position]
        costliest = np.argsort(-costs, axis=1, kind="stable")[:, :_REASONS]
        reasons.append(np.where(np.take_along_axis(costs, costliest, 1) > _NO_COST, costliest, -1))
        log_odds.append(card.intercept + sum(least) + costs.sum(axis=1))
    positions = [entry.characteristic.feature for entry in card.entries]
    names = pa.array([features[position] for position in positions], pa.string())
    doublings = (-np.concatenate(log_odds) - math.log(points.BASE_ODDS)) / math.log(2)
    return {"points": points.BASE_POINTS + points.POINTS_TO_DOUBLE * doublings} | {
        f"reason_{rank}": names.take(pa.array(entries, mask=entries < 0))
        for rank, entries in enumerate(np.concatenate(reasons).T, start=1)
    }
