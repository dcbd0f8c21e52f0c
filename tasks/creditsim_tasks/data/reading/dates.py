"""Dates as people write them. A time of day is ignored.

Text is read in two steps. Each cell is first split into three numbers, with the orders in which
they could stand: 03/04/2020 could be "dmy" (day, month, year) or "mdy". One order is then chosen
for the whole column, and a column that leaves it in doubt is refused. Dates that were stored as
numbers, such as 20201231, are read by `dates_from_numbers`.
"""

import datetime
import re
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from creditsim_tasks.arrays import Dates, Floats
from creditsim_tasks.data.reading.locales import is_english_month, month_number
from creditsim_tasks.data.reading.words import Doubt

_TIME_ZONE = (
    r" ?(?:[A-Z]{1,5}|Uhr|h|[A-Z][a-z]+/[A-Za-z_/]+)? ?(?:[-+][0-9]{1,2}:?(?:[0-9]{2})?)?"
    r"(?: [A-Z]{3,5}|\[[A-Za-z_/]+\])?"
)
TIME_OF_DAY = (
    r"(?:(?:,? +|T|:)[0-9]{1,2}[:h][0-9]{2}(?::[0-9]{2}(?:[.,:][0-9]+)?)?"
    r"|[- ][0-9]{2}\.[0-9]{2}\.[0-9]{2}(?:[.,][0-9]+)?)"  # Oracle and Db2 write dots.
    rf" ?(?:[AaPp]\.? ?[Mm]\.?)?{_TIME_ZONE}$"
)
"""This matches a time at the end of a cell, with any AM or PM and any time zone."""
LAST_TWO_DIGIT_YEAR = 2029
"""A year of two digits falls in the hundred years that end with this one, as in Excel."""

_THREE_NUMBERS = re.compile(r"(\d{4}|\d\d?)([-/.]) ?(\d\d?)\2 ?(\d{4}|\d\d?)", re.ASCII)
_YEAR_AND_MONTH = re.compile(r"(\d{4})[-/](0[1-9]|1[0-2])|(0[1-9]|1[0-2])[-/](\d{4})", re.ASCII)
_QUARTER = re.compile(r"([12]\d{3})[-/ ]?q([1-4])|q([1-4])[-/ ]?([12]\d{3})", re.ASCII)
_MONTH_AND_SHORT_YEAR = re.compile(r"[^\W\d_]{3,}\.? ?[-/'][0-9]{2}")
"""This matches Jul-14. A space alone will not do, since Jul 14 is as likely to be a day."""
_FILLER = re.compile(
    r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*,? |(?<=\d)(st|nd|rd|th|er|º)\b|\bde\b"
    r"|(?<=\d{4}) ?[r\u0433\u0440]\.?$"  # The year's mark, in Slavic languages.
    r"| \d\d:\d\d:\d\d( [a-z]{1,5})?(?= \d{4}$)"  # A time before the year, as Java writes it.
)
"""This matches what can be ignored beside a month's name, such as a weekday or the "th" of 4th."""
_LAST_YEAR = 2199
_NO_END_YEAR = 9999
"""Databases write this year to mean that there is no end date."""
_EPOCHS = {"excel": "1899-12-30", "sas": "1960-01-01"}
"""Each of these programs stores a date as the number of days since this one."""
_MAX_CHARACTERS = 60
_USUAL_YEARS = range(1950, 2101)
_MIN_SHARE_OF_MONTHS = 0.8


class DateNumbers(NamedTuple):
    """These are a date's three numbers, before it is known which is the day, month or year."""

    first: int
    second: int
    third: int
    orders: tuple[str, ...]
    """The numbers could stand in any of these orders, such as "dmy" and "mdy"."""

    def date(self, order: str) -> datetime.date | None:
        """Give the date in this order, or `None` if no such day exists.

        If the numbers can stand in only one order, that one is used and `order` is ignored.
        """
        order = order if len(self.orders) > 1 else self.orders[0]
        year, month, day = (self[:3][order.index(part)] for part in "ymd")
        if year < 100:
            year = LAST_TWO_DIGIT_YEAR - (LAST_TWO_DIGIT_YEAR - year) % 100
        with suppress(ValueError):
            return datetime.date(year, month, day)
        return None


