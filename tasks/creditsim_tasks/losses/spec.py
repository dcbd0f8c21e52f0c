"""The `losses` block of a spec: its settings, the columns that it reads, and its metrics.

The block gives VaR and expected shortfall (ES) in money, at each confidence level in `alpha`.
`exposure` names a column, and `lgd` is a number or a column. `asset_correlation` is a number, a
column or a Basel asset class.
"""

from collections.abc import Collection
from dataclasses import replace
from typing import Annotated, Any, get_args

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray
from pydantic import AfterValidator, Field

from creditsim import SettingError
from creditsim.spec import ColumnName, Fraction, Levels, Section, Share, unknown
from creditsim.task import Better
from creditsim.wording import MONEY
from creditsim_tasks.arrays import Flags
from creditsim_tasks.data.loans import Loans
from creditsim_tasks.data.reading import Table
from creditsim_tasks.data.side_columns import SideColumn
from creditsim_tasks.fitting.metrics import LoanMetric, of_the_fit, rate_name
from creditsim_tasks.irb.capital import AssetClass
from creditsim_tasks.portfolio.losses import MAX_CORRELATION

AMOUNTS = "_loss_amounts"
BY_LEVEL = {"var": "VaR", "es": "ES", "concentration": "Concentration"}
CORRELATION = "asset_correlation"
"""The stored amounts have this column where each loan has a correlation of its own."""
_PREFIX = "losses:"
_CLASSES = get_args(AssetClass)


def _not_too_high(correlation: float) -> float:
    if correlation > MAX_CORRELATION:
        raise ValueError(f"should be at most {MAX_CORRELATION}; got {correlation:g}")
    return correlation


class _CorrelationColumn(SideColumn):
    def read(self, table: Table, kept: Flags) -> NDArray[Any]:
        try:
            name = table.find(self.name, self.named_at)
        except SettingError:
            problem = unknown("asset class or column", self.name, [*_CLASSES, *table.names])
            raise SettingError(self.named_at, problem) from None
        values = table.numbers(name)
        table.refuse(
            ~((values >= 0) & (values <= MAX_CORRELATION)) & kept,
            f"{self.key} needs a fraction from 0 to {MAX_CORRELATION} in every row, such as 0.12 "
            "for 12%",
            name,
        )
        return values[kept]


class Losses(Section):
    exposure: str | None = None
    lgd: Annotated[Share, Field(gt=0)] | ColumnName = 0.45
    # From the left, so that a number in quotes stays a number.
    asset_correlation: Annotated[Share, AfterValidator(_not_too_high)] | ColumnName = Field(
        default="other_retail", union_mode="left_to_right"
    )
    alpha: Levels[Fraction] = Field(default=[0.99, 0.999])
    studies: Levels[str] | None = None

    @property
    def correlation_column(self) -> str | None:
        """Give the column of correlations, if one is named.

        The name of an asset class means that class, even if a column has the same name.
        """
        given = self.asset_correlation
        return given if isinstance(given, str) and given not in _CLASSES else None

    def side_columns(self) -> dict[str, SideColumn]:
        """Describe the columns that the block names.

        They stay features unless dropped, since otherwise naming one here would refit every model.
        """
        columns = {}
        if self.exposure is not None:
            columns["exposure"] = SideColumn(self.exposure, "amount", ("losses", "exposure"), True)
        if isinstance(self.lgd, str):
            columns["lgd"] = SideColumn(self.lgd, "fraction", ("losses", "lgd"), True)
        if (name := self.correlation_column) is not None:
            at = ("losses", CORRELATION)
            columns[CORRELATION] = _CorrelationColumn(name, "fraction", at, True)
        return {_PREFIX + name: column for name, column in columns.items()}

    def check(self, studies: Collection[str], *, has_file: bool, is_weighted: bool) -> None:
        for label in self.studies or ():
            if label not in studies:
                raise SettingError(("losses", "studies"), unknown("study", label, studies))
        if self.correlation_column is not None and not has_file:
            problem = unknown("asset class", self.correlation_column, _CLASSES)
            raise SettingError(("losses", CORRELATION), f"{problem} A column needs a file in data.")
        if self.side_columns() and not has_file:
            raise SettingError(("losses",), "a column of exposures or LGDs needs a file in data")
        if is_weighted:
            raise SettingError(
                ("losses",),
                "a sample does not show how concentrated the whole book is, so losses cannot be "
                "used with data.weight",
            )

    def amounts(self, loans: Loans) -> pa.Table:
        """Give each loan's exposure, LGD and any correlation, to be stored under `AMOUNTS`."""
        exposure = loans.columns.get(_PREFIX + "exposure", np.ones(len(loans)))
        lgd = loans.columns[_PREFIX + "lgd"] if isinstance(self.lgd, str) else self.lgd
        columns = {"exposure": exposure, "lgd": np.broadcast_to(lgd, len(loans))}
        if self.correlation_column is not None:
            columns[CORRELATION] = loans.columns[_PREFIX + CORRELATION]
        return pa.table(columns)

    def declared_metrics(self) -> dict[str, LoanMetric]:
        # A lower VaR is no merit: a model that overfits, or understates PD, gives one.
        unranked = of_the_fit(Better.NEITHER, form=MONEY)
        return {
            "expected_loss": replace(unranked, title="Expected loss"),
            "realised_loss": LoanMetric(
                Better.NEITHER, title="Realised loss", form=MONEY, follows_default_rate=True
            ),
            **{
                loss_metric(kind, alpha): replace(unranked, title=f"{title} at {alpha:g}, in money")
                for kind, title in BY_LEVEL.items()
                for alpha in self.alpha
            },
        }


def loss_metric(kind: str, alpha: float) -> str:
    """Name a loss at a level, as in `loss_var_99.9`."""
    return rate_name(f"loss_{kind}", alpha)
