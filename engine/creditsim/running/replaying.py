"""Computing one unit again in this process, where a debugger can follow it."""

from creditsim.errors import InputError
from creditsim.execution.threads import one_thread
from creditsim.execution.worker import Worker
from creditsim.results.snapshot import Snapshot
from creditsim.running.planning import Plan
from creditsim.spec.source import SpecSource
from creditsim.store.folder import RunFolder
from creditsim.tables import rows_where
from creditsim.task.design import Result
from creditsim.user_code.caches import running_user_code


@running_user_code()
def replay(run: Snapshot, key: str | None) -> Result:
    if key is None:
        failed = "from plan semi join (from _latest where status = 'failed') using (unit)"
        places = run.sql(f"{failed} order by replicate, unit limit 1")
    else:
        places = rows_where(run.table("plan"), unit=key)
    if not len(places):
        problem = "no failed unit" if key is None else f"no unit {key}; the view plan lists them"
        raise InputError(f"{run.path} has {problem}")
    source = run.source or SpecSource(run.path / "spec.yaml")
    plan = Plan.of(source, lambda *_: run.manifest.auto_device or "cpu")
    if (unit := plan.unit_at(places.slice(0, 1).to_pylist()[0])) is None:
        raise InputError("the spec or its data have changed, and no longer plan that unit")
    with one_thread():
        return Worker(plan.workload()).result(unit, RunFolder(run.path).stored_handovers())
