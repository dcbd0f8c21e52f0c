"""Finding a task: by its name among the installed packages, or as the class that a spec holds."""

from importlib.metadata import entry_points

from creditsim.errors import SettingError, unknown
from creditsim.spec.schema import Spec
from creditsim.spec.source import SpecSource
from creditsim.task.base import AnyTask, Task


def find_task(name: object) -> AnyTask:
    if isinstance(name, type) and issubclass(name, Task):
        try:
            return name()
        except TypeError as error:
            raise SettingError(("task",), str(error)) from None
    installed = entry_points(group="creditsim.tasks")
    if not isinstance(name, str) or name not in installed.names:
        raise SettingError(("task",), unknown("task", name, sorted(installed.names)))
    task: AnyTask = installed[name].load()()
    return task


def is_installed(task: AnyTask) -> bool:
    """Say whether the task's package offers tasks by name, and so must be on every node."""
    package = type(task).__module__.partition(".")[0]
    entries = entry_points(group="creditsim.tasks")
    return any(entry.module.partition(".")[0] == package for entry in entries)


def load_spec(source: SpecSource) -> tuple[AnyTask, Spec]:
    """Give the task that a spec names, and the spec checked against that task's schema."""
    with source.locating_errors():
        task = find_task(source.task_name())
    return task, source.parse(task.spec_type)
