"""Several runs, one after the other. All are checked before the first starts."""

import os
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any, Generic, NamedTuple, Self

from creditsim.errors import InputError
from creditsim.execution.progress import Journal
from creditsim.results.snapshot import PathLike
from creditsim.results.views import remove_kept_views
from creditsim.running.runner import Checked, Runner, RunT
from creditsim.spec.source import EACH, SpecLike, SpecSource, has_each, split_each
from creditsim.store.files import writing_to
from creditsim.store.manifest import MANIFEST
from creditsim.store.parent import publish_labels
from creditsim.store.writer import Writer, open_writer
from creditsim.task.finding import find_task
from creditsim.wording import listing


class Entry(NamedTuple):
    """An entry is one run that a spec asks for."""

    spec: str
    """This is the spec as the user named it."""
    source: SpecSource
    out: Path | None
    label: str | None = None
    """This is the run's key under `each`, if the spec has that."""

    @property
    def name(self) -> str:
        return f"{self.spec} ({self.label})" if self.label else self.spec

    @property
    def parent(self) -> Path | None:
        """Give the folder that the run shares with the other runs of its spec."""
        return self.out.parent if self.out and self.label else None


def entries_of(
    spec: SpecLike,
    overrides: Mapping[str, Any] | None,
    out: PathLike | None,
    runs: Path = Path("runs"),
) -> list[Entry]:
    """List the runs of a spec. Without `out`, its folder is in `runs`."""
    source = SpecSource(spec, overrides)
    spec_name = "spec" if isinstance(spec, Mapping) else str(spec)
    folder = None if out is None else Path(out)
    with source.locating_errors():
        # A user's task may have a key of that name.
        if not has_each(source) or EACH in find_task(source.task_name()).spec_type.model_fields:
            return [Entry(spec_name, source, folder)]
        name, sources = split_each(source)
    folder = folder or runs / name
    if (folder / MANIFEST).exists():
        raise InputError(
            f"{folder} holds a single run. Choose another folder with --out, or move that run to "
            f"{folder / next(iter(sources))} if it is that one."
        )
    return [
        Entry(spec_name, run_source, folder / label, label) for label, run_source in sources.items()
    ]


class Queue(Generic[RunT]):
    """While a queue is open, each run that has work left is locked, and says that it is waiting.

    The data are read for the check and again for the run, so that only one book is in memory.
    """

    def __init__(self, runner: Runner[RunT], entries: Sequence[Entry]) -> None:
        self._runner = runner
        self._entries = entries
        self._held: dict[Entry, tuple[ExitStack, Writer]] = {}
        self._cleanup = ExitStack()

    def __enter__(self) -> Self:
        if len(self._entries) > 1 or self._entries[0].label:
            checked = self._checked()
            with ExitStack() as cleanup:
                self._hold(checked, cleanup)
                self._cleanup = cleanup.pop_all()
        return self

    def __exit__(self, *exception: object) -> None:
        self._cleanup.close()

    def run(self, entry: Entry) -> RunT:
        hold, writer = self._held.pop(entry, (ExitStack(), None))
        with hold:
            return self._runner.run(entry.source, entry.out, writer)

    def _checked(self) -> dict[Entry, Checked]:
        Journal(None, shown=self._runner.progress).say(
            f"Checking the spec and the data of each run ({len(self._entries):,})."
        )
        checked: dict[Entry, Checked] = {}
        problems: dict[str, list[Entry]] = {}
        owners: dict[Path, Entry] = {}
        for entry in self._entries:
            try:
                checked[entry] = self._runner.check(entry.source, entry.out)
                folder = entry.parent or checked[entry].folder.path
                owner = owners.setdefault(folder.resolve(), entry)
                is_sibling = owner.spec == entry.spec and owner.label != entry.label
                if owner is not entry and not is_sibling:
                    raise InputError(f"{owner.spec} writes {folder} too; rename one")
            except InputError as error:
                problems.setdefault(str(error), []).append(entry)
        if problems:
            lines = (
                f"{listing([entry.label or entry.spec for entry in entries])}: {problem}"
                for problem, entries in problems.items()
            )
            raise InputError("\n  ".join(["no run was started, because of this:", *lines]))
        return checked

    def _hold(self, checked: dict[Entry, Checked], cleanup: ExitStack) -> None:
        ahead: list[Path] = []
        waiting = [(entry, folder, plan) for entry, (folder, plan) in checked.items() if plan]
        # All the locks come first, so that a refusal leaves every plan as it was.
        for entry, folder, plan in waiting:
            hold = cleanup.enter_context(ExitStack())
            self._held[entry] = hold, hold.enter_context(open_writer(folder, plan.spec.task))
        for entry, folder, plan in waiting:
            waits_for = [os.path.relpath(path.resolve(), folder.path.resolve()) for path in ahead]
            with writing_to(folder.path):
                remove_kept_views(folder)
                self._held[entry][1].publish_plan(plan, waits_for)
            Journal(folder.log, shown=False).record("Checked, and put in the queue.")
            ahead.append(folder.path)
        for parent in {entry.parent for entry in checked if entry.parent}:
            labels = [entry.label for entry in checked if entry.label and entry.parent == parent]
            publish_labels(parent, labels)
