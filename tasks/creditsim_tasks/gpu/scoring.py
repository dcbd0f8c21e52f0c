"""Scoring loans on the GPU, with a kernel that gives one sum for each loan.

The logits sum slopes times inputs, and the trees sum leaves. One launch scores every fitted
candidate of every fit, on every set of loans that the fit asks about.
"""

from collections.abc import Sequence

from creditsim_tasks.arrays import Floats
from creditsim_tasks.gpu.book import Books
from creditsim_tasks.gpu.device import Struct, parts_for
from creditsim_tasks.gpu.source import item_of
from creditsim_tasks.learners.fits import Fit


def sums_by_loan(
    books: Books, kernel: str, fits: Sequence[Fit], paths: Sequence[Sequence[Struct]]
) -> list[list[list[Floats]]]:
    """Give the sums by fit, by set of loans asked about, and by candidate.

    For each fit, `paths` has each candidate's item for the kernel, but for `loans` and `sums`.
    """
    device = books.device

    def with_loans(path: Sequence[Struct], loans: Struct) -> list[Struct]:
        return [
            {**one, "loans": loans, "sums": device.zeros("double", loans["count"])} for one in path
        ]

    by_fit = [
        [with_loans(path, books.loans(values)) for values in fit.asked]
        for fit, path in zip(fits, paths, strict=True)
    ]
    items = [item for by_set in by_fit for path in by_set for item in path]
    longest = max((item["loans"]["count"] for item in items), default=0)
    device.launch(kernel, device.table(item_of(kernel), items), parts_for(longest))
    return [
        [[device.download(item["sums"]) for item in path] for path in by_set] for by_set in by_fit
    ]