def date_parts(cell: str) -> DateNumbers | None:
    """Split a cell into a date's numbers, or give `None` if it is not written like a date.

    A month without a day, such as 2020-03 or March 2020, stands for its first day.
    """
    if len(cell) > _MAX_CHARACTERS:
        return None
    text = re.sub(TIME_OF_DAY, "", cell).casefold()
    if match := _THREE_NUMBERS.fullmatch(text):
        first, second, third = (int(match[group]) for group in (1, 3, 4))
        if len(match[1]) == 4:
            return DateNumbers(first, second, third, ("ymd",))
        separator, last_digits = match[2], match[4]
        if len(last_digits) == 1:
            return None
        year_may_be_first = len(last_digits) == 2 and separator == "-"
        orders = ("dmy", "mdy", "ymd") if year_may_be_first else ("dmy", "mdy")
        return DateNumbers(first, second, third, orders)
    if match := _YEAR_AND_MONTH.fullmatch(text):
        year, month = int(match[1] or match[4]), int(match[2] or match[3])
        return DateNumbers(year, month, 1, ("ymd",))
    return _parts_with_month_name(text)


def _parts_with_month_name(text: str) -> DateNumbers | None:
    """Split a date such as "4th march 2020", "mar 4, 20" or "mar-20", given in small letters."""
    tokens = re.findall(r"[0-9]+|[^\W\d_]+", _FILLER.sub(" ", text))
    numbers = [token for token in tokens if token.isascii() and token.isdigit()]
    words = [token for token in tokens if token.isalpha()]
    if len(words) != 1 or len(words[0]) < 3 or len(tokens) != len(numbers) + 1:
        return None
    if len(numbers) not in (1, 2):
        return None
    has_day = len(numbers) == 2
    day, year = numbers if has_day else ("1", numbers[0])
    if len(day) == 4:  # The year came first.
        day, year = year, day
    year_lengths = (2, 4) if has_day or _MONTH_AND_SHORT_YEAR.fullmatch(text) else (4,)
    if len(day) > 2 or len(year) not in year_lengths:
        return None
    month = month_number(words[0])
    return None if month is None else DateNumbers(int(year), month, int(day), ("ymd",))


def quarter_start(text: str) -> datetime.date | None:
    """Give the first day of a quarter that is written like 2012Q1 or Q1 2012."""
    if not (match := _QUARTER.fullmatch(text.casefold())):
        return None
    year, quarter = int(match[1] or match[4]), int(match[2] or match[3])
    return datetime.date(year, 3 * quarter - 2, 1)


def are_dates(texts: Sequence[str]) -> bool:
    """Tell whether most of these texts are written like dates.

    Products such as Pro-12 and Pro-24 are not dates, though "pro" is a Czech month.
    """
    date_like = {text: parts for text in texts if (parts := date_parts(text))}
    words = {word.casefold() for text in date_like for word in re.findall(r"[^\W\d_]{3,}", text)}
    lack_a_day = all(len(re.findall(r"[0-9]+", text)) == 1 for text in date_like)
    if lack_a_day and len(words) == 1 and not is_english_month(min(words)):
        return False
    return 2 * len(date_like) > len(texts)


def possible_orders(texts: Iterable[str]) -> set[str]:
    """Give the orders that make a real date of every text that could stand in several orders.

    The set is empty if there is no such text, or if no order fits them all.
    """
    ambiguous = [parts for parts in map(date_parts, texts) if parts and len(parts.orders) > 1]
    orders = set.intersection(*(set(parts.orders) for parts in ambiguous)) if ambiguous else set()
    return {order for order in orders if all(parts.date(order) for parts in ambiguous)}


def parse_dates(
    texts: Sequence[str], order: str | None, from_elsewhere: Callable[[], set[str]]
) -> Dates:
    """Read a column's texts as dates, or raise `Doubt` for one that cannot be read for sure.

    `order` is the setting `data.dates`. If it names no order and the texts fit several,
    `from_elsewhere` is asked for the order that the file's other columns prove.
    """
    parts = []
    for text in texts:
        # A quarter is a date only where one is asked for. As a feature it is text.
        start = quarter_start(text)
        numbers = DateNumbers(start.year, start.month, 1, ("ymd",)) if start else date_parts(text)
        if numbers is None:
            raise Doubt(
                text, "is not a date. Correct it, list it in data.missing, or set data.types"
            )
        parts.append(numbers)
    if order not in ("dmy", "mdy", "ymd"):
        order = _choose_order(texts, parts, from_elsewhere)
    dates = [numbers.date(order) for numbers in parts]
    if None in dates:
        raise Doubt(
            texts[dates.index(None)],
            f"is not a date in the order {order}. Correct it, or set data.dates",
        )
    return np.array(dates, dtype="datetime64[D]")


