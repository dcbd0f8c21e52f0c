"""Keeping the results of one program apart from those of its edited self.

Keys do not cover all of the user's code, so the manifest records the code behind each job. A launch
compares that record with the code as it is now.
"""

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
    recorded = {(used.of, job): used.code for used in writer.code for job in used.jobs}
    changes = {}
    for owner, job, code in _code_by_job(plan):
        before = recorded.setdefault((owner, job), code)
        if change := _change(before, code, is_extended=left[job] > 0):
            changes[owner, job] = change
            recorded[owner, job] = code
    undone = plan.count_missing(writer.folder.stored_units(done_only=True)) if changes else left
    for (owner, job), change in changes.items():
        if undone[job] == plan.count_units(job):
            continue
        if not may_mix:
            name = plan.spec.task if owner == "task" else plan.label_of(job)
            new_version = ", or raise the task's version" if owner == "task" else ""
            raise InputError(
                f"the {owner} {name} has stored results, and since then {change}. Restore it, or "
                f"start a new folder with --out{new_version}. If the change cannot move any "
                "result, accept it with --mix-versions."
            )
        writer.mixes_code = True
    jobs_by_code = defaultdict(list)
    for (owner, job), code in recorded.items():
        jobs_by_code[owner, digest(code)].append(job)
    writer.code = [
        CodeUsed(of=owner, code=recorded[owner, jobs[0]], jobs=jobs)
        for (owner, _), jobs in jobs_by_code.items()
    ]


def _code_by_job(plan: Plan) -> Iterator[tuple[str, str, dict[str, str]]]:
    task_code = code_of_task(plan.task)
    for key, job in plan.jobs.items():
        for owner, code in (("task", task_code), ("model", dict(job.model.code))):
            if code:
                yield owner, key, code


def _change(before: Code, now: Code, *, is_extended: bool) -> str | None:
    if before.get(OWN_CODE) != now.get(OWN_CODE):
        return "its code, or code that it uses, has been edited"
    changed = differences(now, before, sorted(before.keys() & now.keys()))
    return f"its libraries have changed ({changed})" if changed and is_extended else None
