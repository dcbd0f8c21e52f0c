"""Loading the loans that a spec needs, and checking that they can be split as it asks."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from creditsim import SettingError
from creditsim.task import Note
from creditsim.wording import listing
from creditsim_tasks.data.loans import Loans
from creditsim_tasks.data.side_columns import SideColumn
from creditsim_tasks.fitting.jobs import pd_columns
from creditsim_tasks.fitting.model import PdModel
from creditsim_tasks.fitting.scoring import COMPARED
from creditsim_tasks.fitting.screening import with_model_warnings
from creditsim_tasks.pd_models.blocks import blocks_in
from creditsim_tasks.pd_models.blocks.capital.spec import Capital
from creditsim_tasks.pd_models.performing import performing, rated
from creditsim_tasks.pd_models.spec import PdSpec
from creditsim_tasks.pd_models.tape import judged_rows


def load_book(spec: PdSpec, models: Mapping[str, PdModel]) -> Loans:
    """Read the book, and leave out the rows that cannot be used. The loans' notes say which."""
    grades = {name: grade.pd for name, grade in spec.section(Capital).master_scale.items()}
    given = pd_columns(models, may_have_gaps=True, grades=grades)
    scheme = spec.scheme
    side_columns = given | scheme.side_columns()
    for block in blocks_in(spec):
        side_columns |= block.side_columns(spec)
    could_group = scheme.group is None
    if spec.is_back_test:
        loans = judged_rows(
            spec.data.load_tape(side_columns, could_group=could_group), spec.split, given
        )
    else:
        at_random = not scheme.tests_later_loans
        book = spec.data.load(side_columns, could_group=could_group, at_random=at_random)
        loans = performing(book, spec.split, given, by_obligor=scheme.groups_are_obligors)
        if len(loans) < len(book):
            loans = loans.noting([f"That leaves {loans.describe()}."])
        del book
    loans = _with_compared(with_model_warnings(loans, models.values(), given), given)
    uses_folds = any(model.tuned or model.calibrate for model in models.values())
    return scheme.prepared(loans, min_trained=spec.folds if uses_folds else 2)


def _with_compared(loans: Loans, given: Mapping[str, SideColumn]) -> Loans:
    """Where a model's column has gaps, mark the loans on which all the models are judged."""
    compared, with_gaps = rated(loans, given)
    if not with_gaps:
        return loans
    names = listing([column.name for column in with_gaps])
    if len(np.unique(loans.defaults[compared])) < 2:
        raise SettingError(
            with_gaps[0].named_at,
            f"the loans with a value of {names} must include both defaults and good loans",
        )
    note = Note.warning(
        f"{np.sum(~compared):,} of the {len(loans):,} loans have no value of {names}. So that the "
        f"models can be compared, all are judged on the other {compared.sum():,}. They still train "
        "on every loan."
    )
    return replace(loans, columns={**loans.columns, COMPARED: compared}).noting([note])
