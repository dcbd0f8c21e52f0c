"""Bins and scaling, which each fit takes from its own training rows."""

from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from creditsim_tasks.gpu.book import Books, Extent
from creditsim_tasks.gpu.device import Buffer, Struct, parts_for
from creditsim_tasks.gpu.source import dtype_of
from creditsim_tasks.learners.columns.profile import MAX_BINS
from creditsim_tasks.learners.columns.scaling import Scaler
from creditsim_tasks.matrices import Features


class Survey(NamedTuple):
    bins: Struct
    facts: NDArray[Any]
    """The host's copy of each column's `Facts`."""


class Scaling(NamedTuple):
    scaler: Scaler
    """The same for the host, where a model that is kept gives its PDs."""
    inputs: Buffer


def bytes_for_bins(extent: Extent) -> int:
    return extent.cells + 4 * (
        extent.rows + int(extent.ranks.sum()) + 2 * MAX_BINS * len(extent.ranks)
    )


def bytes_for_scaled_rows(extent: Extent) -> int:
    """Columns with gaps add flags, and constant ones drop out, so this is only a guess."""
    return 4 * (extent.cells + 2 * extent.rows + int(extent.ranks.sum()))


def binned(books: Books, trained: Sequence[Features], limits: Sequence[int]) -> list[Survey]:
    return _surveyed(books, trained, limits)


def scalings(
    books: Books, trained: Sequence[Features], centre: Literal["mean", "median"] = "mean"
) -> list[Scaling]:
    surveys = _surveyed(books, trained, [0] * len(trained))
    return [_scaling(books, survey, centre) for survey in surveys]


def scaled_rows(books: Books, sets: Sequence[tuple[Features, Scaling]]) -> list[Buffer]:
    """Give each set of loans standardised and row-major, with a last column of ones."""
    device = books.device
    items: list[Struct] = [
        {
            "loans": books.loans(values),
            "inputs": scaling.inputs,
            "rows": device.zeros("float", len(values) * (scaling.inputs.size + 1)),
            "width": scaling.inputs.size,
        }
        for values, scaling in sets
    ]
    longest = max((len(values) for values, _ in sets), default=0)
    device.launch("standardise_rows", device.table("Scaled", items), parts_for(longest))
    return [item["rows"] for item in items]


def _surveyed(books: Books, trained: Sequence[Features], limits: Sequence[int]) -> list[Survey]:
    """A limit of 0 asks for moments in place of bins. Fits on the same rows share the work."""
    device = books.device
    items: dict[tuple[int, int], Struct] = {}
    for values, limit in zip(trained, limits, strict=True):
        if (id(values), limit) in items:
            continue
        rows, width = values.shape
        starts = np.append(0, np.cumsum(books.extent(values).ranks))
        bins = {
            "codes": device.zeros("u8", rows * width) if limit else None,
            "facts": device.zeros("Facts", width),
            "lowest": device.zeros("float", width * MAX_BINS) if limit else None,
            "highest": device.zeros("float", width * MAX_BINS) if limit else None,
            "rows": rows,
            "width": width,
        }
        items[id(values), limit] = {
            "loans": books.loans(values),
            "bins": bins,
            "counts": device.zeros("u32", starts[-1]),
            "count_starts": device.upload("i64", starts),
            "bin_limit": limit,
        }
    widest = max(values.shape[1] for values in trained)
    device.launch("survey_columns", device.table("Survey", list(items.values())), widest)
    surveys = {
        key: Survey(item["bins"], device.download(item["bins"]["facts"]))
        for key, item in items.items()
    }
    return [surveys[id(values), limit] for values, limit in zip(trained, limits, strict=True)]


def _scaling(books: Books, survey: Survey, centre: str) -> Scaling:
    """Fill gaps, flag them and drop constant columns, as `Scaler` describes."""
    facts = survey.facts
    flagged = np.flatnonzero(facts["missing"])
    share = facts["missing"][flagged] / survey.bins["rows"]
    columns = np.append(np.arange(len(facts)), flagged)
    mean = np.append(facts[centre], share)
    variance = np.append(facts["variance"], share * (1 - share))
    sd = np.sqrt(np.where(variance > 0, variance, np.inf))
    kept = np.flatnonzero(variance > 0) if (variance > 0).any() else np.zeros(1, np.intp)
    inputs = np.zeros(len(kept), dtype_of("Input"))
    inputs["mean"] = mean[kept]
    inputs["inverse_sd"] = 1 / sd[kept]
    inputs["median"] = facts["median"][columns[kept]]
    inputs["column"] = columns[kept]
    inputs["flags_gaps"] = kept >= len(facts)
    unused = np.zeros(len(mean), np.float32)
    scaler = Scaler(facts["median"].copy(), flagged, kept, unused, mean, sd, is_sparse=False)
    return Scaling(scaler, books.device.upload("Input", inputs))
