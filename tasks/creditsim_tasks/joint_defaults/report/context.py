"""What the chapters of `joint_defaults` read: the views `metrics` and `risk`, by factor levels.

A method gives the replicates' values at the levels that its keywords name, such as `model` and
`obligors`. Balancing and calibration default to those of the main results. A unit that several
studies share counts once.
"""

from typing import Any

import numpy as np
import pyarrow as pa

from creditsim.tables import rows_where
from creditsim_tasks.arrays import Floats
from creditsim_tasks.joint_defaults.spec import TRUTH, JointRun, JointSpec
from creditsim_tasks.shown import RankedPalette

_FACTORS = ("relation", "obligors", "balance", "calibrated")


class Context:
    def __init__(self, run: JointRun) -> None:
        self.spec: JointSpec = run.spec
        self.alpha = max(self.spec.alpha)
        """The findings are stated at this confidence level."""
        self.fitted = list(self.spec.models)
        self.models = self.fitted if self.spec.data else [*self.fitted, TRUTH]
        self._metrics = run.sql("select distinct * exclude (study) from metrics order by all")
        self._risk = run.sql("select distinct * exclude (study) from risk order by all")
        scored = set(zip(*(self._risk[name].to_pylist() for name in _FACTORS), strict=True))
        planned = run.table("cells").select(list(_FACTORS)).to_pylist()
        self.cells = [cell for cell in planned if tuple(cell.values()) in scored]
        variants = [{key: cell[key] for key in ("balance", "calibrated")} for cell in self.cells]
        self.main: dict[str, Any] = max(
            variants, key=lambda v: (v["balance"] == "none", v["calibrated"]), default={}
        )
        """These are the balancing and calibration of the main results."""
        self.relations = self.levels("relation", **self.main)
        self.neutral = self.models[len(self.fitted) :]
        """This holds the true model, where there is one."""
        ranking = sorted(self.fitted, key=self._mean_brier)
        self.palette = RankedPalette(
            self.fitted, self.fitted[0], ranking, "Brier score", self.neutral
        )

    def _mean_brier(self, model: str) -> float:
        scores = self.metric("brier", model=model)
        return float(scores.mean()) if len(scores) else np.inf

    def levels(self, factor: str, **equal: object) -> list[Any]:
        return list(
            dict.fromkeys(cell[factor] for cell in self.cells if equal.items() <= cell.items())
        )

    def sizes(self, **equal: object) -> list[int]:
        return sorted(self.levels("obligors", **(self.main | equal)))

    def metric(self, name: str, **equal: object) -> Floats:
        """Give a metric's values in the main results, or at the levels in `equal`.

        A list there means any of its items.
        """
        return _column(self._metrics, "value", {"metric": name, **self.main, **equal})

    def risk(self, column: str, **equal: Any) -> Floats:
        """Give a column of `risk`. Its `portfolio` is the size that VaR was computed for."""
        defaults = {"portfolio": equal["obligors"], "alpha": self.alpha}
        return _column(self._risk, column, {**self.main, **defaults, **equal})

    def risk_percent(self, column: str, **equal: Any) -> Floats:
        size = equal.get("portfolio", equal["obligors"])
        return np.asarray(100 * self.risk(column, **equal) / size)


def _column(table: pa.Table, name: str, equal: dict[str, Any]) -> Floats:
    return np.asarray(rows_where(table, **equal)[name].drop_null(), dtype=np.float64)


def mean_text(values: Floats, decimals: int) -> str | None:
    return f"{values.mean():.{decimals}f}" if len(values) else None


def mean_and_range(values: Floats, decimals: int) -> str | None:
    if not len(values):
        return None
    mean, least, greatest = (f"{of(values):.{decimals}f}" for of in (np.mean, np.min, np.max))
    return f"{mean} [{least}, {greatest}]"
