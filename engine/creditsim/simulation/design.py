"""From a simulation's spec to cells: the user's `generate` is the draw, each method a model.

A function's settings, and so the keys, hold a digest of its code and only the levels that it takes.
In a vectorised study one call makes many replicates, and a unit is one such call.
"""

import json
import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import pyarrow as pa

from creditsim.errors import SettingError
from creditsim.simulation.functions import REPLICATE, RNG, SIZE, UserFunction, finding
from creditsim.simulation.levels import as_json, as_shown
from creditsim.simulation.measures import Truth
from creditsim.simulation.performance import COLUMNS
from creditsim.simulation.spec import SimulationSpec
from creditsim.simulation.stored import TRUTHS
from creditsim.simulation.streams import stream_name
from creditsim.system.resources import check_memory
from creditsim.task.checks import check_names
from creditsim.task.design import Cell, Design, Extra, Model
from creditsim.user_code.generators import SEEDED, may_use_other_generators
from creditsim.user_code.parcels import Parcel

LAST_CALL = "last_call"
"""This setting of a draw numbers a vectorised call of which only some replicates count."""

_BYTES_PER_COLUMN = 1_000
"""The plan takes this much memory for each cell, method and column."""


class Sent(NamedTuple):
    """This is a function as the workers get it."""

    parcel: Parcel
    packages: frozenset[str]
    """The function uses these packages, which may draw from another generator than NumPy's."""


Functions = Mapping[str, Sent]
"""This holds the study's functions by the digest of their code."""


def design(spec: SimulationSpec) -> Design[Functions]:
    factors = spec.factor_names
    engine_arguments = [RNG, REPLICATE, *([SIZE] if spec.vectorised else [])]
    check_names("factor", factors, [*engine_arguments, *COLUMNS])
    count = spec.count_cells()
    needed = count * len(spec.methods) * (len(factors) + 4) * _BYTES_PER_COLUMN
    check_memory(needed, f"planning {count:,} combinations of levels")
    generate, methods, truth = _functions(spec, factors, [*factors, *engine_arguments])
    combinations = list(spec.combinations())
    shown = as_shown([levels for _, levels, _ in combinations])
    cells, facts = [], []
    for (study, levels, replicates), labels in zip(combinations, shown, strict=True):
        cell_truth = _truth(truth, levels) if truth else spec.truth
        assert not isinstance(cell_truth, str)
        # A vectorised unit stores sums of errors and rejections, so these decide it too.
        judged_by = {"truth": cell_truth, "significance": spec.significance}
        models = {
            # A method's own random numbers come from its label.
            label: Model(
                _call(method, levels) | {"label": label} | (judged_by if spec.vectorised else {}),
                code=generate.libraries | method.libraries,
                device=spec.device,
            )
            for label, method in methods.items()
        }
        # The levels of a factor that only methods take share their draws.
        draw = _call(generate, levels)
        cell = Cell(
            study, labels, replicates, draw | {"stream": stream_name(draw["levels"])}, models
        )
        cells.append(_in_calls(cell, spec) if spec.vectorised else cell)
        facts.append(
            {"study": study, **labels, "replicates": replicates, **_as_columns(cell_truth)}
        )
    places = pa.Table.from_pylist(facts)
    data_packages = may_use_other_generators(generate.packages)
    sent = {
        # A method may call code that came with its data.
        function.digest: Sent(
            function.parcel, data_packages | may_use_other_generators(function.packages)
        )
        for function in (generate, *methods.values())
    }
    return Design(cells, sent, tables={TRUTHS: places})


def _functions(
    spec: SimulationSpec, factors: list[str], offered: list[str]
) -> tuple[UserFunction, dict[str, UserFunction], UserFunction | None]:
    truth_references = [spec.truth] if isinstance(spec.truth, str) else []
    with finding([spec.generate, *spec.methods.values(), *truth_references]) as finder:
        generate = UserFunction(finder.find(spec.generate, ("generate",)), ("generate",), offered)
        methods = {}
        for label, reference in spec.methods.items():
            method_key = ("methods", label)
            method = finder.find(reference, method_key)
            methods[label] = UserFunction(method, method_key, offered, skip=1)
        truth = [
            UserFunction(finder.find(reference, ("truth",)), ("truth",), factors)
            for reference in truth_references
        ]
    functions = [generate, *methods.values()]
    for function in functions:
        function.check_it_travels()
    if spec.vectorised and SIZE not in generate.takes:
        problem = f"in a vectorised study it must take {SIZE}, the number of draws to make"
        raise SettingError(("generate",), problem)
    for name in factors:
        if not any(name in function.takes for function in (*functions, *truth)):
            section = ("conditions",) if name in spec.condition_names else ("factors",)
            problem = "no function has an argument of this name that partial has not bound"
            raise SettingError((*section, name), problem)
    return generate, methods, truth[0] if truth else None


def _call(function: UserFunction, levels: Mapping[str, Any]) -> dict[str, Any]:
    """Give a call's settings. All but the first three are left out where unused, for old keys."""
    taken = function.levels_in(levels)
    written = {name: as_json(level) for name, level in taken.items()}
    later = {
        "encoded": sorted(name for name in taken if written[name] != taken[name]),
        REPLICATE: REPLICATE in function.takes,
        SIZE: SIZE in function.takes and SIZE not in levels,
        # Units from before these were seeded may repeat each other.
        "seeded": sorted(function.packages & SEEDED),
    }
    first = {"function": function.digest, "levels": written, RNG: RNG in function.takes}
    return first | {name: value for name, value in later.items() if value}


def _in_calls(cell: Cell, spec: SimulationSpec) -> Cell:
    """Make a unit of each call.

    The last is as large as the others, so that more replicates add to the same draws, but only as
    many of its replicates count as were asked for.
    """
    assert spec.vectorised
    calls, rest = divmod(cell.replicates, spec.vectorised)
    draw = {**cell.draw, "vectorised": spec.vectorised}
    last = draw | {LAST_CALL: calls, "kept": rest}
    if not calls:
        return replace(cell, replicates=1, draw=last)
    has_last = rest and not spec.until(cell.study)
    extras = [Extra(label, model, draw=last) for label, model in cell.models.items() if has_last]
    return replace(cell, replicates=calls, draw=draw, extras=extras)


def _truth(function: UserFunction, levels: Mapping[str, Any]) -> Truth:
    try:
        given = function.parcel.call(**function.levels_in(levels))
        truth = (
            {str(name): float(value) for name, value in given.items()}
            if hasattr(given, "items")
            else float(given)
        )
    except Exception as error:
        problem = f"at {dict(levels)} it raised {type(error).__name__}: {error}"
        raise SettingError(("truth",), problem) from None
    if not all(map(math.isfinite, truth.values() if isinstance(truth, dict) else [truth])):
        raise SettingError(("truth",), f"at {dict(levels)} it is {truth}")
    return truth


def _as_columns(truth: Truth) -> dict[str, Any]:
    if isinstance(truth, Mapping):
        return {"truth": None, "value": json.dumps(truth)}
    return {"truth": truth, "value": None}
