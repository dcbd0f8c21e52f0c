"""Telling a text file's encoding, for specs and for data."""

import codecs
import re

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_SAMPLE_BYTES = 200
# Western languages do not write four accented letters in a row, nor Ã followed by a symbol.
_NOT_WESTERN = re.compile(rb"[\x80-\x9f\xa1-\xff]{4}|\xc3[\x9f-\xbf]")


def encoding_of(raw: bytes) -> str | None:
    """UTF-8, UTF-16, UTF-32 or Windows-1252; `None` if it seems to be another, or a mixture."""
    for mark, name in _MARKS.items():
        if raw.startswith(mark):
            return name
    start = raw[:_SAMPLE_BYTES]
    if 4 * start.count(0) > len(start):
        return "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    try:
        return "utf-8" if raw.isascii() or raw.decode() else None
    except UnicodeDecodeError:
        return None if _NOT_WESTERN.search(raw) else "cp1252"
