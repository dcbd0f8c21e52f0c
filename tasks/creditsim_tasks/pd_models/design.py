"""From a spec to cells."""

import numpy as np
import pyarrow as pa

from creditsim.errors import SettingError
from creditsim.task import Cell, Design, Model, Resampling
from creditsim_tasks.data.loans import Loans
from creditsim_tasks.learners.model import parse_models
from creditsim_tasks.pd_models.spec import PdSpec
from creditsim_tasks.sampling import held_out_counts


def design(spec: PdSpec) -> Design[Loans]:
    models = parse_models(spec.models)
    for label, model in models.items():
        model.check(label)
    loans = spec.data.load()
    test_loans = _checked_test_loans(loans, spec.test_size)
    train_loans, features = len(loans) - test_loans, len(loans.features)
    jobs = {
        label: Model(
            {"model": model.resolved(), "version": model.learner.version},
            cost=model.learner.cost(train_loans, features),
        )
        for label, model in models.items()
    }
    overlap = resampling(len(loans), test_loans)
    cells = [
        Cell(label, levels, replicates, {"test_size": spec.test_size}, jobs, overlap)
        for label, study in spec.studies.items()
        for levels, replicates in study.combinations()
    ]
    return Design(cells, loans, loans.content_hash(), _tables(loans), loans.notes)


def resampling(loans: int, test_loans: int) -> Resampling:
    """Nadeau and Bengio's correction: every partition reuses the same loans."""
    return Resampling("partitions", test_loans / (loans - test_loans))


def _checked_test_loans(loans: Loans, test_size: float) -> int:
    defaults = int(loans.defaults.sum())
    test_loans, test_defaults = held_out_counts(len(loans), defaults, test_size)
    for outcome, in_all, tested in (
        ("defaults", defaults, test_defaults),
        ("non-defaults", len(loans) - defaults, test_loans - test_defaults),
    ):
        if tested < 1 or in_all - tested < 2:
            raise SettingError(
                ("data",),
                f"too few {outcome} to split: {in_all:,} among {len(loans):,} loans. With "
                f"test_size {test_size}, {tested} would be tested and {in_all - tested} trained "
                "on, where at least 1 and 2 are needed.",
            )
    return test_loans


def _tables(loans: Loans) -> dict[str, pa.Table]:
    dataset = {
        "rows": len(loans),
        "features": len(loans.features),
        "defaults": int(loans.defaults.sum()),
        "synthetic": loans.synthetic,
    }
    numbers = np.arange(len(loans), dtype=np.int32)
    return {
        "dataset": pa.Table.from_pylist([dataset]),
        "loans": pa.table({"loan": numbers, "data_row": loans.rows, "defaulted": loans.defaults}),
    }
