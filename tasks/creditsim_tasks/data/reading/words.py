"""The words that files use for a missing value and for yes and no, and how names are matched."""

import re
import unicodedata

from creditsim.wording import printable

MISSING = frozenset(
    {
        "",
        "na",
        "n/a",
        "#n/a",
        "#na",
        "#nv",
        "#n/d",
        "<na>",
        "nan",
        "nat",
        "null",
        "(null)",
        "\\n",
        "?",
        ".",
    }
)
MISSING_NUMBER = MISSING | {"none", "n.a.", "n.d.", "k.a."}
"""Among numbers these are missing too. In text they can be answers: a collateral of None."""
ERROR_CODE = r"^(#[^ #]+[!?]|\.[a-z_])$"
"""This matches a spreadsheet's errors in any language, and SAS's and Stata's missing values."""
INFINITY = r"^[-+]?(inf|infinity|∞|1\.#inf0*)$"

# Words for true, then for false. A column is a flag only within one pair: F beside N is a code.
TRUTH_PAIRS = (
    ({"true", "t"}, {"false", "f"}),
    ({"yes", "y"}, {"no", "n"}),
    ({"wahr"}, {"falsch"}),
    ({"ja"}, {"nein"}),
    ({"verdadero"}, {"falso"}),
    ({"sí", "si"}, {"no"}),
)
TRUTH = {word: float(word in true) for true, false in TRUTH_PAIRS for word in true | false}


def is_missing_number(cell: str) -> bool:
    word = cell.strip().casefold()
    return word in MISSING_NUMBER or re.match(ERROR_CODE, word) is not None


def folded(name: str) -> str:
    """Give a name in small letters, without spaces, dots, hyphens and underscores."""
    plain = unicodedata.normalize("NFC", printable(name)).casefold()
    return re.sub(r"[\s._\-\ufeff\u200b]+", "", plain)


class Doubt(Exception):
    """A Doubt is raised for a value that could be read in more than one way, or in none."""

    def __init__(self, value: str, problem: str) -> None:
        super().__init__(value, problem)
        self.value = value
        self.problem = problem
