"""The words that files use for a missing value and for yes and no, and how names are matched."""

import re
import unicodedata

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
MISSING_NUMBER = MISSING | {"none", "n.a.", "n.d.", "k.a.", "#div/0!", "#value!", "#num!", "#ref!"}
"""In a text column the extra ones can be real answers, such as a collateral of None."""

TRUTH = {
    **dict.fromkeys(("true", "t", "yes", "y", "wahr", "ja", "verdadero", "sí", "si"), 1.0),
    **dict.fromkeys(("false", "f", "no", "n", "falsch", "nein", "falso"), 0.0),
}


def folded(name: str) -> str:
    """Without letter case, spaces, dots, hyphens and underscores."""
    return re.sub(r"[\s._\-\ufeff\u200b]+", "", unicodedata.normalize("NFC", name).casefold())


class Doubt(Exception):
    """A value that could be read in more than one way, or in none."""

    def __init__(self, value: str, problem: str) -> None:
        super().__init__(value, problem)
        self.value, self.problem = value, problem
