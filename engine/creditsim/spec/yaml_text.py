"""YAML 1.2 to plain values and back, remembering the line of each key."""

import io
from collections.abc import Mapping
from typing import Any

from ruamel.yaml import YAML
from ruamel.yaml.comments import CommentedMap, CommentedSeq, TaggedScalar
from ruamel.yaml.error import MarkedYAMLError, YAMLError
from ruamel.yaml.scalarbool import ScalarBoolean

from creditsim.errors import InputError, KeyPath
from creditsim.spec.decoding import encoding_of

# Far above any real spec; aliases can make a few lines expand without bound.
_MAX_VALUES = 200_000
MAX_BYTES = 2**20


def parse_yaml(content: str | bytes, origin: str) -> tuple[Any, dict[KeyPath, int]]:
    """Give the document as dicts, lists and scalars, and the line on which each key stands."""
    lines: dict[KeyPath, int] = {}
    values_seen = 0

    def plain(node: Any, path: KeyPath) -> Any:
        nonlocal values_seen
        values_seen += 1
        if values_seen > _MAX_VALUES:
            raise InputError(f"{origin}: expands to more than {_MAX_VALUES:,} values")
        if isinstance(node, CommentedMap):
            for key, position in (node.lc.data or {}).items():
                lines[(*path, str(key))] = position[0] + 1
            return {str(key): plain(value, (*path, str(key))) for key, value in node.items()}
        if isinstance(node, CommentedSeq):
            return [plain(value, (*path, index)) for index, value in enumerate(node)]
        if isinstance(node, TaggedScalar):
            return node.value
        if isinstance(node, bool | ScalarBoolean):
            return bool(node)
        return next((kind(node) for kind in (int, float, str) if isinstance(node, kind)), node)

    if len(content) > MAX_BYTES:
        raise InputError(
            f"{origin}: a spec may have {MAX_BYTES // 2**20} MiB at most; is this the data?"
        )
    try:
        text = content if isinstance(content, str) else _decoded(content)
        return plain(YAML().load(text), ()), lines
    except MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        raise InputError(f"{origin}{line}: not valid YAML: {error.problem}{_hint(error)}") from None
    except (YAMLError, ValueError, TypeError) as error:
        raise InputError(f"{origin}: not valid YAML: {str(error).splitlines()[0]}") from None
    except RecursionError:
        raise InputError(f"{origin}: nested too deeply") from None


def _decoded(content: bytes) -> str:
    encoding = encoding_of(content)
    if encoding is None:
        raise ValueError("its encoding is unclear; save it as UTF-8")
    # A space pasted from a web page is often a non-breaking one.
    return content.decode(encoding).removeprefix("\ufeff").replace("\u00a0", " ")


def _hint(error: MarkedYAMLError) -> str:
    if "escape" in str(error.problem):
        return ". Put a Windows path in single quotes"
    return ". Indent with spaces" if "'\\t'" in str(error.problem) else ""


def dump_yaml(values: Mapping[str, Any]) -> str:
    text = io.StringIO()
    YAML().dump(values, text)
    return text.getvalue()
