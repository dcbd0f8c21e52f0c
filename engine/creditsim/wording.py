"""How values are written for people."""

import math
import re
from collections.abc import Sequence
from datetime import timedelta

__all__ = ["interval", "listing", "money", "p_value", "percent", "printable"]

_CONTROLS = re.compile(
    r"\x1b\[[0-9;?]*[A-Za-z]|[\x00-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]"
)


def printable(text: str) -> str:
    """Without what would steer a terminal or break a figure. Tabs and line feeds stay."""
    return _CONTROLS.sub("", text)


def cell_text(value: object) -> str:
    if value is None:
        return "-"
    if isinstance(value, float):
        return f"{value:.1e}" if 0 < abs(value) < 1e-4 else f"{value:.4f}"
    if isinstance(value, list):
        return ", ".join(map(cell_text, value))
    return printable(" ".join(str(value).splitlines()))


def clock(seconds: float) -> str:
    return str(timedelta(seconds=round(seconds)))


def listing(names: Sequence[str], max_names: int = 12) -> str:
    more = f" and {len(names) - max_names:,} more" if len(names) > max_names else ""
    return ", ".join(names[:max_names]) + more


def interval(low: float | None, high: float | None, form: str = ".4f") -> str | None:
    if low is None or high is None or math.isnan(low):
        return None
    return f"{low:{form}} to {high:{form}}"


def percent(share: float | None, decimals: int = 1) -> str | None:
    return None if share is None or math.isnan(share) else f"{share:.{decimals}%}"


def money(amount: float | None, sign: str = "") -> str | None:
    return None if amount is None or math.isnan(amount) else f"{amount:{sign},.0f}"


def p_value(p: float | None, equals: str = "") -> str | None:
    if p is None or math.isnan(p):
        return None
    return "< 0.0001" if p < 1e-4 else f"{equals}{p:.4f}"
