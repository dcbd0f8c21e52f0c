"""Writing values into the text of the spec that `init` makes, where comments stand beside them."""

import datetime
import json
import re
from collections.abc import Mapping
from typing import Any


def inline(value: Any) -> str:
    """Write a value as YAML on one line. JSON is YAML, but a plain word needs no quotes."""
    if isinstance(value, dict):
        return f"{{{', '.join(f'{inline(key)}: {inline(entry)}' for key, entry in value.items())}}}"
    if isinstance(value, list):
        return f"[{', '.join(map(inline, value))}]"
    is_plain = isinstance(value, datetime.date) or (
        isinstance(value, str)
        and re.fullmatch(r"[A-Za-z_][\w./-]*", value)
        and value.lower() not in ("true", "false", "null")
    )
    return str(value) if is_plain else json.dumps(value, ensure_ascii=False)


def entries(values: Mapping[str, Any], depth: int = 1) -> list[str]:
    """Write a line for each key and its value, indented by `depth` levels."""
    return [f"{'  ' * depth}{inline(key)}: {inline(value)}" for key, value in values.items()]
