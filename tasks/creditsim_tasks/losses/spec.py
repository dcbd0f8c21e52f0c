"""The `losses` block of a spec, and the amounts that it names."""

from collections.abc import Collection
from dataclasses import replace
from typing import Annotated

import numpy as np
import pyarrow as pa
from pydantic import Field

from creditsim import SettingError
from creditsim.spec import ColumnName, Fraction, Levels, Section, Share, unknown
from creditsim.task import Better
from creditsim.wording import MONEY
from creditsim_tasks.data.loans import Loans
from creditsim_tasks.data.side_columns import SideColumn
from creditsim_tasks.fitting.metrics import LoanMetric, of_the_fit, rate_name
from creditsim_tasks.irb.capital import AssetClass
from creditsim_tasks.portfolio.losses import MAX_CORRELATION

AMOUNTS = "_loss_amounts"
BY_LEVEL = {"var": "VaR", "es": "ES", "concentration": "Concentration"}
_PREFIX = "losses:"


class Losses(Section):
    exposure: str | None = None
    lgd: Annotated[Share, Field(gt=0)] | ColumnName = 0.45
    asset_correlation: Annotated[Share, Field(le=MAX_CORRELATION)] | AssetClass = "other_retail"
    alpha: Levels[Fraction] = Field(default=[0.99, 0.999])
    studies: Levels[str] | None = None

    def side_columns(self) -> dict[str, SideColumn]:
        """They stay features unless dropped: otherwise naming one here would refit every model."""
        columns = {}
        if self.exposure is not None:
            columns["exposure"] = SideColumn(self.exposure, "amount", ("losses", "exposure"), True)
        if isinstance(self.lgd, str):
            columns["lgd"] = SideColumn(self.lgd, "fraction", ("losses", "lgd"), True)
        return {_PREFIX + name: column for name, column in columns.items()}

    def check(self, studies: Collection[str], *, has_file: bool, is_weighted: bool) -> None:
        for label in self.studies or ():
            if label not in studies:
                raise SettingError(("losses", "studies"), unknown("study", label, studies))
        if self.side_columns() and not has_file:
            raise SettingError(("losses",), "a column of exposures or LGDs needs a file in data")
        if is_weighted:
            raise SettingError(
                ("losses",),
                "a sample does not show how concentrated the whole book is, so losses cannot be "
                "used with data.weight",
            )

    def amounts(self, loans: Loans) -> pa.Table:
        """Stored with the run under `AMOUNTS`."""
        exposure = loans.columns.get(_PREFIX + "exposure", np.ones(len(loans)))
        lgd = loans.columns[_PREFIX + "lgd"] if isinstance(self.lgd, str) else self.lgd
        return pa.table({"exposure": exposure, "lgd": np.broadcast_to(lgd, len(loans))})

    def declared_metrics(self) -> dict[str, LoanMetric]:
        # A lower VaR is no merit: a model that overfits, or understates PD, gives one.
        measure = of_the_fit(Better.NEITHER, form=MONEY)
        return {
            "expected_loss": replace(measure, title="Expected loss"),
            "realised_loss": LoanMetric(
                Better.NEITHER, title="Realised loss", form=MONEY, follows_default_rate=True
            ),
            **{
                loss_metric(kind, alpha): replace(measure, title=f"{title} at {alpha:g}, in money")
                for kind, title in BY_LEVEL.items()
                for alpha in self.alpha
            },
        }


def loss_metric(kind: str, alpha: float) -> str:
    """Such as `loss_var_99.9`."""
    return rate_name(f"loss_{kind}", alpha)
