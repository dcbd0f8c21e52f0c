"""The task as the engine sees it."""

from collections.abc import Mapping, Sequence

from creditsim.simulation import unit
from creditsim.simulation.design import Functions, design
from creditsim.simulation.performance import performance
from creditsim.simulation.spec import SimulationSpec
from creditsim.task.base import Task, View
from creditsim.task.chapters import Chapter
from creditsim.task.design import Design, Draw, Result, Settings
from creditsim.task.reading import RunReader

_CAUTIONS = {
    "failed > 0": (
        "A measure leaves out the replicates that failed. If a method fails on the hard draws, "
        "that flatters it."
    ),
    "measure = 'empirical_se' and value < 1e-14 and replicates > 1": (
        "A method gave the same estimate in every replicate of a cell. If that is not meant, see "
        "that the data come from rng, and not from a fixed seed."
    ),
}
"""By the rows of the view `performance` that raise them."""


class Simulation(Task[SimulationSpec, Functions, unit.Drawn]):
    spec_type = SimulationSpec
    version = 1
    main_metric = "estimate"
    headline_sql = "select * exclude (truth) from performance"

    def design(self, spec: SimulationSpec) -> Design[Functions]:
        return design(spec)

    def prepare(self, shared: Functions, draw: Draw) -> unit.Drawn:
        return unit.draw_data(shared, draw)

    def compute(self, prepared: unit.Drawn, settings: Settings) -> Result:
        return unit.analyse(prepared, settings)

    def views(self, spec: SimulationSpec) -> Mapping[str, View]:
        return {"performance": performance}

    def cautions(self, run: RunReader[SimulationSpec]) -> Sequence[str]:
        return [
            caution
            for rows, caution in _CAUTIONS.items()
            if len(run.sql(f"from performance where {rows} limit 1"))
        ]

    def report(self, run: RunReader[SimulationSpec]) -> Sequence[Chapter]:
        from creditsim.simulation.report import chapters

        return list(chapters(run))
