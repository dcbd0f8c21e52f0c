"""Hashes and seeds, both derived from names so that neither depends on the order of work.

Changing anything here changes every key, and so orphans every stored result.
"""

import hashlib
import json


def digest(*parts: object) -> str:
    """A 128-bit hash of JSON values, whatever the order of their mappings' keys."""
    return hash_text(json.dumps(parts, sort_keys=True, separators=(",", ":"), allow_nan=False))


def named_seed(*names: object) -> int:
    """A 128-bit seed for `numpy.random.default_rng`, decided by the names alone."""
    return int(digest("seed", *names), 16)


def hash_text(text: str) -> str:
    return hashlib.blake2b(text.encode(), digest_size=16).hexdigest()
