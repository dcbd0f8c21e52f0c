"""From a simulation's spec to cells."""

import math
from collections.abc import Mapping
from typing import Any

import pyarrow as pa

from creditsim.errors import SettingError
from creditsim.simulation.functions import RNG, UserFunction, finding
from creditsim.simulation.performance import COLUMNS, TRUTHS
from creditsim.simulation.spec import SimulationSpec
from creditsim.simulation.streams import stream_name
from creditsim.task.checks import check_names
from creditsim.task.design import Cell, Design, Model
from creditsim.user_code.parcels import Parcel

Functions = Mapping[str, Parcel]
"""By the digest of their code."""


def design(spec: SimulationSpec) -> Design[Functions]:
    studies = spec.all_studies
    factors = list(next(iter(studies.values())).model_extra or ())
    check_names("factor", factors, [RNG, *COLUMNS])
    offered = [*factors, RNG]
    of_truth = [spec.truth] if isinstance(spec.truth, str) else []
    with finding([spec.generate, *spec.methods.values(), *of_truth]) as finder:
        generate = UserFunction(finder.find(spec.generate, ("generate",)), ("generate",), offered)
        methods = {
            label: UserFunction(finder.find(one, at), at, offered, skip=1)
            for label, one in spec.methods.items()
            for at in [("methods", label)]
        }
        truth = [
            UserFunction(finder.find(one, ("truth",)), ("truth",), factors) for one in of_truth
        ]
    functions = [generate, *methods.values()]
    for function in functions:
        function.check_it_travels()
    for name in factors:
        if not any(name in function.takes for function in (*functions, *truth)):
            raise SettingError(("factors", name), "no function has an argument of this name")
    cells = [
        _cell(label, {name: levels[name] for name in factors}, replicates, generate, methods)
        for label, study in studies.items()
        for levels, replicates in study.combinations()
    ]
    truths = [_truth(truth[0], cell) if truth else spec.truth for cell in cells]
    places = pa.Table.from_pylist([{"study": cell.study, **cell.levels} for cell in cells])
    return Design(
        cells,
        {function.digest: function.parcel for function in functions},
        tables={TRUTHS: places.append_column("truth", pa.array(truths, pa.float64()))},
    )


def _cell(
    study: str,
    levels: Mapping[str, Any],
    replicates: int,
    generate: UserFunction,
    methods: Mapping[str, UserFunction],
) -> Cell:
    """The levels of a factor that only methods take share their draws."""
    models = {
        # A method's own random numbers come from its label.
        label: Model(
            _call(method, levels) | {"label": label}, code=generate.libraries | method.libraries
        )
        for label, method in methods.items()
    }
    draw = _call(generate, levels) | {"stream": stream_name(generate.levels_in(levels))}
    return Cell(study, levels, replicates, draw, models)


def _call(function: UserFunction, levels: Mapping[str, Any]) -> dict[str, Any]:
    taken = function.levels_in(levels)
    return {"function": function.digest, "levels": taken, RNG: RNG in function.takes}


def _truth(function: UserFunction, cell: Cell) -> float:
    try:
        truth = float(function.parcel.call(**function.levels_in(cell.levels)))
    except Exception as error:
        problem = f"at {dict(cell.levels)} it raised {type(error).__name__}: {error}"
        raise SettingError(("truth",), problem) from None
    if not math.isfinite(truth):
        raise SettingError(("truth",), f"at {dict(cell.levels)} it is {truth}")
    return truth
