"""Loading the loans that a spec needs, and checking that they can be split as it asks."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from creditsim import SettingError
from creditsim.spec import KeyPath
from creditsim.task import Note
from creditsim.wording import listing
from creditsim_tasks.arrays import Flags
from creditsim_tasks.data.loans import Loans
from creditsim_tasks.data.sampling import grouped_split
from creditsim_tasks.data.side_columns import SideColumn
from creditsim_tasks.fitting.jobs import pd_columns, with_pd_warnings
from creditsim_tasks.fitting.model import PdModel
from creditsim_tasks.fitting.partition import GROUP, PERIOD, TESTING, TRAINING, UNUSED
from creditsim_tasks.fitting.scoring import COMPARED
from creditsim_tasks.pd_models.spec import PdSpec

SEGMENT = "segment:"
"""Before a segment's name, in `Loans.labels` and the stored table."""
_DATE = "date"


def load_book(spec: PdSpec, models: Mapping[str, PdModel]) -> Loans:
    given = pd_columns(models, may_have_gaps=True)
    side = given | {
        SEGMENT + name: SideColumn(name, "segment", ("segments",), stays_a_feature=True)
        for name in spec.segments
    }
    if spec.split.group is not None:
        side[GROUP] = SideColumn(spec.split.group, "label", ("split", "group"))
    if spec.split.date is not None:
        side[_DATE] = SideColumn(spec.split.date, "date", ("split", "date"))
    if spec.capital is not None:
        side |= spec.capital.side_columns()
    if spec.losses is not None:
        side |= spec.losses.side_columns()
    loans = spec.data.load(side, could_group=spec.split.group is None)
    loans = _with_compared(with_pd_warnings(loans, given), given)
    if _DATE in loans.columns:
        loans = _with_periods(loans, np.datetime64(str(spec.split.test_from)))
    uses_folds = any(model.tuned or model.calibrate for model in models.values())
    _check_split(loans, spec, min_trained=spec.folds if uses_folds else 2)
    return loans


def _with_compared(loans: Loans, given: Mapping[str, SideColumn]) -> Loans:
    """Where an incumbent's column has gaps, all models are judged on the loans that it has."""
    with_gaps = [key for key in given if np.isnan(loans.columns[key]).any()]
    if not with_gaps:
        return loans
    compared = np.isnan([loans.columns[key] for key in with_gaps]).sum(axis=0) == 0
    names = listing([given[key].name for key in with_gaps])
    if len(np.unique(loans.defaults[compared])) < 2:
        raise SettingError(
            given[with_gaps[0]].named_at,
            f"the loans with a value of {names} must include both defaults and good loans",
        )
    note = Note.warning(
        f"{np.sum(~compared):,} of the {len(loans):,} loans have no value of {names}. So that the "
        f"models can be compared, all are judged on the other {compared.sum():,}. They still train "
        "on every loan."
    )
    columns = {**loans.columns, COMPARED: compared}
    return replace(loans, columns=columns, notes=[*loans.notes, note])


def usable_rows(loans: Loans) -> int:
    return int(np.count_nonzero(loans.columns[PERIOD])) if PERIOD in loans.columns else len(loans)


def _with_periods(loans: Loans, test_from: np.datetime64) -> Loans:
    earlier = loans.columns[_DATE] < test_from
    period = np.where(earlier, TRAINING, TESTING)
    if GROUP in loans.columns:
        groups = loans.columns[GROUP]
        period[~earlier & np.isin(groups, groups[earlier])] = UNUSED
    unused, trained, tested = np.bincount(period, minlength=3)
    note = (
        f"Out of time: {trained:,} loans before {test_from} to train on and {tested:,} to test on. "
        "Estimates come from one fit on them all, and intervals from bootstrap samples of both."
    )
    if unused:
        note += f" Later loans left out because their group has an earlier one: {unused:,}."
    return replace(loans, columns={**loans.columns, PERIOD: period}, notes=[*loans.notes, note])


def _check_split(loans: Loans, spec: PdSpec, min_trained: int) -> None:
    at: KeyPath
    trained: Flags
    tested: Flags
    if PERIOD in loans.columns:
        at = ("split", "test_from")
        how = f"test_from {spec.split.test_from}"
        trained, tested = (loans.defaults[loans.columns[PERIOD] == p] for p in (TRAINING, TESTING))
    else:
        at = ("data",)
        how = f"test_size {spec.test_size}"
        groups = loans.columns.get(GROUP)
        rng = np.random.default_rng(0)
        sides = grouped_split(loans.defaults, groups, spec.test_size, rng)
        trained, tested = (loans.defaults[side] for side in sides)
    for outcome, value in (("defaults", True), ("non-defaults", False)):
        in_training = np.sum(trained == value)
        in_test = np.sum(tested == value)
        if in_test < 1 or in_training < min_trained:
            raise SettingError(
                at,
                f"too few {outcome} to split: {np.sum(loans.defaults == value):,} among "
                f"{len(loans):,} loans. With {how}, {in_test:,} would be tested and "
                f"{in_training:,} trained on, where at least 1 and {min_trained} are needed.",
            )
