"""A simulation's unit, on a worker: call the user's `generate`, then one method on its data.

A plain unit stores the method's numbers. In a vectorised study each call makes many replicates, and
the unit stores only sums over chunks of them, and a hash that shows if two calls were equal.
"""

import hashlib
import math
from collections.abc import Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from numpy.random import get_bit_generator, set_bit_generator  # type: ignore[attr-defined]

from creditsim.simulation.design import LAST_CALL, Functions
from creditsim.simulation.functions import REPLICATE, RNG, SIZE
from creditsim.simulation.levels import level_from
from creditsim.simulation.measures import named_in, quantities, truth_of
from creditsim.simulation.moments import of_chunks
from creditsim.simulation.returned import arrays_of, by_parameter, metrics_of
from creditsim.simulation.streams import stream, stream_of
from creditsim.statistics import Values
from creditsim.task.design import Draw, Result, Settings
from creditsim.user_code.generators import copied, seeded

_QUANTITY = {"parameter": pa.string(), "name": pa.string(), "moments": pa.binary()}
OUTPUTS = pa.schema(
    {
        "quantities": pa.list_(pa.struct(_QUANTITY)),
        "fingerprint": pa.string(),
        "lacking": pa.list_(pa.string()),
    }
)
"""A vectorised unit stores `quantities` and `fingerprint` in place of its replicates' numbers. Any
other unit lists in `lacking` the metrics that it returned without a number."""

_FEWEST_CHUNKS = 100
_FINGERPRINTED = 1_000
_FEWEST_CHANGES = 60


class Drawn(NamedTuple):
    data: Any
    draw: Draw
    functions: Functions


def draw_data(functions: Functions, draw: Draw) -> Drawn:
    if LAST_CALL in draw.settings:
        draw = Draw(draw.spec_seed, draw.settings[LAST_CALL], draw.settings)
    return Drawn(_call(functions, draw, draw.settings, "generate"), draw, functions)


def analyse(drawn: Drawn, settings: Settings) -> Result:
    # A method may sort or overwrite its data, and the next must still get the same.
    data = drawn.data.copy() if _is_plain_array(drawn.data) else copied(drawn.data)
    returned = _call(drawn.functions, drawn.draw, settings, f"method {settings['label']}", data)
    if "vectorised" in drawn.draw.settings:
        return _summed_up(returned, drawn.draw, settings)
    metrics, lacking = metrics_of(returned)
    return Result(metrics, {"lacking": lacking}) if lacking else Result(metrics)


def _is_plain_array(data: Any) -> bool:
    return type(data) is np.ndarray and not data.dtype.hasobject


def _call(functions: Functions, draw: Draw, settings: Settings, user: str, *data: Any) -> Any:
    """Call a function with the libraries' global generators on a stream of its own."""
    name = stream_of(draw, user)
    bit_generator = stream(name)
    arguments = dict(settings["levels"])
    for factor in settings.get("encoded", ()):
        arguments[factor] = level_from(arguments[factor])
    if settings[RNG]:
        arguments[RNG] = np.random.Generator(bit_generator)
    size = draw.settings.get("vectorised")
    if SIZE in settings:
        arguments[SIZE] = size
    if REPLICATE in settings:
        number = draw.replicate
        arguments[REPLICATE] = np.arange(number * size, (number + 1) * size) if size else number
    parcel, packages = functions[settings["function"]]
    before = get_bit_generator()
    set_bit_generator(bit_generator)
    try:
        if not packages:
            return parcel.call(*data, **arguments)
        with seeded(name, packages):
            return parcel.call(*data, **arguments)
    finally:
        set_bit_generator(before)


def _summed_up(returned: Any, draw: Draw, settings: Settings) -> Result:
    size, call, truth = draw.settings["vectorised"], draw.replicate, settings["truth"]
    kept = draw.settings.get("kept", size)
    metrics = {name: values[:kept] for name, values in arrays_of(returned, size).items()}
    # A paired error needs enough chunks however few the calls are, so the first calls are cut up.
    chunks = min(kept, math.ceil(_FEWEST_CHUNKS / (call + 1)))
    summed_up = partial(of_chunks, call * size + np.arange(chunks) * kept // chunks)
    rows = []
    for parameter, fields in by_parameter(metrics, named_in(truth)).items():
        by_quantity = quantities(
            fields, truth_of(parameter, truth), settings["significance"], summed_up
        )
        rows += [
            {"parameter": parameter, "name": name, "moments": moments.packed()}
            for name, moments in by_quantity.items()
        ]
    if not any(quantity["moments"] for quantity in rows):
        raise ValueError("the method gave no estimate, or none that is finite")
    return Result({}, {"quantities": rows, "fingerprint": _fingerprint(metrics)})


def _fingerprint(metrics: Mapping[str, Values]) -> str | None:
    """Hash a call's first numbers, if they vary too much for another call to match by chance."""
    first = np.array([values[:_FINGERPRINTED] for values in metrics.values()]).view(np.int64)
    if np.count_nonzero((first[:, 1:] != first[:, :-1]).any(axis=0)) < _FEWEST_CHANGES:
        return None
    return hashlib.blake2b(first.tobytes(), digest_size=8).hexdigest()
