"""Spellings that mean one level of a text column, such as `Rent`, `RENT` and `rent`.

`Table` gives each level of a feature one spelling with `respellings`. `positions_among` matches the
text of loans to score with a book's levels.
"""

import re
from collections import Counter, defaultdict
from collections.abc import Hashable, Sequence
from decimal import Decimal

import pyarrow as pa
import pyarrow.compute as pc

from creditsim_tasks.data.reading.words import TRUTH, TRUTH_PAIRS

_PLAIN_NUMBER = re.compile(r"[-+]?[0-9]+(\.[0-9]+)?")


def level_keys(texts: pa.Array) -> pa.Array:
    """Give each text in a form that all the spellings of its level share.

    That is in small letters, with no full stop at the end, and one space for any gap or hyphen
    between words. A hyphen elsewhere stays, so the ratings A and A- differ.
    """
    keys = pc.utf8_lower(pc.utf8_normalize(texts, "NFKC"))
    keys = pc.replace_substring_regex(keys, r"[\s\p{Z}]+", " ")
    # The patterns below take long to compile, and most columns have nothing that they could match.
    if not pc.any(pc.match_substring_regex(keys, r"\.$|[-_]")).as_py():
        return keys
    keys = pc.replace_substring_regex(keys, r"(\pL)\.$", r"\1")
    # Twice, since a word of one letter is the end of one match and the start of the next.
    for _ in range(2):
        keys = pc.replace_substring_regex(keys, r"(\pL) ?[-_] ?(\pL)", r"\1 \2")
    return keys


def respellings(text: pa.ChunkedArray) -> dict[str, str]:
    """Map each odd spelling of a level to the usual one."""
    counted = text.drop_null().value_counts()
    keys = level_keys(counted.field("values"))
    if len(keys.unique()) == len(keys):
        return {}
    by_level: dict[str, dict[str, int]] = defaultdict(dict)
    for key, entry in zip(keys.to_pylist(), counted.to_pylist(), strict=True):
        by_level[key][entry["values"]] = entry["counts"]
    changes: dict[str, str] = {}
    for counts in by_level.values():
        usual = _usual(counts)
        changes |= {spelling: usual for spelling in counts if spelling != usual}
    return changes


def respelt(text: pa.ChunkedArray, changes: dict[str, str]) -> pa.ChunkedArray:
    changed = pc.take(pa.array(changes.values()), pc.index_in(text, pa.array(list(changes))))
    return pc.coalesce(changed, text)


def positions_among(levels: pa.Array, text: pa.ChunkedArray, *, exact: bool) -> pa.ChunkedArray:
    """Find the level that each text stands for, or null if there is none or more than one.

    It may be spelt otherwise, unless `exact`. It may also have passed through a column of numbers,
    which turns the code 03 into 3, and true into 1.
    """
    distinct = text.unique().drop_null()
    known = (levels if exact else level_keys(pc.utf8_trim_whitespace(levels))).to_pylist()
    wanted = (distinct if exact else level_keys(distinct)).to_pylist()
    words = {level.casefold() for level in known}
    is_flag = any(words <= true | false | {"0", "1"} for true, false in TRUTH_PAIRS)

    def meaning(key: str) -> Hashable:
        if _PLAIN_NUMBER.fullmatch(key):
            return Decimal(key)
        return TRUTH.get(key.casefold(), key) if is_flag else key

    by_key, by_meaning = _positions(known), _positions(list(map(meaning, known)))
    positions = [by_key.get(key, by_meaning.get(meaning(key))) for key in wanted]
    return pc.take(pa.array(positions, pa.int32()), pc.index_in(text, distinct))


def _positions(keys: Sequence[Hashable]) -> dict[Hashable, int]:
    """Give the position of each key that occurs once."""
    counts = Counter(keys)
    return {key: position for position, key in enumerate(keys) if counts[key] == 1}


def _usual(counts: dict[str, int]) -> str:
    """Choose the spelling of most rows, or failing that the commonest in ordinary capitals."""

    def merit(spelling: str) -> tuple[bool, bool, int, str]:
        is_ordinary = spelling[:1].isupper() and not spelling.isupper()
        return 2 * counts[spelling] > sum(counts.values()), is_ordinary, counts[spelling], spelling

    return max(counts, key=merit)
