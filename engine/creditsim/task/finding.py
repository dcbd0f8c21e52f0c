"""Finding a task by its name among the installed packages."""

from importlib.metadata import entry_points

from creditsim.errors import SettingError, unknown
from creditsim.spec.schema import Spec
from creditsim.spec.source import SpecSource
from creditsim.task.base import AnyTask


def find_task(name: object) -> AnyTask:
    installed = entry_points(group="creditsim.tasks")
    if not isinstance(name, str) or name not in installed.names:
        raise SettingError(("task",), unknown("task", name, sorted(installed.names)))
    task: AnyTask = installed[name].load()()
    return task


def load_spec(source: SpecSource) -> tuple[AnyTask, Spec]:
    """The task that a spec names, and the spec checked against that task's schema."""
    with source.locating_errors():
        task = find_task(source.task_name())
    return task, source.parse(task.spec_type)
