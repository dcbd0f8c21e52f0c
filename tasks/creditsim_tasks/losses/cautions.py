"""What a reader must know before relying on the whole book's losses."""

from collections.abc import Callable, Iterator

import numpy as np

from creditsim.spec import Spec
from creditsim.task import Note, RunReader
from creditsim.wording import listing, percent
from creditsim_tasks.arrays import Flags
from creditsim_tasks.fitting.given_pds import given_pds
from creditsim_tasks.fitting.measured import Row
from creditsim_tasks.fitting.scoring import COMPARED
from creditsim_tasks.losses.spec import AMOUNTS


def cautions_of_an_old_folder(
    run: RunReader[Spec], is_given: Callable[[Row], bool]
) -> Iterator[str]:
    """Warn if an old folder lacks the PDs that the file gave for its untested loans.

    `is_given` says whether the model at a row of the plan takes its PDs from the file.
    """
    cells = run.table("cells").to_pylist()
    has_given = any(is_given(cell | {"model": model}) for cell in cells for model in cell["models"])
    if not has_given or run.views.once(given_pds):
        return
    rows = run.sql("from book_losses where tested_share < 1").to_pylist()
    if borrowing := sorted({row["model"] for row in rows if is_given(row)}):
        yield Note.warning(
            f"this folder does not hold every loan's PD under {listing(borrowing)}, so in the "
            "whole book's losses the untested loans take other loans' PDs. Running the spec again "
            "corrects that, and refits nothing."
        )


def cautions_of_gaps(run: RunReader[Spec], in_book: Flags) -> Iterator[str]:
    """Say how many of the loans in `in_book` are left out because a model's column has a gap."""
    loans = run.table("loans")
    if COMPARED not in loans.column_names:
        return
    if (lacks_pd := in_book & ~loans[COMPARED].to_numpy()).any():
        exposure = run.sql(f"from {AMOUNTS}")["exposure"].to_numpy()
        share = exposure[lacks_pd].sum() / (exposure[in_book].sum() or np.inf)
        yield (
            "Every model's losses leave out the loans that have no value in a model's column: "
            f"{lacks_pd.sum():,} of them, with {percent(share)} of the exposure."
        )
