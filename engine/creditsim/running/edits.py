"""Keeping the results of one program apart from those of its edited self."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping

from creditsim.errors import InputError
from creditsim.hashing import digest
from creditsim.running.planning import Plan
from creditsim.store.manifest import CodeUsed
from creditsim.store.writer import Writer
from creditsim.task.software import code_of_task, differences
from creditsim.user_code.following import OWN_CODE

Code = Mapping[str, str]


def check_code(plan: Plan, left: Counter[str], writer: Writer, *, may_mix: bool) -> None:
    """Refuse a job whose stored units are of other code, and give the writer the new record.

    A job stays in the record when it leaves the spec, since its units stay stored.
    """
    known = {(one.of, job): one.code for one in writer.code for job in one.jobs}
    changes = {}
    for of, job, code in _code_by_job(plan):
        before = known.setdefault((of, job), code)
        if change := _change(before, code, is_extended=left[job] > 0):
            changes[of, job] = change
            known[of, job] = code
    undone = plan.count_missing(writer.folder.stored_units(done_only=True)) if changes else left
    for (of, job), change in changes.items():
        if undone[job] == plan.count_units(job):
            continue
        if not may_mix:
            name = plan.spec.task if of == "task" else plan.label_of(job)
            new_version = ", or raise the task's version" if of == "task" else ""
            raise InputError(
                f"the {of} {name} has stored results, and since then {change}. Restore it, or "
                f"start a new folder with --out{new_version}. If the change cannot move any "
                "result, accept it with --mix-versions."
            )
        writer.mixes_code = True
    alike = defaultdict(list)
    for (of, job), code in known.items():
        alike[of, digest(code)].append(job)
    writer.code = [
        CodeUsed(of=of, code=known[of, jobs[0]], jobs=jobs) for (of, _), jobs in alike.items()
    ]


def _code_by_job(plan: Plan) -> Iterator[tuple[str, str, dict[str, str]]]:
    of_the_task = code_of_task(plan.task)
    for key, job in plan.jobs.items():
        for of, code in (("task", of_the_task), ("model", dict(job.model.code))):
            if code:
                yield of, key, code


def _change(before: Code, now: Code, *, is_extended: bool) -> str | None:
    if before.get(OWN_CODE) != now.get(OWN_CODE):
        return "its code, or code that it uses, has been edited"
    changed = differences(now, before, sorted(before.keys() & now.keys()))
    return f"its libraries have changed ({changed})" if changed and is_extended else None
