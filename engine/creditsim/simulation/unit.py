"""One draw of the user's data, and one method on it."""

import copy
import math
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from numpy.random import get_bit_generator, set_bit_generator  # type: ignore[attr-defined]

from creditsim.simulation.design import Functions
from creditsim.simulation.functions import RNG
from creditsim.simulation.performance import UNBOUNDED
from creditsim.simulation.streams import stream
from creditsim.task.design import Draw, Result, Settings

_OPEN_ENDS = {"low": -math.inf, "high": math.inf}


class Drawn(NamedTuple):
    data: Any
    draw: Draw
    functions: Functions


def draw_data(functions: Functions, draw: Draw) -> Drawn:
    return Drawn(_call(functions, draw.settings, stream(draw, "generate")), draw, functions)


def analyse(drawn: Drawn, settings: Settings) -> Result:
    # A method may sort or overwrite its data, and the next must still get the same.
    data = drawn.data.copy() if _is_plain_array(drawn.data) else copy.deepcopy(drawn.data)
    own = stream(drawn.draw, f"method {settings['label']}")
    return Result(_numbers(_call(drawn.functions, settings, own, data)))


def _is_plain_array(data: Any) -> bool:
    return type(data) is np.ndarray and not data.dtype.hasobject


def _call(functions: Functions, settings: Settings, own: np.random.BitGenerator, *data: Any) -> Any:
    """With NumPy's global generator on this stream: SciPy and scikit-learn fall back on it."""
    named = settings["levels"]
    if settings[RNG]:
        named = {**named, RNG: np.random.Generator(own)}
    before = get_bit_generator()
    set_bit_generator(own)
    try:
        return functions[settings["function"]].call(*data, **named)
    finally:
        set_bit_generator(before)


def _numbers(returned: Any) -> dict[str, float]:
    if type(returned) is not dict:
        if isinstance(returned, Real | np.bool_):
            returned = {"estimate": returned}
        elif hasattr(returned, "_asdict"):
            returned = returned._asdict()
        elif not hasattr(returned, "items"):
            raise TypeError(f"a method must return a dict of numbers, and gave {returned!r:.60}")
    numbers = {name: value for name, value in returned.items() if value is not None}
    if "low" not in numbers and "high" not in numbers:
        return numbers
    if not _OPEN_ENDS.keys() <= numbers.keys():
        raise ValueError("an interval needs both low and high; an open end is infinite")
    # The store takes only finite numbers.
    for end, infinite in _OPEN_ENDS.items():
        if isinstance(numbers[end], float | np.floating) and numbers[end] == infinite:
            del numbers[end]
            numbers[UNBOUNDED] = 1
    return numbers
