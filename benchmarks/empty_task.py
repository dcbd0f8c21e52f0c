"""A task whose units do nothing, to measure the engine alone."""

import os
import sys
from pathlib import Path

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


def register(folder: Path) -> None:
    """Make it known as the task `empty`, to this process and those that it starts."""
    record = folder / "empty-0.dist-info"
    record.mkdir()
    (record / "METADATA").write_text("Metadata-Version: 2.1\nName: empty\nVersion: 0\n")
    (record / "entry_points.txt").write_text("[creditsim.tasks]\nempty = empty_task:Empty\n")
    sys.path.append(str(folder))
    paths = [str(folder), str(Path(__file__).parent), os.environ.get("PYTHONPATH")]
    os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, paths))
