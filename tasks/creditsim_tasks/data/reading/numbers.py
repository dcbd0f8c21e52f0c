"""Numbers as people write them: grouped, with a decimal comma, a sign of any kind or a unit."""

import re
from collections.abc import Callable

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from creditsim_tasks.arrays import Flags, Floats
from creditsim_tasks.data.reading.words import Doubt

_SPACES = " \u00a0\u202f\u2009"
_CURRENCY = "(?:US|R|A|C)?[$€£¥₹]|EUR|USD|GBP|CHF"
_MINUS = "-\u2212\u2013"
_GAP = f"[{_SPACES}]*"
# Both Python and Arrow read this pattern.
_NUMBER = (
    f"^(?P<before>[{_MINUS}+(]?){_GAP}(?P<currency>(?:{_CURRENCY})?){_GAP}"
    f"(?P<inside>[{_MINUS}+(]?){_GAP}"
    f"(?P<digits>[.,]?[0-9](?:[0-9.,'\u2019{_SPACES}]*[0-9])?[.,]?)"
    f"(?P<exponent>(?:[eE][-+]?[0-9]+)?)(?P<after>[{_MINUS})]?){_GAP}"
    f"(?P<unit>(?:%|{_CURRENCY})?|[{_SPACES}][a-zA-Zñäö]+)(?P<last>[{_MINUS})]?)$"
)
_NUMBER_IN_PYTHON = re.compile(_NUMBER)
_SIGNS = {"": 1, "+": 1, "()": -1, **dict.fromkeys(_MINUS, -1)}
_LONGEST = 60


def _valid_with(decimal: str) -> str:
    group = f"[{',' if decimal == '.' else '.'}'\u2019{_SPACES}]"
    thousands = f"[1-9][0-9]{{0,2}}(?:{group}[0-9]{{3}})+"
    lakhs = f"[1-9][0-9]?(?:{group}[0-9]{{2}})+{group}[0-9]{{3}}"
    return f"^(?:[0-9]*|{thousands}|{lakhs})(?:[{decimal}][0-9]*)?$"


def looks_numeric(cell: str) -> bool:
    return len(cell) < _LONGEST and _NUMBER_IN_PYTHON.match(cell) is not None


class Spellings:
    """The distinct texts of a column, taken apart as numbers."""

    def __init__(self, texts: pa.Array) -> None:
        self._texts = texts
        self._parts = pc.extract_regex(texts, _NUMBER)
        self.is_number: Flags = np.asarray(self._parts.is_valid())
        units = pc.utf8_lower(pc.utf8_trim(self._part("unit"), _SPACES)).unique().to_pylist()
        words = {unit.removesuffix("s") for unit in units if unit.isalpha()}
        if len(words) > 1:
            # Such as "6 months" and "2 years": labels, not amounts.
            self.is_number = self.is_number & ~np.asarray(
                pc.utf8_is_alpha(pc.utf8_trim(self._part("unit"), _SPACES))
            )

    def decimal_marks(self) -> dict[str, str]:
        """Each mark that some value proves to be the decimal one, with that value."""
        valid = {mark: self._is_valid(mark) for mark in ".,"}
        proofs = {".": valid["."] & ~valid[","], ",": valid[","] & ~valid["."]}
        return {mark: self._first(proof) for mark, proof in proofs.items() if proof.any()}

    def values(self, decimal: str | None, from_elsewhere: Callable[[str], str | None]) -> Floats:
        """`from_elsewhere` is asked, with the mark in doubt, if this column cannot settle it."""
        decimal = decimal or self._own_decimal(from_elsewhere)
        self._refuse(
            ~self._is_valid(decimal),
            f"is not a number with {decimal!r} as the decimal mark. Correct it, or set "
            "data.decimal",
        )
        signs = pc.binary_join_element_wise(
            *map(self._part, ("before", "inside", "after", "last")), ""
        )
        known = pc.index_in(signs, pa.array(list(_SIGNS)))
        self._refuse(np.asarray(known.is_null()), "has a sign that makes no sense. Correct it")
        digits = pc.replace_substring_regex(self._part("digits"), f"[^0-9{decimal}]", "")
        plain = pc.binary_join_element_wise(
            pc.replace_substring(digits, ",", "."), self._part("exponent"), ""
        )
        units = pc.utf8_trim(
            pc.binary_join_element_wise(self._part("currency"), self._part("unit"), ""), _SPACES
        )
        is_percent = np.asarray(pc.equal(units, "%"))
        # Shifted in the text, so that 83.7% is the very number 0.837.
        shifted = pc.if_else(
            is_percent & np.asarray(pc.equal(self._part("exponent"), "")),
            pc.binary_join_element_wise(plain, "e-2", ""),
            plain,
        )
        values: Floats = np.asarray(shifted.cast(pa.float64())) * np.take(
            list(_SIGNS.values()), known
        )
        self._check_units(pc.utf8_rtrim(pc.utf8_lower(units), "s"), is_percent, values != 0)
        return np.where(
            is_percent & np.asarray(pc.not_equal(self._part("exponent"), "")), values / 100, values
        )

    def _check_units(self, units: pa.Array, is_percent: Flags, matters: Flags) -> None:
        if is_percent.any():
            self._refuse(
                ~is_percent & matters,
                "has no % sign, unlike others. Correct it, or list it in data.missing",
            )
        named = [unit for unit in units.unique().to_pylist() if unit]
        if len(named) == 1 and named[0].isalpha() and not re.fullmatch(_CURRENCY, named[0].upper()):
            lacking = np.asarray(pc.equal(units, "")) & matters
            self._refuse(
                lacking, f"lacks the unit {named[0]!r} of the others. Correct it, or set data.types"
            )
        if len(named) > 1:
            self._refuse(
                np.asarray(pc.equal(units, named[1])),
                f"is in another unit than those in {named[0]!r}. Correct it, or set data.types",
            )

    def _own_decimal(self, from_elsewhere: Callable[[str], str | None]) -> str:
        proven = self.decimal_marks()
        if len(proven) == 2:
            raise Doubt(
                proven[","],
                f"has a decimal comma, and {proven['.']!r} a decimal point. Correct the file",
            )
        for mark in () if proven else ".,":
            if (marked := np.asarray(pc.match_substring(self._part("digits"), mark))).any():
                settled = from_elsewhere(mark)
                self._refuse(
                    marked & (settled is None),
                    "could be thousands or a fraction. Set data.decimal to point or comma",
                )
                return settled or mark
        return next(iter(proven), ".")

    def _is_valid(self, decimal: str) -> Flags:
        digits = self._part("digits")
        valid = np.asarray(pc.match_substring_regex(digits, _valid_with(decimal))) & self.is_number
        # No one groups the digits of a number with an exponent.
        is_grouped = np.asarray(pc.match_substring_regex(digits, f"[^0-9{decimal}]"))
        return np.asarray(
            valid & ~(is_grouped & np.asarray(pc.not_equal(self._part("exponent"), "")))
        )

    def _part(self, name: str) -> pa.Array:
        return pc.struct_field(self._parts, name).fill_null("")

    def _first(self, flags: Flags) -> str:
        return str(self._texts[int(flags.argmax())].as_py())

    def _refuse(self, wrong: Flags, problem: str) -> None:
        if wrong.any():
            raise Doubt(self._first(wrong), problem)
