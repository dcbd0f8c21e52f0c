"""`synthetic: panel`: firms seen at the start of each year of a cycle with a recession in it.

A firm's PD is a probit of its ratios, and one Gaussian factor moves all the firms. The bank's
rating sees only leverage and margin. Firms leave by default or at random, and new ones replace
them.
"""

import math

import numpy as np
import pyarrow as pa

from creditsim.task import named_seed

TARGET = "default_12m"

_FIRMS = 3_000
_ASSET_CORRELATION = 0.1
_FIRST_YEAR = 2006
_ECONOMY = (0.9, 0.7, -0.2, -2.0, -1.1, 0.1, -0.6, -0.3, 0.4, 0.8, 0.7, 0.6)  # The factor.
_SLOPES = {"leverage": 0.35, "margin": -0.25, "liquidity": -0.2, "late_payments": 0.25}
_MEMORY = 0.8  # The correlation of a ratio with its value a year before.
_LEAVING = 0.1
_RATINGS = {"A": 0.005, "BBB": 0.015, "BB": 0.04, "B": 0.1, "CCC": 1.0}  # Their highest PDs.


def synthetic_panel(seed: int) -> pa.Table:
    from scipy.special import ndtr

    rng = np.random.default_rng(named_seed(seed, "synthetic panel"))
    slopes = np.array(list(_SLOPES.values()))
    ids = np.arange(_FIRMS)
    ratios = rng.standard_normal((_FIRMS, len(slopes)))
    exposure = rng.lognormal(12, 0.8, _FIRMS).round(-2)
    years = []
    for year, economy in enumerate(_ECONOMY, _FIRST_YEAR):
        probit = ratios @ slopes - 2.2
        own_luck = math.sqrt(1 - _ASSET_CORRELATION) * rng.standard_normal(_FIRMS)
        defaults = math.sqrt(_ASSET_CORRELATION) * economy + own_luck < probit
        rated_pd = ndtr((ratios[:, :2] @ slopes[:2] - 2.2) / math.hypot(1, *slopes[2:]))
        years.append(
            {
                "firm": ids,
                "snapshot": np.full(_FIRMS, np.datetime64(f"{year}-01-01")),
                **dict(zip(_SLOPES, ratios.round(3).T, strict=True)),
                "rating": np.array(list(_RATINGS))[np.searchsorted([*_RATINGS.values()], rated_pd)],
                "exposure": exposure,
                TARGET: defaults,
            }
        )
        is_new = defaults | (rng.random(_FIRMS) < _LEAVING)
        kept = np.where(is_new, 0, _MEMORY)[:, None]
        ratios = kept * ratios + np.sqrt(1 - kept**2) * rng.standard_normal(ratios.shape)
        ids = np.where(is_new, ids.max() + is_new.cumsum(), ids)
    return pa.concat_tables(map(pa.table, years))
