"""Numbers as people write them: grouped, with a decimal comma, a sign of any kind or a unit.

`Column` uses this for text that is not plain numbers. One pattern takes each text apart into its
signs, currency, digits, exponent and unit. The whole column must then agree on one decimal mark and
one unit, or it is refused.
"""

import re
from collections.abc import Callable
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from creditsim_tasks.arrays import Flags, Floats
from creditsim_tasks.data.reading.locales import is_currency
from creditsim_tasks.data.reading.words import Doubt

_SPACES = " \u00a0\u202f\u2009"
_LETTERS = "A-Za-z\u00c0-\u00d6\u00d8-\u00f6\u00f8-\u024f\u0370-\u04ff"
_SYMBOL = "[A-Z]{0,3}[$\u00a2-\u00a5\u0e3f\u20a0-\u20c0円元]"
_MINUS = "-\u2212\u2013"
_DASHES = f"{_MINUS}\u2014"
_GAP = f"[{_SPACES}]*"
# Both Python and Arrow read this pattern. `_is_currency_or_empty` then checks the words in it.
_NUMBER = (
    f"^(?P<before>[{_MINUS}+(]?){_GAP}"
    f"(?P<currency>(?:{_SYMBOL}|[A-Z]{{3}}|[{_LETTERS}]{{2,3}}(?:\\.|[{_SPACES}]))?){_GAP}"
    f"(?P<inside>[{_MINUS}+(]?){_GAP}"
    f"(?P<digits>[.,]?[0-9](?:[0-9.,'\u2019{_SPACES}]*[0-9])?(?:[.,:][{_DASHES}]{{1,2}}|[.,])?)"
    f"(?P<exponent>(?:[eE][-+]?[0-9]+)?)(?P<after>[{_MINUS})]?)"
    f"(?P<unit>(?:{_GAP}(?:%(?: ?(?:p\\.? ?a\\.?|APR))?|[kK]? ?{_SYMBOL}|[{_LETTERS}]+\\.?))?)"
    f"{_GAP}(?P<last>[{_MINUS})]?)$"
)
_NUMBER_IN_PYTHON = re.compile(_NUMBER)
_POWERS = {"k": 3, "tsd": 3, "mn": 6, "mln": 6, "mio": 6, "bn": 9, "mrd": 9}
_SIGNS = {"": 1, "+": 1, "()": -1, **dict.fromkeys(_MINUS, -1)}
_MAX_CHARACTERS = 60
_MAX_POWER = 999


def _digits_pattern(decimal: str) -> str:
    """Give the pattern of digits that are rightly grouped, if this is the decimal mark."""
    group = f"[{',' if decimal == '.' else '.'}'\u2019{_SPACES}]"
    thousands = f"[1-9][0-9]{{0,2}}(?:{group}[0-9]{{3}})+"
    lakhs = f"[1-9][0-9]?(?:{group}[0-9]{{2}})+{group}[0-9]{{3}}"
    return f"^(?:[0-9]*|{thousands}|{lakhs})(?:[{decimal}][0-9]*)?$"


def looks_numeric(cell: str) -> bool:
    match = _NUMBER_IN_PYTHON.match(cell) if len(cell) < _MAX_CHARACTERS else None
    return (
        match is not None and _is_currency_or_empty(match["currency"]) and _is_unit(match["unit"])
    )


def _is_currency_or_empty(currency: str) -> bool:
    word = currency.strip(_SPACES)
    return not word or re.fullmatch(_SYMBOL, word) is not None or is_currency(word)


def _is_unit(unit: str) -> bool:
    """Tell whether it is a unit. A word is one only after a space, or `3B` would be a number.

    A currency or a multiple, such as the k of `3k`, needs no space.
    """
    is_word = unit.removesuffix(".").isalpha()
    return not is_word or unit.lower().removesuffix(".") in _POWERS or _is_currency_or_empty(unit)


def _meaning(unit: str, *, has_thousands: bool) -> tuple[str, int]:
    """Give what a unit measures in, and its power of ten.

    An M is months, unless the column also has amounts in k. Then it is millions.
    """
    word = unit.strip(_SPACES).lower().removesuffix(".")
    if word.startswith("%"):
        return "%", -2
    if word in _POWERS or (has_thousands and word == "m"):
        return "", _POWERS.get(word, 6)
    if word.startswith("k") and re.fullmatch(_SYMBOL, word[1:].strip()):
        return word[1:].strip(), 3
    return word.removesuffix("s") or word, 0


