"""Dates as people write them. A time of day is ignored."""

import datetime
import re
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from creditsim_tasks.arrays import Dates, Floats
from creditsim_tasks.data.reading.locales import is_english_month, month_number
from creditsim_tasks.data.reading.words import Doubt

_ZONE = (
    r" ?(?:[A-Z]{1,5}|Uhr|h|[A-Z][a-z]+/[A-Za-z_/]+)? ?(?:[-+][0-9]{1,2}:?(?:[0-9]{2})?)?"
    r"(?: [A-Z]{3,5}|\[[A-Za-z_/]+\])?"
)
TIME_OF_DAY = (
    r"(?:(?:,? +|T|:)[0-9]{1,2}[:h][0-9]{2}(?::[0-9]{2}(?:[.,:][0-9]+)?)?"
    r"|[- ][0-9]{2}\.[0-9]{2}\.[0-9]{2}(?:[.,][0-9]+)?)"  # Oracle and Db2 write dots.
    rf" ?(?:[AaPp]\.? ?[Mm]\.?)?{_ZONE}$"
)
LAST_TWO_DIGIT_YEAR = 2029
"""As Excel reads them."""

_NUMERIC = re.compile(r"(\d{4}|\d\d?)([-/.]) ?(\d\d?)\2 ?(\d{4}|\d\d?)", re.ASCII)
_YEAR_AND_MONTH = re.compile(r"(\d{4})[-/](0[1-9]|1[0-2])|(0[1-9]|1[0-2])[-/](\d{4})", re.ASCII)
_QUARTER = re.compile(r"([12]\d{3})[-/ ]?q([1-4])|q([1-4])[-/ ]?([12]\d{3})", re.ASCII)
_MONTH_AND_SHORT_YEAR = re.compile(r"[^\W\d_]{3,}\.? ?[-/'][0-9]{2}")
"""Not with a space alone, since Jul 14 is as likely to be a day."""
_FILLER = re.compile(
    r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*,? |(?<=\d)(st|nd|rd|th|er|º)\b|\bde\b"
    r"|(?<=\d{4}) ?[r\u0433\u0440]\.?$"  # The year's mark, in Slavic languages.
    r"| \d\d:\d\d:\d\d( [a-z]{1,5})?(?= \d{4}$)"  # A time before the year, as Java writes it.
)
_LAST_YEAR = 2199
_NEVER = 9999
"""The year that databases write for no end."""
_EPOCHS = {"excel": "1899-12-30", "sas": "1960-01-01"}
_LONGEST = 60
_USUAL_YEARS = range(1950, 2101)
_MOSTLY = 0.8


class DateNumbers(NamedTuple):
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


def date_parts(cell: str) -> DateNumbers | None:
    if len(cell) > _LONGEST:
        return None
    text = re.sub(TIME_OF_DAY, "", cell).casefold()
    if found := _NUMERIC.fullmatch(text):
        first, second, third = (int(found[group]) for group in (1, 3, 4))
        if len(found[1]) == 4:
            return DateNumbers(first, second, third, ("ymd",))
        orders = ("dmy", "mdy", "ymd") if len(found[4]) == 2 and found[2] == "-" else ("dmy", "mdy")
        return DateNumbers(first, second, third, orders) if len(found[4]) > 1 else None
    if found := _YEAR_AND_MONTH.fullmatch(text):
        return DateNumbers(int(found[1] or found[4]), int(found[2] or found[3]), 1, ("ymd",))
    tokens = re.findall(r"[0-9]+|[^\W\d_]+", _FILLER.sub(" ", text))
    numbers = [one for one in tokens if one.isascii() and one.isdigit()]
    words = [one for one in tokens if one.isalpha()]
    if len(words) != 1 or len(words[0]) < 3 or len(tokens) != len(numbers) + 1:
        return None
    day, year = sorted(["1", *numbers][-2:], key=lambda one: len(one) == 4) if numbers else ("", "")
    may_be_short = len(numbers) == 2 or _MONTH_AND_SHORT_YEAR.fullmatch(text)
    if len(numbers) > 2 or len(day) > 2 or len(year) not in ((2, 4) if may_be_short else (4,)):
        return None
    month = month_number(words[0])
    return None if month is None else DateNumbers(int(year), month, int(day), ("ymd",))


