"""One draw of the user's data, and one method on it."""

import copy
import math
from collections.abc import Mapping
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from numpy.random import get_bit_generator, set_bit_generator  # type: ignore[attr-defined]

from creditsim.simulation.design import Functions
from creditsim.simulation.functions import RNG
from creditsim.simulation.performance import UNBOUNDED
from creditsim.task.design import Draw, Result, Settings
from creditsim.user_code.parcels import Parcel

_OPEN_ENDS = {"low": -math.inf, "high": math.inf}


class Drawn(NamedTuple):
    data: Any
    draw: Draw
    functions: Functions
    stream: np.random.BitGenerator
    state: Any
    """Of that stream, when the data had been drawn."""


def draw_data(functions: Functions, draw: Draw) -> Drawn:
    settings = draw.settings
    rng = np.random.default_rng(draw.seed("generate", _names(settings["levels"])))
    own = {RNG: rng} if settings[RNG] else {}
    stream = rng.bit_generator
    data = _call(functions[settings["function"]], stream, (), settings["levels"] | own)
    return Drawn(data, draw, functions, stream, stream.state)


def analyse(drawn: Drawn, settings: Settings) -> Result:
    stream, arguments = drawn.stream, settings["levels"]
    stream.state = drawn.state
    if (label := settings[RNG]) is not None:
        names = ("method", label, _names(drawn.draw.settings["levels"]))
        rng = np.random.default_rng(drawn.draw.seed(*names))
        stream, arguments = rng.bit_generator, arguments | {RNG: rng}
    # A method may sort or overwrite its data, and the next must still get the same.
    data = drawn.data.copy() if _is_plain_array(drawn.data) else copy.deepcopy(drawn.data)
    return Result(
        _numbers(_call(drawn.functions[settings["function"]], stream, (data,), arguments))
    )


def _is_plain_array(data: Any) -> bool:
    return type(data) is np.ndarray and not data.dtype.hasobject


def _call(
    function: Parcel,
    stream: np.random.BitGenerator,
    data: tuple[Any, ...],
    named: Mapping[str, Any],
) -> Any:
    """With NumPy's global generator on this stream: SciPy and scikit-learn fall back on it."""
    before = get_bit_generator()
    set_bit_generator(stream)
    try:
        return function.call(*data, **named)
    finally:
        set_bit_generator(before)


def _names(levels: Mapping[str, Any]) -> dict[str, Any]:
    """A level draws the same numbers whether it is written 1 or 1.0."""
    return {name: float(one) if type(one) is int else one for name, one in levels.items()}


def _numbers(returned: Any) -> dict[str, float]:
    if type(returned) is not dict:
        if isinstance(returned, Real | np.bool_):
            returned = {"estimate": returned}
        elif hasattr(returned, "_asdict"):
            returned = returned._asdict()
        elif not hasattr(returned, "items"):
            raise TypeError(f"a method must return a dict of numbers, and gave {returned!r:.60}")
    numbers = {name: value for name, value in returned.items() if value is not None}
    if ("low" in numbers) != ("high" in numbers):
        raise ValueError("an interval needs both low and high; an open end is infinite")
    # The store takes only finite numbers.
    for end, infinite in _OPEN_ENDS.items():
        if isinstance(numbers.get(end), float | np.floating) and numbers[end] == infinite:
            del numbers[end]
            numbers[UNBOUNDED] = 1
    return numbers