class Spellings:
    """The distinct texts of a column, taken apart as numbers. `is_number` flags those that are."""

    def __init__(self, texts: pa.Array) -> None:
        self._texts = texts
        self._parts = pc.extract_regex(texts, _NUMBER)
        units = self._part("unit").dictionary_encode()
        spelt = units.dictionary.to_pylist()
        has_thousands = "k" in (unit.strip(_SPACES).lower() for unit in spelt)
        meanings = [_meaning(unit, has_thousands=has_thousands) for unit in spelt]
        unit_of_text = np.asarray(units.indices)
        self._units = pa.array([unit for unit, _ in meanings], pa.string()).take(unit_of_text)
        self._powers = np.array([power for _, power in meanings], dtype=np.int64)[unit_of_text]
        # Such as "6 months" and "2 years": labels, not amounts.
        are_labels = len({unit for unit, _ in meanings if unit.isalpha()}) > 1
        is_usable = [
            (power != 0 or _is_unit(text)) and not (are_labels and unit.isalpha())
            for text, (unit, power) in zip(spelt, meanings, strict=True)
        ]
        currencies = self._part("currency").dictionary_encode()
        is_known = list(map(_is_currency_or_empty, currencies.dictionary.to_pylist()))
        self.is_number: Flags = (
            np.asarray(self._parts.is_valid())
            & np.array(is_usable, dtype=bool)[unit_of_text]
            & np.array(is_known, dtype=bool)[np.asarray(currencies.indices)]
        )

    def decimal_marks(self) -> dict[str, str]:
        """Give each mark that some value proves to be the decimal one, with that value."""
        valid = {mark: self._is_valid(mark) for mark in ".,"}
        proofs = {".": valid["."] & ~valid[","], ",": valid[","] & ~valid["."]}
        return {mark: self._first(proof) for mark, proof in proofs.items() if proof.any()}

    def values(self, decimal: str | None, from_elsewhere: Callable[[str], str | None]) -> Floats:
        """Give each text's number, or raise `Doubt`.

        If neither `decimal` nor this column settles the decimal mark, `from_elsewhere` is asked
        with the mark that is in doubt.
        """
        decimal = decimal or self._choose_decimal(from_elsewhere)
        self._refuse(
            ~self._is_valid(decimal),
            f"is not a number with {decimal!r} as the decimal mark. Correct it, or set "
            "data.decimal",
        )
        signs = pc.binary_join_element_wise(
            *map(self._part, ("before", "inside", "after", "last")), ""
        )
        sign_positions = pc.index_in(signs, pa.array(list(_SIGNS)))
        self._refuse(
            np.asarray(sign_positions.is_null()), "has a sign that makes no sense. Correct it"
        )
        digits = pc.replace_substring_regex(self._digits, f"[^0-9{decimal}]", "")
        exponent = pc.replace_substring_regex(self._part("exponent"), r"^[eE]\+?", "")
        written = np.asarray(pc.if_else(pc.equal(exponent, ""), "0", exponent).cast(pa.float64()))
        powers = np.clip(written + self._powers, -_MAX_POWER, _MAX_POWER).astype(np.int64)
        # Shifted in the text, so that 83.7% is the very number 0.837.
        shifted = pc.binary_join_element_wise(
            pc.replace_substring(digits, ",", "."), pa.array(powers).cast(pa.string()), "e"
        )
        sign = np.take(list(_SIGNS.values()), sign_positions)
        values: Floats = np.asarray(shifted.cast(pa.float64())) * sign
        currencies = pc.utf8_lower(pc.utf8_trim(self._part("currency"), f".{_SPACES}"))
        units = pc.binary_join_element_wise(currencies, self._units, "")
        self._check_units(units, np.asarray(pc.equal(units, "%")), values != 0)
        return values

    def _check_units(self, units: pa.Array, is_percent: Flags, is_nonzero: Flags) -> None:
        if is_percent.any():
            self._refuse(
                ~is_percent & is_nonzero,
                "has no % sign, unlike others. Correct it, or list it in data.missing",
            )
        named = [unit for unit in units.unique().to_pylist() if unit]
        lacking = np.asarray(pc.equal(units, "")) & is_nonzero
        if len(named) == 1 and named[0].isalpha() and lacking.any():
            word = named[0]
            is_money = any(map(is_currency, (word, word.upper(), word.capitalize())))
            self._refuse(
                lacking & (not is_money),
                f"lacks the unit {word!r} of the others. Correct it, or set data.types",
            )
        if len(named) > 1:
            self._refuse(
                np.asarray(pc.equal(units, named[1])),
                f"is in another unit than those in {named[0]!r}. Correct it, or set data.types",
            )

    def _choose_decimal(self, from_elsewhere: Callable[[str], str | None]) -> str:
        proven = self.decimal_marks()
        if len(proven) == 2:
            raise Doubt(
                proven[","],
                f"has a decimal comma, and {proven['.']!r} a decimal point. Correct the file",
            )
        for mark in () if proven else ".,":
            if (marked := np.asarray(pc.match_substring(self._digits, mark))).any():
                settled = from_elsewhere(mark)
                self._refuse(
                    marked & (settled is None),
                    "could be thousands or a fraction. Set data.decimal to point or comma",
                )
                return settled or mark
        return next(iter(proven), ".")

    def _is_valid(self, decimal: str) -> Flags:
        """Flag the texts that are numbers if this is the decimal mark."""
        fits = np.asarray(pc.match_substring_regex(self._digits, _digits_pattern(decimal)))
        # No one groups the digits of a number with an exponent.
        is_grouped = np.asarray(pc.match_substring_regex(self._digits, f"[^0-9{decimal}]"))
        has_exponent = np.asarray(pc.not_equal(self._part("exponent"), ""))
        return np.asarray(fits & self.is_number & ~(is_grouped & has_exponent))

    @cached_property
    def _digits(self) -> pa.Array:
        """Give the digits without a closing dash, which in `50,-` means no cents and is no sign."""
        return pc.utf8_rtrim(self._part("digits"), f":{_DASHES}")

    def _part(self, name: str) -> pa.Array:
        return pc.struct_field(self._parts, name).fill_null("")

    def _first(self, flags: Flags) -> str:
        return str(self._texts[int(flags.argmax())].as_py())

    def _refuse(self, wrong: Flags, problem: str) -> None:
        if wrong.any():
            raise Doubt(self._first(wrong), problem)
