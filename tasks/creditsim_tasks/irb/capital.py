"""Basel's IRB capital formulas, without the 1.06 scaling factor."""

from __future__ import annotations

from difflib import get_close_matches
from typing import Literal, get_args

import numpy as np
from numpy.typing import ArrayLike

from creditsim_tasks.arrays import Floats
from creditsim_tasks.checks import amounts, fractions

AssetClass = Literal["other_retail", "revolving", "mortgage", "corporate"]

CONFIDENCE = 0.999
PD_FLOOR = 0.0005
REVOLVER_PD_FLOOR = 0.001
_MAX_LOSS_RATE = 5
LGD_FLOORS = {"other_retail": 0.30, "revolving": 0.50, "mortgage": 0.05, "corporate": 0.25}

# Basel's maturity adjustment has a pole at a PD of 0.0003%, so it is held constant below this.
_MIN_ADJUSTED_PD = 1e-5


def capital_requirement(
    pd: ArrayLike,
    lgd: ArrayLike,
    asset_class: AssetClass = "other_retail",
    *,
    maturity: ArrayLike = 2.5,
    turnover: ArrayLike | None = None,
    floors: bool = False,
    transactor: ArrayLike = False,
    elbe: ArrayLike | None = None,
) -> Floats:
    """Give K, the IRB capital requirement for each unit of exposure.

    K = LGD × (Φ((Φ⁻¹(PD) + √R Φ⁻¹(0.999)) / √(1 − R)) − PD), times the maturity adjustment for
    corporates. There is no 1.06 factor. The arrays broadcast against each other.

    Parameters
    ----------
    pd : array_like
        One-year default probabilities, as fractions. At 0 and at 1 there is no unexpected loss, and
        K is 0.
    lgd : array_like
        Losses given default, as fractions of the exposure.
    asset_class : {"other_retail", "revolving", "mortgage", "corporate"}
        Decides the asset correlation R.
    maturity : array_like
        In years, held between 1 and 5. For corporates only.
    turnover : array_like, optional
        In millions of euros, held between 5 and 50. It gives corporates the SME adjustment.
    floors : bool
        Apply Basel III's floors on PD and, as for unsecured exposures, on LGD.
    transactor : array_like of bool
        Marks revolving exposures that are repaid in full. Their PD floor is the usual one.
    elbe : array_like, optional
        As fractions. With it, a PD of 1 means a defaulted exposure, and `lgd` is its LGD
        in-default.

    Returns
    -------
    numpy.ndarray
        K, as fractions of the exposure.

    References
    ----------
    Basel Committee on Banking Supervision, the Basel Framework, CRE31 (the formulas) and CRE32 (the
    floors).

    Examples
    --------
    >>> from creditsim_tasks import irb
    >>> irb.capital_requirement([0.01, 0.05], lgd=0.45, asset_class="mortgage").round(4)
    array([0.0451, 0.1186])
    """
    from scipy.special import ndtr, ndtri

    _check_class(asset_class)
    pd = fractions("pd", pd)
    lgd = fractions("lgd", lgd)
    if floors:
        revolver = (asset_class == "revolving") & ~np.asarray(transactor, dtype=bool)
        pd = np.maximum(pd, np.where(revolver, REVOLVER_PD_FLOOR, PD_FLOOR))
        lgd = np.maximum(lgd, LGD_FLOORS[asset_class])
    correlation = class_correlation(pd, asset_class, turnover)
    stressed = ndtr(
        (ndtri(pd) + np.sqrt(correlation) * ndtri(CONFIDENCE)) / np.sqrt(1 - correlation)
    )
    k: Floats = lgd * np.maximum(stressed - pd, 0.0)
    if asset_class == "corporate":
        slope = (0.11852 - 0.05478 * np.log(np.maximum(pd, _MIN_ADJUSTED_PD))) ** 2
        k = k * (1 + (amounts("maturity", maturity).clip(1, 5) - 2.5) * slope) / (1 - 1.5 * slope)
    return k if elbe is None else np.where(pd == 1, defaulted_capital_requirement(lgd, elbe), k)[()]


def defaulted_capital_requirement(lgd_in_default: ArrayLike, elbe: ArrayLike) -> Floats:
    """Give K for a defaulted exposure: max(0, LGD in-default − ELBE).

    Parameters
    ----------
    lgd_in_default, elbe : array_like
        As fractions of the exposure. Recovery costs can put them above 1. A value above 5 is taken
        for a percentage, and refused.

    Returns
    -------
    numpy.ndarray
        K, as fractions of the exposure.

    References
    ----------
    Basel Committee on Banking Supervision, the Basel Framework, CRE31.

    Examples
    --------
    >>> from creditsim_tasks import irb
    >>> irb.defaulted_capital_requirement([0.55, 0.40], elbe=0.45).round(2)
    array([0.1, 0. ])
    """
    unexpected = _loss_rates("lgd_in_default", lgd_in_default) - _loss_rates("elbe", elbe)
    return unexpected.clip(min=0.0)


def _loss_rates(name: str, given: ArrayLike) -> Floats:
    rates = amounts(name, given)
    if (rates > _MAX_LOSS_RATE).any():
        raise ValueError(
            f"{name} is a fraction of the exposure; got {rates.max():g}. If that is a percentage, "
            f"write {rates.max() / 100:g}."
        )
    return rates


def risk_weighted_assets(k: ArrayLike, ead: ArrayLike = 1.0) -> Floats:
    """Give the risk-weighted assets: 12.5 × K × EAD.

    Parameters
    ----------
    k : array_like
        Capital requirements, as fractions of the exposure.
    ead : array_like
        Exposures at default, in money. With the default of 1, the result is the risk weight.

    Returns
    -------
    numpy.ndarray
        In the money of `ead`.

    References
    ----------
    Basel Committee on Banking Supervision, the Basel Framework, CRE31.

    Examples
    --------
    >>> from creditsim_tasks import irb
    >>> irb.risk_weighted_assets([0.04, 0.08], ead=100_000)
    array([ 50000., 100000.])
    """
    return 12.5 * amounts("k", k) * amounts("ead", ead)


def class_in_words(asset_class: str) -> str:
    return asset_class.replace("_", " ")


def correlation_in_words(given: float | str) -> str:
    """Describe an asset correlation, given as a number or as the name of an asset class."""
    if isinstance(given, str):
        return f"Basel's asset correlation for {class_in_words(given)}"
    return f"an asset correlation of {given:g}"


def _check_class(given: object) -> None:
    known = get_args(AssetClass)
    if given in known:
        return
    nearest = get_close_matches(str(given).casefold(), known, n=1)
    hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
    raise ValueError(f"unknown asset class {given!r}.{hint} Choices: {', '.join(known)}.")


def class_correlation(
    pd: Floats, asset_class: str, turnover: ArrayLike | None = None
) -> Floats | float:
    """Give Basel's asset correlation R."""
    _check_class(asset_class)

    def falling(highest: float, lowest: float, pace: float) -> Floats:
        return np.asarray(highest - (highest - lowest) * np.expm1(-pace * pd) / np.expm1(-pace))

    if asset_class == "other_retail":
        return falling(0.16, 0.03, 35)
    if asset_class == "corporate":
        sales = 50.0 if turnover is None else amounts("turnover", turnover).clip(5, 50)
        return falling(0.24, 0.12, 50) - 0.04 * (1 - (sales - 5) / 45)
    return 0.04 if asset_class == "revolving" else 0.15
