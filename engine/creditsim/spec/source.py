"""A spec as the user gave it, with overrides applied and the origin of each value known.

`SpecSource` reads the YAML, lays the overrides over it, and has the task's schema check the result.
The key `each` makes several runs of one spec, each with further overrides under its label.
"""

import copy
import os
import string
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeVar

from creditsim.errors import InputError, KeyPath, SettingError
from creditsim.spec.schema import Spec, folder_name
from creditsim.spec.yaml_text import MAX_BYTES, parse_yaml

SpecT = TypeVar("SpecT", bound=Spec)
SpecLike = str | os.PathLike[str] | Mapping[str, Any]
EACH = "each"

# A Windows path, also one whose backslashes YAML's double quotes have turned into escapes.
_BACKSLASHES = str.maketrans(
    {"\\": "/", **{c: f"/{n}" for c, n in zip("\a\b\t\n\v\f\r\x1b", "abtnvfre", strict=True)}}
)


class _Assignments(dict[str, Any]):
    """These overrides came from `--set`, and not from Python."""


class SpecSource:
    """This is a spec as the user gave it. It knows the line or the override behind each value.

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
        # For one run of a spec with `each`: its label there, and the keys under that.
        self._label: str | None = None
        self._each_overrides: dict[str, Any] = {}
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
        """Give the value of `task` unchecked, so it may name no task."""
        name = self._overrides.get("task", self._values.get("task"))
        if name is None:
            raise SettingError(("task",), "this key is required")
        return name

    def parse(self, spec_type: type[SpecT]) -> SpecT:
        with self.locating_errors():
            values = _copied(self._values)
            for layer in (self._each_overrides, self._overrides):
                for key in layer:
                    for displaced in spec_type.displaces.get(key, ()):
                        _assign(values, displaced, None)
                for key, value in layer.items():
                    _assign(values, key, _copied(value))
            if self._label is not None:
                values["name"] = self._label
                values.pop(EACH, None)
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
        """Name the override, or the file and line, that the value at this path came from."""
        dotted = ".".join(map(str, path)) + "."
        for key in self._overrides:
            if dotted.startswith(key + ".") or (key.startswith(dotted) and path not in self._lines):
                named = f"--set {key}" if self._is_command else f"overrides[{key!r}]"
                return self._arguments.get(key, named)
        for key in reversed(self._each_overrides):
            if dotted.startswith(key + ".") or (key.startswith(dotted) and path not in self._lines):
                return self._place((EACH, str(self._label), key, *path[key.count(".") + 1 :]))
        while path and path not in self._lines:
            path = path[:-1]
        return f"{self._origin}, line {self._lines[path]}" if path else self._origin

    def _locate(self, path: Path) -> Path:
        overridden = path in map(Path, _texts(self._overrides))
        folder = Path.cwd() if overridden else self._folder
        given = (folder / os.path.expanduser(path)).absolute()  # noqa: PTH111 (never raises)
        as_posix = (folder / str(path).translate(_BACKSLASHES)).absolute()
        return as_posix if not given.exists() and as_posix.exists() else given


def has_each(source: SpecSource) -> bool:
    return _top_key(source, EACH) is not None


def split_each(source: SpecSource) -> tuple[str, dict[str, SpecSource]]:
    """Give the name of a spec that has `each`, and the spec of each of its runs by label."""
    each = _top_key(source, EACH)
    if not isinstance(each, dict) or not each:
        raise SettingError((EACH,), "should give, for each label, the keys to override")
    sources: dict[str, SpecSource] = {}
    for key, overrides in each.items():
        label = _folder_name(key, (EACH, key))
        if label.casefold() in map(str.casefold, sources):
            raise SettingError((EACH, label), "some drives cannot tell this label from another")
        if not isinstance(overrides, dict | None):
            raise SettingError((EACH, label), "should be keys to override, as in {seed: 1}")
        for shared in {"name", "task", EACH}.intersection(overrides or ()):
            raise SettingError((EACH, label, shared), "this key belongs to the whole spec")
        sources[label] = copy.copy(source)
        sources[label]._label, sources[label]._each_overrides = label, overrides or {}
    return _folder_name(_top_key(source, "name") or "", ("name",)), sources


def _top_key(source: SpecSource, name: str) -> object:
    """Give a key's value with the overrides applied, before the spec is checked."""
    values = {name: _copied(source._values.get(name))}
    for key, value in source._overrides.items():
        top, *below = key.split(".", 2)
        if top == name == EACH and len(below) == 2:
            # The rest stays one dotted key, since a nested one would replace its whole section.
            run_overrides = _section(values, [top, below[0]], below[1])
            run_overrides.pop(below[1], None)
            run_overrides[below[1]] = _copied(value)
        elif top == name:
            _assign(values, key, _copied(value))
    return values.get(name)


def _folder_name(name: object, at: KeyPath) -> str:
    try:
        return folder_name(str(name))
    except ValueError as error:
        raise SettingError(at, str(error)) from None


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
        is_lone_mark = text in string.punctuation and len(text) == 1
        overrides[key.strip()] = text if is_lone_mark else parse_yaml(text, f"--set {key}")[0]
    return overrides


def shipped_experiments() -> dict[str, Path]:
    package = Path(__file__).resolve().parents[1]
    installed = package.parent / "creditsim_experiments"
    folder = installed if installed.is_dir() else package.parents[1] / "experiments"
    return {path.stem: path for path in sorted(folder.glob("*.yaml"))}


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
    if value is None:
        _section(values, parents, last, create=False).pop(last, None)
    else:
        _section(values, parents, last)[last] = value


def _section(
    values: dict[str, Any], parents: list[str], last: str, *, create: bool = True
) -> dict[str, Any]:
    """Give the mapping under the keys `parents`, in which the key `last` is to be set."""
    for depth, parent in enumerate(parents):
        if values.get(parent) is None:
            if not create:
                return {}
            values[parent] = {}
        values = values[parent]
        if not isinstance(values, dict):
            parent = ".".join(parents[: depth + 1])
            raise SettingError((*parents, last), f"{parent} has no keys to set")
    return values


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