def dates_from_numbers(numbers: Floats, kind: str | None) -> Dates:
    """Read the day 20201231, the month 202012 or the year 2020.

    `kind` is the setting `data.dates`. With "excel" or "sas" the numbers may also be counts of
    days, and with "ymd" they may be days such as 201231.
    """
    is_known = ~np.isnan(numbers)
    known = np.floor(numbers[is_known]) if kind in _EPOCHS else numbers[is_known]
    distinct, position = np.unique(known, return_inverse=True)
    # The whole column is read in one way: the first of those that leave the fewest numbers unread.
    # Digits come first, since no count of days as large as 202012 falls in our centuries.
    as_days, as_months, as_years = (
        [_from_digits(number, width) for number in distinct.tolist()] for width in (8, 6, 4)
    )
    readings = [as_days, as_months, as_years]
    if kind in _EPOCHS:
        readings.append([_from_day_count(number, _EPOCHS[kind]) for number in distinct.tolist()])
    if kind == "ymd" and not _are_months(as_months):
        as_short_days = [_from_short_digits(number) for number in distinct.tolist()]
        if as_short_days.count(None) <= min(as_months.count(None), len(as_short_days) / 2):
            readings[1] = as_short_days  # They take the place of the months.
    dates = min(readings, key=lambda reading: reading.count(None))
    if None in dates:
        advice = "Correct it, or list it under this column's name in data.missing"
        are_short_days = distinct[-1] >= 10**5 and all(map(_from_short_digits, distinct))
        may_count_days = _from_day_count(float(distinct[-1]), _EPOCHS["excel"]) is not None
        if are_short_days and kind not in (*_EPOCHS, "ymd"):
            advice = "If it has a year of two digits, a month and a day, set data.dates to ymd"
        elif kind not in _EPOCHS and not any(dates) and may_count_days:
            advice = "If it counts days, set data.dates to excel or sas"
        raise Doubt(f"{distinct[dates.index(None)]:.15g}", f"is a number, not a date. {advice}")
    days = np.full(len(numbers), np.datetime64("NaT", "D"))
    days[is_known] = np.array(dates, dtype="datetime64[D]")[position]
    return days


def _from_digits(number: float, width: int) -> datetime.date | None:
    """Read a number of exactly `width` digits as a day (8), a month (6) or a year (4)."""
    digits = f"{number:.15g}"
    if len(digits) != width or not digits.isdigit():
        return None
    year, month, day = (int(part or 1) for part in (digits[:4], digits[4:6], digits[6:]))
    is_likely = width == 8 or 1900 <= year <= _LAST_YEAR or year == _NO_END_YEAR
    return DateNumbers(year, month, day, ("ymd",)).date("") if is_likely else None


def _are_months(dates: Sequence[datetime.date | None]) -> bool:
    """Tell whether the six digits that gave these dates were months, since 201203 is a day too."""
    in_usual_years = sum(bool(date and date.year in _USUAL_YEARS) for date in dates)
    return in_usual_years > _MIN_SHARE_OF_MONTHS * len(dates)


def _from_short_digits(number: float) -> datetime.date | None:
    """Read 930705. As a number, a day of the years 2000 to 2009 has lost its leading zeros."""
    if number % 1 or not 0 < number < 10**6:
        return None
    year, month_and_day = divmod(int(number), 10**4)
    month, day = divmod(month_and_day, 100)
    return DateNumbers(year, month, day, ("ymd",)).date("")


def _from_day_count(days: float, epoch: str) -> datetime.date | None:
    with suppress(OverflowError):
        date = datetime.date.fromisoformat(epoch) + datetime.timedelta(days)
        if date.year <= _LAST_YEAR or date.year == _NO_END_YEAR:
            return date
    return None


def _choose_order(
    texts: Sequence[str], parts: Sequence[DateNumbers], from_elsewhere: Callable[[], set[str]]
) -> str:
    """Choose one order of day, month and year for a column, or raise `Doubt` if it is unclear."""
    ambiguous = [
        (text, numbers)
        for text, numbers in zip(texts, parts, strict=True)
        if len(numbers.orders) > 1
    ]
    orders = possible_orders(text for text, _ in ambiguous)
    if not orders:
        # No text is ambiguous, or no order fits all. The best fit shows which value is at fault.
        return max(
            ("dmy", "mdy"),
            key=lambda order: sum(bool(numbers.date(order)) for _, numbers in ambiguous),
        )
    differing = [text for text, numbers in ambiguous if len(set(map(numbers.date, orders))) > 1]
    if differing:
        # No country writes the month first with dots.
        are_dotted = all(re.match(r"\d+\.", text) for text in differing)
        if are_dotted:
            orders &= {"dmy"}
        elif proven := from_elsewhere():
            orders &= proven
        if len(orders) != 1:
            raise Doubt(
                differing[0],
                "could be read in more than one order. Set data.dates to dmy, mdy or ymd",
            )
    return min(orders)