def quarter_start(text: str) -> datetime.date | None:
    """Give the first day of a quarter that is written like 2012Q1 or Q1 2012."""
    if not (found := _QUARTER.fullmatch(text.casefold())):
        return None
    return datetime.date(int(found[1] or found[4]), 3 * int(found[2] or found[3]) - 2, 1)


def are_dates(texts: Sequence[str]) -> bool:
    """Whether most are. Products such as Pro-12 and Pro-24 are not, though pro is a Czech month."""
    found = {text: parts for text in texts if (parts := date_parts(text))}
    words = {word.casefold() for text in found for word in re.findall(r"[^\W\d_]{3,}", text)}
    lack_a_day = all(len(re.findall(r"[0-9]+", text)) == 1 for text in found)
    if lack_a_day and len(words) == 1 and not is_english_month(min(words)):
        return False
    return 2 * len(found) > len(texts)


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
        # A quarter is a date only where one is asked for. As a feature it is text.
        start = quarter_start(text)
        found = DateNumbers(start.year, start.month, 1, ("ymd",)) if start else date_parts(text)
        if found is None:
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
    """Read the day 20201231, the month 202012 or the year 2020.

    If `kind` says so, they may also be counts of days, or days such as 201231.
    """
    is_known = ~np.isnan(numbers)
    known = np.floor(numbers[is_known]) if kind in _EPOCHS else numbers[is_known]
    distinct, position = np.unique(known, return_inverse=True)
    # One reading for the whole column. No count of days that is so large falls in our centuries.
    readings = [
        [_from_digits(number, width) for number in distinct.tolist()] for width in (8, 6, 4)
    ]
    if kind in _EPOCHS:
        readings.append([_from_count(number, _EPOCHS[kind]) for number in distinct.tolist()])
    if kind == "ymd" and not _are_months(readings[1]):
        short = [_from_short_digits(number) for number in distinct.tolist()]
        if short.count(None) <= min(readings[1].count(None), len(short) / 2):
            readings[1] = short
    dates = min(readings, key=lambda reading: reading.count(None))
    if None in dates:
        advice = "Correct it, or list it under this column's name in data.missing"
        are_short_days = distinct[-1] >= 10**5 and all(map(_from_short_digits, distinct))
        if are_short_days and kind not in (*_EPOCHS, "ymd"):
            advice = "If it has a year of two digits, a month and a day, set data.dates to ymd"
        elif kind not in _EPOCHS and not any(dates) and _from_count(distinct[-1], _EPOCHS["excel"]):
            advice = "If it counts days, set data.dates to excel or sas"
        raise Doubt(f"{distinct[dates.index(None)]:.15g}", f"is a number, not a date. {advice}")
    days = np.full(len(numbers), np.datetime64("NaT", "D"))
    days[is_known] = np.array(dates, dtype="datetime64[D]")[position]
    return days


def _from_digits(number: float, width: int) -> datetime.date | None:
    digits = f"{number:.15g}"
    if len(digits) != width or not digits.isdigit():
        return None
    year, month, day = (int(part or 1) for part in (digits[:4], digits[4:6], digits[6:]))
    is_likely = width == 8 or 1900 <= year <= _LAST_YEAR or year == _NEVER
    return DateNumbers(year, month, day, ("ymd",)).date("") if is_likely else None


def _are_months(dates: Sequence[datetime.date | None]) -> bool:
    """Tell whether the six digits that gave these dates were months, since 201203 is a day too."""
    return sum(bool(one and one.year in _USUAL_YEARS) for one in dates) > _MOSTLY * len(dates)


def _from_short_digits(number: float) -> datetime.date | None:
    """Read 930705. As a number, a day of the years 2000 to 2009 has lost its leading zeros."""
    if number % 1 or not 0 < number < 10**6:
        return None
    year, rest = divmod(int(number), 10**4)
    return DateNumbers(year, *divmod(rest, 100), ("ymd",)).date("")


def _from_count(days: float, epoch: str) -> datetime.date | None:
    with suppress(OverflowError):
        date = datetime.date.fromisoformat(epoch) + datetime.timedelta(days)
        if date.year <= _LAST_YEAR or date.year == _NEVER:
            return date
    return None


def _order_of(
    texts: Sequence[str], parts: Sequence[DateNumbers], from_elsewhere: Callable[[], set[str]]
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
