"""Spellings that mean one level of a text column, such as `Rent`, `RENT` and `rent`."""

from collections import defaultdict

import pyarrow as pa
import pyarrow.compute as pc


def level_keys(texts: pa.Array) -> pa.Array:
    """In small letters, with no full stop, and one space for any gap or hyphen between words.

    A hyphen elsewhere stays, so the ratings A and A- differ.
    """
    keys = pc.utf8_lower(pc.utf8_normalize(texts, "NFKC"))
    keys = pc.replace_substring_regex(keys, r"[\s\p{Z}]+", " ")
    keys = pc.replace_substring_regex(keys, r"(\pL)\.$", r"\1")
    # Twice, since a word of one letter is the end of one match and the start of the next.
    for _ in range(2):
        keys = pc.replace_substring_regex(keys, r"(\pL) ?[-_] ?(\pL)", r"\1 \2")
    return keys


def respellings(text: pa.ChunkedArray) -> dict[str, str]:
    """For each odd spelling of a level, the one that stands for it."""
    counted = text.drop_null().value_counts()
    keys = level_keys(counted.field("values"))
    if len(keys.unique()) == len(keys):
        return {}
    by_level: dict[str, dict[str, int]] = defaultdict(dict)
    for key, entry in zip(keys.to_pylist(), counted.to_pylist(), strict=True):
        by_level[key][entry["values"]] = entry["counts"]
    found: dict[str, str] = {}
    for counts in by_level.values():
        usual = _usual(counts)
        found |= {spelling: usual for spelling in counts if spelling != usual}
    return found


def respelt(text: pa.ChunkedArray, changes: dict[str, str]) -> pa.ChunkedArray:
    changed = pc.take(pa.array(changes.values()), pc.index_in(text, pa.array(list(changes))))
    return pc.coalesce(changed, text)


def _usual(counts: dict[str, int]) -> str:
    """The spelling of most rows, or failing that the commonest in ordinary capitals."""

    def merit(spelling: str) -> tuple[bool, bool, int, str]:
        is_ordinary = spelling[:1].isupper() and not spelling.isupper()
        return 2 * counts[spelling] > sum(counts.values()), is_ordinary, counts[spelling], spelling

    return max(counts, key=merit)
