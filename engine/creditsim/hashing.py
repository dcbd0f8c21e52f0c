"""Hashes and seeds, both derived from names so that neither depends on the order of work.

Changing anything here changes every key, and so orphans every stored result.
"""

import hashlib
import json


def digest(*parts: object) -> str:
    """Give a 128-bit hash of JSON values, whatever the order of their mappings' keys.

    Parameters
    ----------
    *parts : object
        Values that JSON can hold.

    Returns
    -------
    str
        32 hexadecimal digits.

    Examples
    --------
    >>> from creditsim.task import digest
    >>> digest({"a": 1, "b": 2}) == digest({"b": 2, "a": 1})
    True
    """
    return hash_text(json.dumps(parts, sort_keys=True, separators=(",", ":"), allow_nan=False))


def named_seed(*names: object) -> int:
    """Give a 128-bit seed for `numpy.random.default_rng`, decided by the names alone.

    Parameters
    ----------
    *names : object
        Values that JSON can hold.

    Returns
    -------
    int
        The seed.

    Examples
    --------
    >>> from creditsim.task import named_seed
    >>> named_seed("split", 1) == named_seed("split", 1) != named_seed("split", 2)
    True
    """
    return int(digest("seed", *names), 16)


def hash_text(text: str) -> str:
    return hashlib.blake2b(text.encode(), digest_size=16).hexdigest()


def numbered_hashes(start: str, count: int) -> list[str]:
    """Give `hash_text` of `start` followed by 0, 1 and so on, in half the time of a plain loop."""
    start_hasher = hashlib.blake2b(start.encode(), digest_size=16)
    hashes = []
    for number in range(count):
        hasher = start_hasher.copy()
        hasher.update(b"%d" % number)
        hashes.append(hasher.hexdigest())
    return hashes
