"""From a `joint_defaults` spec to its cells, and to the tables that a run stores at its start.

With a loan file, a portfolio is a random sample of `obligors` loans, and the models are fitted on
the rest. Without one, the obligors are synthetic, and each cell gets one more model, `TRUTH`, which
gives their true PDs.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa

from creditsim import SettingError
from creditsim.tables import typed_table
from creditsim.task import Cell, Design, Model
from creditsim_tasks.data.loans import Loans
from creditsim_tasks.fitting.given_pds import given_pds_table
from creditsim_tasks.fitting.jobs import check_balancing, loan_tables, model_job, pd_columns
from creditsim_tasks.fitting.memory import LIBRARY_BYTES, worker_bytes
from creditsim_tasks.fitting.model import PdModel, checked_models
from creditsim_tasks.fitting.schemes.partitions import Partitions
from creditsim_tasks.fitting.screening import with_model_warnings
from creditsim_tasks.joint_defaults.spec import TRUTH, JointSpec
from creditsim_tasks.joint_defaults.unit import GIVES_TRUE_PDS
from creditsim_tasks.losses.spec import AMOUNTS
from creditsim_tasks.matrices import Values, columns_of

FROM_DATA = "data"
"""The views show this `relation` for a loan file."""

_SYNTHETIC = (
    "Synthetic obligors, not real loans. Each model is fitted on one draw and judged on another."
)


def design(spec: JointSpec) -> Design[Loans | None]:
    balances = {balance for study in spec.studies.values() for balance in study.balance}
    models = checked_models(spec.models, weighted="weights" in balances, device=spec.device)
    always_calibrated = all(all(study.calibrated) for study in spec.studies.values())
    for label, model in models.items():
        if model.column is not None and spec.data is None:
            raise SettingError(("models", label, "column"), "a column needs a file in data")
        if not replace(model, calibrate=model.calibrate if always_calibrated else None).gives_pds:
            raise SettingError(("models", label), "a score gives no PDs until it is calibrated")
    if spec.data and spec.data.weight:
        raise SettingError(("data", "weight"), "a portfolio counts each obligor once; leave it out")
    given = pd_columns(models, may_have_gaps=False)
    side = given | (spec.losses.side_columns() if spec.losses else {})
    loans = with_model_warnings(spec.data.load(side), models.values(), given) if spec.data else None
    models = {label: model.bound_to(loans, label) for label, model in models.items()}
    cells = [
        _cell(label, levels, replicates, spec, models, loans)
        for label, study in spec.studies.items()
        for levels, replicates in study.combinations()
    ]
    if loans is None:
        return Design(
            cells, None, notes=[_SYNTHETIC], worker_bytes=LIBRARY_BYTES, may_run_in_driver=True
        )
    tables = loan_tables(loans) | {"descriptives": _descriptives(loans)}
    if spec.losses:
        entries = {label: spec.entry(label, always_calibrated) for label in spec.models}
        tables |= {AMOUNTS: spec.losses.amounts(loans), **given_pds_table(loans, entries)}
    check_balancing(loans, balances, spec.balance_to)
    return Design(
        cells,
        loans,
        loans.content_hash(),
        tables,
        loans.notes,
        worker_bytes(loans, len(loans), models.values(), balances),
        loans.values.nbytes,
        may_run_in_driver=True,
    )


def _cell(
    study: str,
    levels: dict[str, Any],
    replicates: int,
    spec: JointSpec,
    models: Mapping[str, PdModel],
    loans: Loans | None,
) -> Cell:
    obligors = levels["obligors"]
    relation = levels["relation"]
    if loans is None:
        beta = {"beta": [spec.beta.pd, spec.beta.rho]} if relation == "beta" else {}
        draw = {"relation": relation, "obligors": obligors, **beta}
        shape = (obligors, 3)
    else:
        if obligors >= len(loans):
            problem = (
                f"a portfolio of {obligors:,} leaves none of the {len(loans):,} loans to train on"
            )
            raise SettingError(("studies", study, "obligors"), problem)
        draw = {"rows": len(loans), "features": len(loans.features)}
        shape = (len(loans) - obligors, len(loans.features))
    if not levels["calibrated"]:
        models = {label: replace(model, calibrate=None) for label, model in models.items()}
    balance = levels["balance"]
    jobs = {label: model_job(model, balance, spec, loans, shape) for label, model in models.items()}
    if loans is None:
        jobs[TRUTH] = Model(GIVES_TRUE_PDS.marking({}), cost=1e-3)
    cell = Cell(study, {**levels, "relation": relation or FROM_DATA}, replicates, draw, jobs)
    if loans is None:
        return cell
    return Partitions(test_size=obligors / len(loans)).planned(cell, loans)


def _descriptives(loans: Loans) -> pa.Table:
    """Give the statistics of the target, and of each feature that is a number."""
    rows = [_described(0, "(default)", loans.defaults.astype(np.float32))]
    for at, (name, column) in enumerate(zip(loans.features, columns_of(loans.values), strict=True)):
        if loans.kinds.get(name, "number") == "number":
            rows.append(_described(at + 1, name, column))
    figures = dict.fromkeys(("mean", "sd", "least", "greatest"), float)
    return typed_table(rows, {"position": int, "variable": str, "loans": int, **figures})


def _described(position: int, name: str, column: Values) -> dict[str, Any]:
    values = column[~np.isnan(column)].astype(np.float64)
    row: dict[str, Any] = {"position": position, "variable": name, "loans": len(values)}
    if len(values):
        row |= {"mean": values.mean(), "least": values.min(), "greatest": values.max()}
    return row | ({"sd": values.std(ddof=1)} if len(values) > 1 else {})
