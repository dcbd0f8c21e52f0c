"""Letting a schema change without orphaning the runs that were stored under an earlier one."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from contextlib import suppress
from types import UnionType
from typing import Annotated, Any, TypeVar, Union, get_args, get_origin

from pydantic import TypeAdapter, ValidationError

from creditsim.errors import SettingError
from creditsim.spec.schema import Section

SectionT = TypeVar("SectionT", bound=Section)


def settings_for_key(section: Section, first_released: Collection[str]) -> dict[str, Any]:
    """Give a section as JSON values for a unit's key, such that a new setting changes no old key.

    A new setting is left out while it has its default. So that default must give the results of the
    time before it, and must never change.

    Parameters
    ----------
    section : Section
        The settings.
    first_released : collection of str
        The names of those that are always in the key.

    Returns
    -------
    dict
        The settings for the key.

    Examples
    --------
    >>> from creditsim.spec import Section, settings_for_key
    >>> class Tree(Section):
    ...     depth: int = 3
    ...     pruned: bool = False
    >>> settings_for_key(Tree(), first_released=["depth"])
    {'depth': 3}
    """
    left_out = {
        name
        for name, field in type(section).model_fields.items()
        if name not in first_released
        and getattr(section, name) == field.get_default(call_default_factory=True)
    }
    return section.model_dump(mode="json", by_alias=True, exclude=left_out)


def restored(kind: type[SectionT], stored: Mapping[str, Any]) -> SectionT:
    """Rebuild a section that was valid when it was stored, even if today's checks refuse it.

    Each value that still passes gets its type. One that does not is kept as it was stored.
    """
    with suppress(ValidationError, SettingError):
        return kind.model_validate(stored)
    values = {
        name: _restored_value(field.rebuild_annotation(), stored[field.alias or name])
        for name, field in kind.model_fields.items()
        if (field.alias or name) in stored
    }
    section: SectionT = kind.model_construct(**values)  # type: ignore[assignment]
    return section


def _restored_value(annotation: Any, stored: Any) -> Any:
    with suppress(ValidationError, SettingError):
        return TypeAdapter(annotation).validate_python(stored)
    parts = get_args(annotation)
    if isinstance(annotation, type) and issubclass(annotation, Section):
        return restored(annotation, stored)
    if get_origin(annotation) is dict and isinstance(stored, Mapping):
        return {key: _restored_value(parts[1], value) for key, value in stored.items()}
    if get_origin(annotation) is list and isinstance(stored, list):
        return [_restored_value(parts[0], item) for item in stored]
    if get_origin(annotation) in (Annotated, Union, UnionType):
        # Without its checks, or as the first of its alternatives.
        return _restored_value(parts[0], stored)
    return stored
