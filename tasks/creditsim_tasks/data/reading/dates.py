"""Dates as people write them. A time of day is ignored."""

import datetime
import re
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from creditsim_tasks.arrays import Floats
from creditsim_tasks.data.reading.words import Doubt

Dates = NDArray[np.datetime64]

TIME_OF_DAY = (
    r"(?:,? +|T|:)[0-9]{1,2}:[0-9]{2}(?::[0-9]{2}(?:[.,][0-9]+)?)?"
    r" ?(?:[AaPp]\.? ?[Mm]\.?)? ?(?:Z|UTC|[-+][0-9]{2}:?(?:[0-9]{2})?)?$"
)
LAST_TWO_DIGIT_YEAR = 2029
"""As Excel reads them."""

_MONTH_NAMES = (
    "january enero januar",
    "february febrero februar",
    "march marzo märz mrz",
    "april abril",
    "may mayo mai",
    "june junio juni",
    "july julio juli",
    "august agosto",
    "september septiembre sept",
    "october octubre oktober",
    "november noviembre",
    "december diciembre dezember",
)
_MONTHS = {
    form: month
    for month, names in enumerate(_MONTH_NAMES, 1)
    for name in names.split()
    for form in (name, name[:3])
}
_NUMERIC = re.compile(r"(\d{4}|\d\d?)([-/.]) ?(\d\d?)\2 ?(\d{4}|\d\d?)", re.ASCII)
_YEAR_AND_MONTH = re.compile(r"(\d{4})[-/](0[1-9]|1[0-2])|(0[1-9]|1[0-2])[-/](\d{4})", re.ASCII)
_FILLER = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*,? |(?<=\d)(st|nd|rd|th)\b|\bde\b")
_EPOCHS = {"excel": "1899-12-30", "sas": "1960-01-01"}
_LONGEST = 60


class Parts(NamedTuple):
    first: int
    second: int
    third: int
    orders: tuple[str, ...]
    """In which the three could stand."""

    def date(self, order: str) -> datetime.date | None:
        order = order if len(self.orders) > 1 else self.orders[0]
        year, month, day = (self[:3][order.index(part)] for part in "ymd")
        if year < 100:
            year = LAST_TWO_DIGIT_YEAR - (LAST_TWO_DIGIT_YEAR - year) % 100
        with suppress(ValueError):
            return datetime.date(year, month, day)
        return None


def date_parts(cell: str) -> Parts | None:
    if len(cell) > _LONGEST:
        return None
    text = re.sub(TIME_OF_DAY, "", cell).casefold()
    if found := _NUMERIC.fullmatch(text):
        first, second, third = (int(found[group]) for group in (1, 3, 4))
        if len(found[1]) == 4:
            return Parts(first, second, third, ("ymd",))
        orders = ("dmy", "mdy", "ymd") if len(found[4]) == 2 and found[2] == "-" else ("dmy", "mdy")
        return Parts(first, second, third, orders) if len(found[4]) > 1 else None
    if found := _YEAR_AND_MONTH.fullmatch(text):
        return Parts(int(found[1] or found[4]), int(found[2] or found[3]), 1, ("ymd",))
    tokens = re.findall(r"[0-9]+|[^\W\d_]+", _FILLER.sub(" ", text))
    numbers = [one for one in tokens if one.isascii() and one.isdigit()]
    words = [one for one in tokens if one.isalpha()]
    if len(words) != 1 or words[0] not in _MONTHS or len(tokens) != len(numbers) + 1:
        return None
    day, year = sorted(["1", *numbers][-2:], key=lambda one: len(one) == 4) if numbers else ("", "")
    if len(numbers) > 2 or len(day) > 2 or len(year) not in ((2, 4) if len(numbers) == 2 else (4,)):
        return None
    return Parts(int(year), _MONTHS[words[0]], int(day), ("ymd",))


def possible_orders(texts: Iterable[str]) -> set[str]:
    """Those that make a date of every text whose order is open; empty if none is open."""
    parts = [one for one in map(date_parts, texts) if one and len(one.orders) > 1]
    orders = set.intersection(*(set(one.orders) for one in parts)) if parts else set()
    return {order for order in orders if all(one.date(order) for one in parts)}


def parse_dates(
    texts: Sequence[str], order: str | None, from_elsewhere: Callable[[], set[str]]
) -> Dates:
    parts = []
    for text in texts:
        if (found := date_parts(text)) is None:
            raise Doubt(
                text, "is not a date. Correct it, list it in data.missing, or set data.types"
            )
        parts.append(found)
    if order not in ("dmy", "mdy", "ymd"):
        order = _order_of(texts, parts, from_elsewhere)
    dates = [one.date(order) for one in parts]
    if None in dates:
        raise Doubt(
            texts[dates.index(None)],
            f"is not a date in the order {order}. Correct it, or set data.dates",
        )
    return np.array(dates, dtype="datetime64[D]")


def dates_from_numbers(numbers: Floats, kind: str | None) -> Dates:
    """20201231, or a count of days if `kind` says from when."""
    known = numbers[~np.isnan(numbers)]
    days = np.full(len(numbers), np.datetime64("NaT"), dtype="datetime64[D]")
    if kind in _EPOCHS and (np.abs(known) < 1e6).all():
        days[~np.isnan(numbers)] = np.datetime64(_EPOCHS[kind]) + np.floor(known).astype(np.int64)
        return days
    distinct, position = np.unique(known, return_inverse=True)
    dates = [
        Parts(int(n // 10_000), int(n // 100 % 100), int(n % 100), ("ymd",)).date("")
        if 1e7 <= n < 1e8 and n % 1 == 0
        else None
        for n in distinct.tolist()
    ]
    if None in dates:
        raise Doubt(
            f"{distinct[dates.index(None)]:.15g}",
            "is a number, not a date. If it counts days, set data.dates to excel or sas",
        )
    days[~np.isnan(numbers)] = np.array(dates, dtype="datetime64[D]")[position]
    return days


def _order_of(
    texts: Sequence[str], parts: Sequence[Parts], from_elsewhere: Callable[[], set[str]]
) -> str:
    open_ones = [(text, one) for text, one in zip(texts, parts, strict=True) if len(one.orders) > 1]
    orders = possible_orders(text for text, _ in open_ones)
    if not orders:
        # None is open, or none fits all: the best fit then shows which value is at fault.
        return max(
            ("dmy", "mdy"), key=lambda order: sum(bool(one.date(order)) for _, one in open_ones)
        )
    differing = [text for text, one in open_ones if len(set(map(one.date, orders))) > 1]
    if differing:
        # No country writes the month first with dots.
        dotted = all(re.match(r"\d+\.", text) for text in differing)
        orders &= {"dmy"} if dotted else from_elsewhere() or orders
        if len(orders) != 1:
            raise Doubt(
                differing[0],
                "could be read in more than one order. Set data.dates to dmy, mdy or ymd",
            )
    return min(orders)
