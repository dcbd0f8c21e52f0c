"""Writing values into a spec's text."""

import datetime
import json
import re
from typing import Any


def scalar(value: Any) -> str:
    """Write a value as YAML on one line. JSON is YAML, but a plain word needs no quotes."""
    if isinstance(value, dict):
        return f"{{{', '.join(f'{scalar(key)}: {scalar(entry)}' for key, entry in value.items())}}}"
    if isinstance(value, list):
        return f"[{', '.join(map(scalar, value))}]"
    is_plain = isinstance(value, datetime.date) or (
        isinstance(value, str)
        and re.fullmatch(r"[A-Za-z_][\w./-]*", value)
        and value.lower() not in ("true", "false", "null")
    )
    return str(value) if is_plain else json.dumps(value, ensure_ascii=False)
