"""Telling a text file's encoding, for specs and for data.

A byte order mark decides, then many zero bytes mean UTF-16, and then UTF-8 is tried. Any other file
is taken for Windows-1252, unless its words with letters beyond ASCII would look garbled in that.
"""

import codecs
import re
from itertools import islice

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_SAMPLE_BYTES = 200
# Western languages do not write four accented letters in a row, nor Ã followed by a symbol.
_NOT_WESTERN = re.compile(rb"[\x80-\x9f\xa1-\xff]{4}|\xc3[\x9f-\xbf]")
_SAMPLED_BYTES = 2_000
_BESIDE = 20
_PUNCTUATION = (
    r"\xa0\xad\u2019\u2018\xb4\u2013\u2014\xb7\xb0\xba\xaa\u2026\u20ac\xa3\xd7\xab\xbb\u2022"
)
_WORD = re.compile(rf"(?:[A-Za-z]|[^\x00-\x7f{_PUNCTUATION}])+")
_LETTER = r"[A-Za-z\xc0-\xff]"
_GARBLED = re.compile(
    rf"{_LETTER}[^A-Za-z\xb5\xc0-\xffŒœŠšŽžŸ]+{_LETTER}"  # A symbol inside a word.
    r"|[a-z][ŒŠŽŸ]"
    r"|^[^A-Za-z]+[\xc0-\xff]$"  # No plain letter at all.
    r"|ø.*[áíý]|[áíý].*ø"  # Czech, whose ř stands where ø does.
    r"|\ufffd"
)


def encoding_of(raw: bytes) -> str | None:
    """Tell a text file's encoding.

    Parameters
    ----------
    raw : bytes
        The file's content.

    Returns
    -------
    str or None
        The name of UTF-8, UTF-16, UTF-32 or Windows-1252. `None` if it seems to be another, or a
        mixture.

    Examples
    --------
    >>> from creditsim.spec import encoding_of
    >>> encoding_of("Café".encode("cp1252"))
    'cp1252'
    """
    for mark, name in _MARKS.items():
        if raw.startswith(mark):
            return name
    start = raw[:_SAMPLE_BYTES]
    if 4 * start.count(0) > len(start):
        return "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    try:
        return "utf-8" if raw.isascii() or raw.decode() else None
    except UnicodeDecodeError:
        return "cp1252" if _reads_as_western(raw) else None


def _reads_as_western(raw: bytes) -> bool:
    """Say whether the words look real, since almost any bytes decode as Windows-1252."""
    if _NOT_WESTERN.search(raw):
        return False
    places = (match.start() for match in islice(re.finditer(rb"[\x80-\xff]", raw), _SAMPLED_BYTES))
    words = set()
    for place in places:
        start = max(0, place - _BESIDE)
        around = _WORD.finditer(raw[start : place + _BESIDE].decode("cp1252", errors="replace"))
        words |= {word[0] for word in around if word.start() <= place - start < word.end()}
    return 4 * sum(bool(_GARBLED.search(word)) for word in words) < max(len(words), 1)
