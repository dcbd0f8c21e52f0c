"""A spec as the user gave it, with overrides applied and the origin of each value known."""

import os
import string
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeVar

from creditsim.errors import InputError, KeyPath, SettingError
from creditsim.spec.examples import shipped_experiments
from creditsim.spec.schema import Spec
from creditsim.spec.yaml_text import MAX_BYTES, parse_yaml

SpecT = TypeVar("SpecT", bound=Spec)
SpecLike = str | os.PathLike[str] | Mapping[str, Any]

# A Windows path, also one whose backslashes YAML's double quotes have turned into escapes.
_BACKSLASHES = str.maketrans(
    {"\\": "/", **{c: f"/{n}" for c, n in zip("\a\b\t\n\v\f\r\x1b", "abtnvfre", strict=True)}}
)


class _Assignments(dict[str, Any]):
    """Overrides that came from `--set`, and not from Python."""


class SpecSource:
    """A spec as the user gave it, which knows the line or the override behind each value.

    Parameters
    ----------
    spec : str, path or dict
        A YAML file, the name of a shipped experiment, or the same keys as a dict.
    overrides : dict, optional
        Values by dotted key, such as `{"data.target": "BAD"}`. `None` removes a key.
    arguments : dict, optional
        By key, the command's argument that an override came from, if it was not `--set`.

    Examples
    --------
    >>> from creditsim.spec import Spec, SpecSource
    >>> SpecSource({"task": "elbe"}, {"seed": 7}).parse(Spec).seed
    7
    """

    def __init__(
        self,
        spec: SpecLike,
        overrides: Mapping[str, Any] | None = None,
        arguments: Mapping[str, str] | None = None,
    ) -> None:
        self._overrides = dict(overrides or {})
        self._arguments = dict(arguments or {})
        self._is_command = isinstance(overrides, _Assignments) or arguments is not None
        self._lines: dict[KeyPath, int] = {}
        if isinstance(spec, Mapping):
            self._origin = "spec"
            self._folder = Path.cwd()
            self._values = {"name": "experiment", **_copied(spec)}
            return
        path = _find(spec)
        self._origin = str(path)
        self._folder = path.parent
        try:
            with path.open("rb") as file:
                values, self._lines = parse_yaml(file.read(MAX_BYTES + 1), self._origin)
        except OSError as error:
            raise InputError(f"cannot read the spec {path}: {error.strerror}") from None
        if not isinstance(values, dict):
            raise InputError(f"{path}: a spec is a YAML mapping, with keys such as task and models")
        self._values = {"name": path.stem, **values}

    def task_name(self) -> object:
        """As given: it may name no task."""
        name = self._overrides.get("task", self._values.get("task"))
        if name is None:
            raise SettingError(("task",), "this key is required")
        return name

    def parse(self, spec_type: type[SpecT]) -> SpecT:
        with self.locating_errors():
            values = _copied(self._values)
            for key in self._overrides:
                for displaced in spec_type.displaces.get(key, ()):
                    _assign(values, displaced, None)
            for key, value in self._overrides.items():
                _assign(values, key, _copied(value))
            if isinstance(values.get("task"), type):
                values["task"] = values["task"].__name__
            return spec_type.parse(values, context={"locate": self._locate})

    @contextmanager
    def locating_errors(self) -> Iterator[None]:
        """Put the file and line, or the override, in front of any `SettingError`."""
        try:
            yield
        except SettingError as error:
            raise InputError(f"{self._place(error.path)}: {error}") from None

    def _place(self, path: KeyPath) -> str:
        dotted = ".".join(map(str, path)) + "."
        for key in self._overrides:
            if dotted.startswith(key + ".") or (key.startswith(dotted) and path not in self._lines):
                named = f"--set {key}" if self._is_command else f"overrides[{key!r}]"
                return self._arguments.get(key, named)
        while path and path not in self._lines:
            path = path[:-1]
        return f"{self._origin}, line {self._lines[path]}" if path else self._origin

    def _locate(self, path: Path) -> Path:
        overridden = path in map(Path, _texts(self._overrides))
        folder = Path.cwd() if overridden else self._folder
        given = (folder / os.path.expanduser(path)).absolute()  # noqa: PTH111 (never raises)
        as_posix = (folder / str(path).translate(_BACKSLASHES)).absolute()
        return as_posix if not given.exists() and as_posix.exists() else given


def parse_overrides(assignments: list[str]) -> dict[str, Any]:
    """Read the values of `--set`.

    Parameters
    ----------
    assignments : list of str
        Each is `KEY=VALUE`, with the value in YAML.

    Returns
    -------
    dict
        The values by dotted key.

    Examples
    --------
    >>> from creditsim.spec import parse_overrides
    >>> parse_overrides(["seed=7", "data.drop=[ID]"])
    {'seed': 7, 'data.drop': ['ID']}
    """
    overrides = _Assignments()
    for assignment in assignments:
        key, equals, text = assignment.partition("=")
        if not equals or not all(key.strip().split(".")):
            raise InputError(f"--set {assignment}: expected KEY=VALUE, such as data.target=BAD")
        overrides[key.strip()] = (
            text
            if text in string.punctuation and len(text) == 1
            else parse_yaml(text, f"--set {key}")[0]
        )
    return overrides


def _find(spec: str | os.PathLike[str]) -> Path:
    path = Path(spec)
    shipped = shipped_experiments()
    if path.is_file():
        return path
    if str(spec) in shipped:
        return shipped[str(spec)]
    raise InputError(
        f"{path} is neither a spec file nor a shipped experiment ({', '.join(shipped)})"
    )


def _assign(values: dict[str, Any], key: str, value: object) -> None:
    """Set a dotted key; `None` removes it."""
    *parents, last = key.split(".")
    for depth, parent in enumerate(parents):
        if values.get(parent) is None:
            if value is None:
                return
            values[parent] = {}
        values = values[parent]
        if not isinstance(values, dict):
            parent = ".".join(parents[: depth + 1])
            raise SettingError((*parents, last), f"{parent} has no keys to set")
    if value is None:
        values.pop(last, None)
    else:
        values[last] = value


def _copied(value: Any) -> Any:
    # Unlike deepcopy, this parts mappings that were one object, so an override changes just one.
    if isinstance(value, Mapping):
        return {key: _copied(item) for key, item in value.items()}
    return [_copied(item) for item in value] if isinstance(value, list | tuple) else value


def _texts(value: object) -> Iterator[str | Path]:
    if isinstance(value, Mapping):
        for item in value.values():
            yield from _texts(item)
    elif isinstance(value, str | Path):
        yield value
