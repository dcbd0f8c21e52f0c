"""What the tasks that fit PD models share when they plan a run, on the driver.

That is the columns to read for the models that are columns, each model's job with the settings for
its key, and the tables that describe the book.
"""

import hashlib
from collections.abc import Collection, Mapping
from dataclasses import replace
from functools import partial

import numpy as np
import pyarrow as pa

from creditsim import SettingError
from creditsim.task import Model
from creditsim_tasks.arrays import Indices
from creditsim_tasks.data.loans import Loans, hash_arrays
from creditsim_tasks.data.side_columns import RATINGS_ADVICE, SideColumn
from creditsim_tasks.fitting.balancing import Balance, aims_at_a_share, resamples
from creditsim_tasks.fitting.model import PdModel
from creditsim_tasks.fitting.partition import GROUP, headings, pd_column
from creditsim_tasks.fitting.recipe import Procedure, Recipe
from creditsim_tasks.fitting.roles import SEARCH
from creditsim_tasks.fitting.scoring import COMPARED, WEIGHT
from creditsim_tasks.learners.external.given import GivenPd
from creditsim_tasks.matrices import columns_of

_FEATURES = pa.schema({"feature": pa.string(), "type": pa.string(), "missing": pa.int64()})
_KEEP_LEVELS = ("none", "weights", "random_oversampling", "random_undersampling")


def pd_columns(
    models: Mapping[str, PdModel],
    *,
    may_have_gaps: bool,
    grades: Mapping[str, float] | None = None,
) -> dict[str, SideColumn]:
    """Describe the file's columns that models take as their PDs or scores.

    `grades` has the PDs of a master scale. It is empty where the spec could have one and has none.
    """
    advice = ". If it is a score, add score: higher_is_safer or score: higher_is_riskier"
    if grades is not None:
        advice += f". {RATINGS_ADVICE}"
    given = [
        (label, model.learner)
        for label, model in models.items()
        if isinstance(model.learner, GivenPd)
    ]
    return {
        pd_column(learner.column): SideColumn(
            learner.column,
            "number" if learner.score else "fraction",
            ("models", label, "column"),
            may_have_gaps=may_have_gaps,
            advice=advice,
            grades=None if learner.score else grades,
        )
        # Last, and so in force, is a model that takes the column for PDs.
        for label, learner in sorted(given, key=lambda pair: pair[1].score is None)
    }


def check_balancing(loans: Loans, balances: Collection[Balance], default_share: float) -> None:
    if loans.weights is not None and (resampling := set(filter(resamples, balances))):
        raise SettingError(
            ("data", "weight"),
            f"balance: {min(resampling)} cannot take weighted loans. Use none or weights.",
        )
    if any(map(aims_at_a_share, balances)) and loans.defaults.mean() >= default_share:
        raise SettingError(
            ("balance_to",),
            f"{loans.defaults.mean():.1%} of the loans are defaults already, so resampling to "
            f"{default_share:.0%} would do nothing. Raise balance_to, up to 0.5.",
        )


def model_job(
    model: PdModel,
    balance: Balance,
    procedure: Procedure,
    loans: Loans | None,
    shape: tuple[int, int],
    *,
    tune_once: bool = False,
) -> Model:
    """Describe a model's job to the engine. With `tune_once`, one search comes before its fits."""
    if model.column is not None and loans is not None:
        recipe = Recipe(model, "none", procedure)
        return on_loans(Model(recipe.settings(), recipe.cost(*shape)), model.column, loans)
    recipe = Recipe(model, balance, procedure)
    named = _names_for_key(loans, balance) if model.takes_frame and loans is not None else {}
    settings = recipe.settings() | named
    job = partial(Model, device=recipe.device, code=model.learner.code())
    if not (model.tuned and tune_once):
        return job(settings, recipe.cost(*shape))
    search = replace(recipe, model=replace(model, calibrate=None))
    first = job(SEARCH.marking(search.settings() | named), search.cost(*shape))
    first = replace(first, pieces=len(search.pieces()))
    return job(settings, recipe.cost(*shape, searching=False), first)


def on_loans(job: Model, column: str, loans: Loans, used: Indices | slice = slice(None)) -> Model:
    """Add these loans' values to the key of a model that is a column."""
    content = hash_arrays(loans.columns[pd_column(column)][used].astype(np.float32))
    return replace(job, settings={**job.settings, "content": content})


def _names_for_key(loans: Loans, balance: Balance) -> dict[str, str]:
    """Hash the names of columns and levels for the key, since `input: frame` shows them."""
    if loans.is_text.any() and balance not in _KEEP_LEVELS:
        raise SettingError(
            ("models",),
            f"balance: {balance} would blend the levels of text columns, which input: frame keeps. "
            f"Use one of {', '.join(_KEEP_LEVELS)}",
        )
    return {"names": hashlib.sha256(repr(list(map(tuple, headings(loans)))).encode()).hexdigest()}


def loan_tables(loans: Loans) -> dict[str, pa.Table]:
    dataset = {
        "rows": len(loans),
        "features": len(loans.features),
        "defaults": pa.scalar(loans.defaults.sum() if loans.has_target else None, pa.int64()),
        "synthetic": loans.synthetic,
    }
    side = {
        key: loans.columns[key]
        for key in ("exposure", "lgd", GROUP, COMPARED)
        if key in loans.columns
    }
    if loans.weights is not None:
        side[WEIGHT] = loans.weights
    ids = {} if loans.ids is None else {"id": loans.ids}
    features = {
        "feature": loans.features,
        "type": [loans.kinds.get(name, "number") for name in loans.features],
        "missing": [np.isnan(column).sum() for column in columns_of(loans.values)],
    }
    defaulted = loans.defaults if loans.has_target else pa.nulls(len(loans), pa.bool_())
    numbers = np.arange(len(loans), dtype=np.int32)
    return {
        "features": pa.table(features, schema=_FEATURES),
        "dataset": pa.Table.from_pylist([dataset]),
        "loans": pa.table(
            {"loan": numbers, "data_row": loans.rows, **ids, "defaulted": defaulted, **side}
        ),
    }
