"""A task whose units do nothing, to measure the engine alone."""

from creditsim.spec import Spec, Study
from creditsim.task import Cell, Design, Draw, Model, Result, Settings, Task


class EmptySpec(Spec):
    studies: dict[str, Study]


class Empty(Task[EmptySpec, None, int]):
    spec_type = EmptySpec
    version = 1
    main_metric = "value"

    def design(self, spec: EmptySpec) -> Design[None]:
        cells = [
            Cell(label, levels, replicates, {}, {"nothing": Model({})})
            for label, study in spec.studies.items()
            for levels, replicates in study.combinations()
        ]
        return Design(cells, None)

    def prepare(self, shared: None, draw: Draw) -> int:
        return draw.replicate

    def compute(self, prepared: int, settings: Settings) -> Result:
        return Result({"value": prepared})
