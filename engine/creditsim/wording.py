"""How values are written for people."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from datetime import timedelta
from decimal import Decimal

__all__ = ["MONEY", "interval", "listing", "money", "p_value", "percent", "printable"]

MONEY = ",.2f"
"""This is the format for money. `cell_text` drops the cents from amounts of 1,000 or more."""
_GROUPED_FROM = 10_000
_CONTROLS = re.compile(
    r"\x1b\[[0-9;?]*[A-Za-z]"
    r"|[\x00-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff\ufffe\uffff]"
)
_LATEX = str.maketrans(
    {
        **{mark: f"\\{mark}" for mark in "&%$#_{}"},
        # After a line's end, [ and * would be read as its options.
        **{mark: f"{{{mark}}}" for mark in "[]*"},
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        "−": "$-$",
        "†": r"$^\dagger$",
        "ρ": r"$\rho$",
        "α": r"$\alpha$",
    }
)


class Best(str):
    """This marks a table's cell as the best of its row. It is set in bold, or gets a star."""


def printable(text: str) -> str:
    """Remove the characters that would steer a terminal or break a figure.

    Parameters
    ----------
    text : str
        Such as a name from a file.

    Returns
    -------
    str
        Tabs and line feeds stay.

    Examples
    --------
    >>> from creditsim.wording import printable
    >>> printable("loan" + chr(7))
    'loan'
    """
    return _CONTROLS.sub("", text)


def cell_text(value: object, form: str = "") -> str:
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return "-"
    if form and isinstance(value, int | float | Decimal):
        return format(value, ",.0f" if form == MONEY and math.fabs(value) >= 1_000 else form)
    if isinstance(value, float):
        if abs(value) >= _GROUPED_FROM:
            return f"{value:,.0f}"
        return f"{value:.1e}" if 0 < abs(value) < 1e-4 else f"{value:.4f}"
    if isinstance(value, list):
        return ", ".join(map(cell_text, value))
    if isinstance(value, Best):
        return value
    return printable(" ".join(str(value).splitlines()))


def latex(text: str) -> str:
    """Escape text for LaTeX, so that it needs no package."""
    return text.translate(_LATEX)


def latex_cell(text: str) -> str:
    """Escape a table's cell, and give its numbers true minus signs."""
    escaped = latex(re.sub(r"(?<![^ (])-(?=\d)", "−", text))
    return rf"\textbf{{{escaped}}}" if isinstance(text, Best) else escaped


def clock(seconds: float) -> str:
    return str(timedelta(seconds=round(seconds)))


def listing(names: Sequence[str], max_names: int = 12) -> str:
    """Join names for a sentence, and cut the list short if there are many.

    Parameters
    ----------
    names : sequence of str
        In the order in which to list them.
    max_names : int
        How many to show.

    Returns
    -------
    str
        The names, with commas.

    Examples
    --------
    >>> from creditsim.wording import listing
    >>> listing(["age", "debt", "income"], max_names=2)
    'age, debt and 1 more'
    """
    more = f" and {len(names) - max_names:,} more" if len(names) > max_names else ""
    return ", ".join(names[:max_names]) + more


def interval(low: float | None, high: float | None, form: str = ".4f") -> str | None:
    """Write an interval for a sentence or a table.

    Parameters
    ----------
    low, high : float or None
        Its ends.
    form : str
        A format specification for both.

    Returns
    -------
    str or None
        `None` where the number is `None` or NaN.

    Examples
    --------
    >>> from creditsim.wording import interval
    >>> interval(0.012, 0.061, ".1%")
    '1.2% to 6.1%'
    """
    if low is None or high is None or math.isnan(low):
        return None
    return f"{low:{form}} to {high:{form}}"


def percent(share: float | None, decimals: int = 1) -> str | None:
    """Write a fraction as a percentage.

    Parameters
    ----------
    share : float or None
        The fraction.
    decimals : int
        How many to show.

    Returns
    -------
    str or None
        `None` where the number is `None` or NaN.

    Examples
    --------
    >>> from creditsim.wording import percent
    >>> percent(0.0391)
    '3.9%'
    """
    return None if share is None or math.isnan(share) else f"{share:z.{decimals}%}"


def money(amount: float | None, sign: str = "") -> str | None:
    """Write an amount in whole units, with grouped digits.

    Parameters
    ----------
    amount : float or None
        In any currency.
    sign : str
        `+` shows the sign of a gain too.

    Returns
    -------
    str or None
        `None` where the number is `None` or NaN.

    Examples
    --------
    >>> from creditsim.wording import money
    >>> money(1234567.8, "+")
    '+1,234,568'
    """
    return None if amount is None or math.isnan(amount) else f"{amount:{sign},.0f}"


def p_value(p: float | None, equals: str = "") -> str | None:
    """Write a p-value with four decimals, or as below 0.0001.

    Parameters
    ----------
    p : float or None
        The p-value.
    equals : str
        Goes before one that is shown exactly.

    Returns
    -------
    str or None
        `None` where the number is `None` or NaN.

    Examples
    --------
    >>> from creditsim.wording import p_value
    >>> p_value(0.0312, "= "), p_value(1e-9, "= ")
    ('= 0.0312', '< 0.0001')
    """
    if p is None or math.isnan(p):
        return None
    return "< 0.0001" if p < 1e-4 else f"{equals}{p:.4f}"
