"""Bins and scaling, which each fit takes from its own training rows.

A *survey* is the GPU's pass over a fit's training columns. It gives `Facts` about each column, with
either its bins or its moments.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from creditsim_tasks.arrays import Floats
from creditsim_tasks.gpu.book import Books, Extent
from creditsim_tasks.gpu.device import Buffer, Gpu, Struct, parts_for
from creditsim_tasks.gpu.source import dtype_of
from creditsim_tasks.learners.columns.profile import MAX_BINS, Ranges
from creditsim_tasks.learners.columns.scaling import Scaler, ScalingChoice
from creditsim_tasks.matrices import Features

_MAX_COUNTERS = 2**25
"""A survey counts the whole book's distinct values, even for few rows, so few run at once."""


class Survey(NamedTuple):
    bins: Struct
    facts: NDArray[Any]
    """This is the host's copy of each column's `Facts`."""


class Scaling(NamedTuple):
    scaler: Scaler
    """A model that is kept gives its PDs on the host, with this."""
    inputs: Buffer
    deviations: Floats
    """The inputs have these standard deviations, which are 1 unless the scaling is exact."""
    normal_scores: Sequence[Buffer] = ()
    """The inputs point into these, which must stay alive as long as they do."""


def bytes_for_bins(extent: Extent) -> int:
    return extent.cells + 4 * (extent.rows + 3 * MAX_BINS * len(extent.ranks))


def bytes_for_scaled_rows(extent: Extent) -> int:
    """Guess the bytes roughly, since columns with gaps add flags and constant ones drop out."""
    return 4 * (extent.cells + 2 * extent.rows)


def scalings(
    books: Books,
    trained: Sequence[Features],
    choices: Sequence[ScalingChoice],
    *,
    exact: bool = False,
) -> list[Scaling]:
    """Give each training set's scaling.

    With `exact`, a column is only divided by a power of two, so that no value is rounded.
    """
    moments = surveyed(books, trained, [0] * len(trained))
    ranked = [at for at, choice in enumerate(choices) if choice == "quantile"]
    limits = [MAX_BINS] * len(ranked)
    surveys = surveyed(books, [trained[at] for at in ranked], limits) if ranked else []
    bins = dict(zip(ranked, surveys, strict=True))
    return [
        _scaling(books.device, survey, bins.get(at), exact=exact)
        for at, survey in enumerate(moments)
    ]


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


def surveyed(books: Books, trained: Sequence[Features], limits: Sequence[int]) -> list[Survey]:
    """Survey each training set. Fits on the same rows share the work.

    A limit is the most bins that a column may have, and 0 asks for moments in place of bins.
    """
    device = books.device
    bins: dict[tuple[int, int], Struct] = {}
    items: list[Struct] = []
    counters = 0
    for values, limit in zip(trained, limits, strict=True):
        if (id(values), limit) in bins:
            continue
        starts = np.append(0, np.cumsum(books.extent(values).ranks))
        if counters + starts[-1] > _MAX_COUNTERS:
            _launch_surveys(device, items)
            items, counters = [], 0
        counters += starts[-1]
        rows, width = values.shape
        bins[id(values), limit] = {
            "codes": device.zeros("u8", rows * width) if limit else None,
            "facts": device.zeros("Facts", width),
            "lowest": device.zeros("float", width * MAX_BINS) if limit else None,
            "highest": device.zeros("float", width * MAX_BINS) if limit else None,
            "loans": device.zeros("u32", width * MAX_BINS) if limit else None,
            "rows": rows,
            "width": width,
        }
        items.append(
            {
                "loans": books.loans(values),
                "bins": bins[id(values), limit],
                "counts": device.zeros("u32", starts[-1]),
                "count_starts": device.upload("i64", starts),
                "bin_limit": limit,
            }
        )
    _launch_surveys(device, items)
    surveys = {key: Survey(own, device.download(own["facts"])) for key, own in bins.items()}
    return [surveys[id(values), limit] for values, limit in zip(trained, limits, strict=True)]


def _launch_surveys(device: Gpu, items: Sequence[Struct]) -> None:
    widest = max((item["bins"]["width"] for item in items), default=0)
    device.launch("survey_columns", device.table("Survey", items), widest)


def _scaling(device: Gpu, survey: Survey, bins: Survey | None, *, exact: bool) -> Scaling:
    """Fill gaps, flag them and drop constant columns, as `Scaler` describes.

    With `bins`, the inputs are their normal scores.
    """
    facts = survey.facts
    flagged = np.flatnonzero(facts["missing"])
    share = facts["missing"][flagged] / survey.bins["rows"]
    columns = np.append(np.arange(len(facts)), flagged)
    mean = np.append(facts["mean"], share)
    variance = np.append(facts["variance"], share * (1 - share))
    sd = np.sqrt(np.where(variance > 0, variance, np.inf))
    kept = np.flatnonzero(variance > 0) if (variance > 0).any() else np.zeros(1, np.intp)
    divisors = sd
    if exact:
        mean = np.zeros_like(mean)
        divisors = np.where(variance > 0, np.ldexp(1.0, np.frexp(sd)[1]), np.inf)
    deviations = np.divide(sd, divisors, out=np.ones_like(sd), where=variance > 0)
    unused = np.zeros(len(mean), np.float32)
    scaler = Scaler(facts["median"].copy(), flagged, kept, unused, mean, divisors, is_sparse=False)
    if bins is not None:
        scaler = scaler.by_quantiles(_ranges(device, bins), survey.bins["rows"])
        deviations = np.ones_like(sd)
    inputs = np.zeros(len(kept), dtype_of("Input"))
    inputs["mean"] = scaler.mean[kept]
    inputs["inverse_sd"] = 1 / scaler.sd[kept]
    inputs["median"] = facts["median"][columns[kept]]
    inputs["column"] = columns[kept]
    inputs["flags_gaps"] = kept >= len(facts)
    tables = []
    if (steps := scaler.normal_scores) is not None:
        inputs["bins"] = np.diff(steps.first_bins)[kept]
        for name, table in (("lowest", steps.lowest), ("scores", steps.scores)):
            tables.append(device.upload("float", table))
            inputs[name] = tables[-1].address + table.itemsize * steps.first_bins[kept]
    return Scaling(scaler, device.upload("Input", inputs), deviations[kept], tables)


def _ranges(device: Gpu, survey: Survey) -> list[Ranges]:
    lowest, highest, loans = (
        device.download(survey.bins[name]).reshape(-1, MAX_BINS) for name in Ranges._fields
    )
    return [
        Ranges(lowest[at, :count], highest[at, :count], loans[at, :count].astype(np.intp))
        for at, count in enumerate(survey.facts["bins"])
    ]
