"""What each metric's corrected interval allows for. docs/statistics.md gives the reasons."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

from creditsim.task import Uncertainty
from creditsim_tasks.fitting.partition import BOOTSTRAP, GROUP
from creditsim_tasks.pd_models.predictions import CellKey, cells_of

if TYPE_CHECKING:
    from creditsim.api import Run

Row = Mapping[str, Any]

OBSERVED_SAVING = "capital_saving_observed_"
_FROM_RANKS_ALONE = ("auc", "gini", "ks")


def pair_overlap(cell: Row) -> float:
    """The overlap for a metric of test loans, in a cell that splits a book at random.

    Nadeau and Bengio count the chance that a loan is tested. But a noisy fit also does well or
    badly by pairs of loans, one in training and one in test, and a pair can be split either way
    round. This is the larger of the odds that a loan is tested and that a pair is split.
    """
    overlap: float = cell["overlap"]
    tested = overlap / (1 + overlap)
    trained = min(cell["fit_overlap"] / (1 + cell["fit_overlap"]), 1 - tested)
    split = 2 * tested * trained
    return max(overlap, split / (1 - split))


def shifts(run: Run, cell: Row, metric: str) -> Mapping[str, float]:
    """By model: what a standard error in the book's default rate does to the metric."""
    if metric in _FROM_RANKS_ALONE:
        return {}
    place = (cell["study"], *(cell[factor] for factor in run.manifest.factors), metric)
    return run.views.once(_rate_effects).get(place, {})


def uncertainty(run: Run, cell: Row, metric: str) -> Uncertainty:
    if metric.startswith("scale_"):
        # These describe the replicates of this book. Most books give every replicate one value.
        return Uncertainty(math.nan)
    floor = 0.0
    if metric.startswith(("tpr_", "fpr_")):
        # Agresti and Coull's variance for a share of which no case was seen.
        floor = 2 / _loans_behind(run, metric) ** 2
    moved: Mapping[str, float]
    if metric.startswith(OBSERVED_SAVING):
        moved = run.views.once(savings_from_chance).get((CellKey.of(cell), metric), {})
    else:
        moved = shifts(run, cell, metric)
    return Uncertainty(_overlap(run, cell, metric), moved, floor)


def savings_from_chance(run: Run) -> dict[tuple[CellKey, str], dict[str, float]]:
    """By cell, metric and model: how much of the observed saving is due to noisy default rates."""
    means = run.sql(
        """
        select study, rows, features, balance, model, asset_class,
            avg(saving_from_chance order by replicate) as chance
        from capital semi join validation using (study, rows, features, balance, model, replicate)
        where saving_from_chance is not null group by all
        """
    )
    found: dict[tuple[CellKey, str], dict[str, float]] = defaultdict(dict)
    for row in means.to_pylist():
        found[CellKey.of(row), OBSERVED_SAVING + row["asset_class"]][row["model"]] = row["chance"]
    return found


def cautions(run: Run) -> Iterator[str]:
    """Where this run cannot give the best estimates or intervals."""
    cells = run.views.once(cells_of).values()
    bootstraps = [cell for cell in cells if cell["resampling"] == BOOTSTRAP]
    too_low = "a model sees only 63% of the loans in each, so its scores are a little low."
    if any("plain_fit" not in cell for cell in bootstraps):
        yield (
            "This run has no plain fit on all the training rows. Its estimates are means over "
            f"bootstrap samples; {too_low} `creditsim run` on its spec.yaml would add that fit."
        )
    elif not all(cell["plain_fit"] for cell in bootstraps):
        yield f"With fewer features than all, estimates are means over bootstrap samples; {too_low}"
    split = run.spec.split
    if split.group and GROUP not in run.table("loans").column_names:
        yield (
            "This run did not store each loan's group, so some of its intervals may be too narrow. "
            "`creditsim run` on its spec.yaml would add the groups, with no refit."
        )


def _overlap(run: Run, cell: Row, metric: str) -> float:
    of_test_rows, of_the_fit = float(cell["overlap"]), float(cell["fit_overlap"])
    if run.spec.split.date is not None:
        # Both periods are resampled alike, and a pair is only ever split one way round.
        return of_test_rows
    if metric.startswith("tpr_") or metric == "average_precision":
        # These turn on the few riskiest loans, and on which loans the fit puts there.
        return max(pair_overlap(cell), math.sqrt(of_test_rows * of_the_fit))
    if metric.startswith("fpr_") or run.task.describes_the_fit(metric):
        return max(pair_overlap(cell), of_the_fit)
    return pair_overlap(cell)


def _loans_behind(run: Run, metric: str) -> int:
    """The defaults, or the other loans, that were ever tested."""
    defaults, others = run.views.once(_tested_loans)
    return max(defaults if metric.startswith("tpr_") else others, 1)


def _tested_loans(run: Run) -> tuple[int, int]:
    if run.spec.split.date is None:
        [dataset] = run.table("dataset").to_pylist()
        return dataset["defaults"], dataset["rows"] - dataset["defaults"]
    counts = run.sql(
        """
        select count(*) filter (defaulted), count(*) filter (not defaulted) from loans
        where loan in (select unnest(loan) from _records semi join plan using (unit))
        """
    )
    return counts[0][0].as_py(), counts[1][0].as_py()


def _rate_effects(run: Run) -> dict[tuple[Any, ...], dict[str, float]]:
    effects: dict[tuple[Any, ...], dict[str, float]] = defaultdict(dict)
    for row in run.table("rate_effects").to_pylist():
        place = tuple(row[name] for name in ("study", *run.manifest.factors, "metric"))
        effects[place][row["model"]] = row["effect"] or 0.0
    return effects
