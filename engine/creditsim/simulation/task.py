"""The task `simulation` as the engine sees it. Each method hands on to a module of this folder."""

from collections.abc import Mapping, Sequence

from creditsim.simulation import unit
from creditsim.simulation.cautions import DEPENDENCE, cautions, dependence
from creditsim.simulation.design import Functions, design
from creditsim.simulation.performance import performance
from creditsim.simulation.samples import MEASURES, samples
from creditsim.simulation.spec import SimulationSpec
from creditsim.task.base import Task, View
from creditsim.task.chapters import Chapter
from creditsim.task.design import Design, Draw, Result, Settings
from creditsim.task.metrics import Metric
from creditsim.task.reading import RunReader
from creditsim.task.sample import Sample


class Simulation(Task[SimulationSpec, Functions, unit.Drawn]):
    spec_type = SimulationSpec
    version = 1
    main_metric = "estimate"
    headline_sql = "select * exclude (truth) from performance"
    outputs = unit.OUTPUTS

    def design(self, spec: SimulationSpec) -> Design[Functions]:
        return design(spec)

    def prepare(self, shared: Functions, draw: Draw) -> unit.Drawn:
        return unit.draw_data(shared, draw)

    def compute(self, prepared: unit.Drawn, settings: Settings) -> Result:
        return unit.analyse(prepared, settings)

    def views(self, spec: SimulationSpec) -> Mapping[str, View]:
        return {"performance": performance, DEPENDENCE: dependence}

    def own_samples(self, run: RunReader[SimulationSpec]) -> Sequence[Sample]:
        return samples(run)

    def declared_metrics(self, spec: SimulationSpec) -> Mapping[str, Metric]:
        return MEASURES

    def headline_metrics(self, spec: SimulationSpec) -> Sequence[str]:
        return [self.main_metric, *MEASURES]

    def cautions(self, run: RunReader[SimulationSpec]) -> Sequence[str]:
        return list(cautions(run))

    def report(self, run: RunReader[SimulationSpec]) -> Sequence[Chapter]:
        from creditsim.simulation.report import chapters

        return list(chapters(run))
