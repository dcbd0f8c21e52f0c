"""The pool's answers to faults, on a pretended cluster with a clock of its own."""

import random
import time
from collections import Counter
from dataclasses import dataclass, field
from types import SimpleNamespace

import pyarrow as pa
import pytest

from creditsim.errors import RunStopped
from creditsim.execution.fleet import Cause, FleetLost, Location, WorkerDied
from creditsim.execution.scheduler import schedulers_by_device
from creditsim.execution.units import Job, Unit
from creditsim.execution.worker import Workload
from creditsim.execution.worker_pool import WorkerPool
from creditsim.store.records import RECORD
from creditsim.task import Model


@dataclass(eq=False)
class Machine:
    cores: int
    room: int = 1000
    """For so many workers."""
    kernel_kills: bool = False
    """Running out of memory then looks like a crash."""
    fault: str | None = None
    start_seconds: float = 1.0
    slowness: float = 1.0
    kills: int = 0
    bad_gpus: int = 0
    """So many of the workers that start there find a problem with their GPU."""
    workers: set = field(default_factory=set)


@dataclass(eq=False)
class Process:
    avoiding: frozenset
    node: str | None = None
    free_at: float = 0.0


@dataclass(eq=False)
class Call:
    process: Process
    units: list | None
    ends_at: float = float("inf")
    may_measure: bool = False


class PretendedFleet:
    """A unit takes `unit_seconds`, and meets the fate that `fates` has for its replicate."""

    def __init__(self, machines, fates=None, mishap=lambda: None, unit_seconds=1.0):
        self.machines, self.fates, self.mishap = machines, fates or {}, mishap
        self.unit_seconds = unit_seconds
        self.fated_batch_sizes = []
        self.now = 0.0
        self.long = set()
        self.sent = Counter()
        self.unplaced = {}
        self.most_waiting = 0

    def start(self, device, avoiding):
        process = Process(avoiding)
        self.unplaced[process] = Call(process, None)
        return process, self.unplaced[process]

    def send(self, process, units, handovers, may_measure):
        seconds = 0.001 if self.machines[process.node].fault else self.unit_seconds
        seconds *= self.machines[process.node].slowness
        if units[0].replicate in self.long:
            seconds *= 1_000
        self.sent.update(unit.replicate for unit in units)
        process.free_at = max(process.free_at, self.now) + len(units) * seconds
        return Call(process, units, process.free_at, may_measure)

    def wait(self, calls, seconds):
        self.most_waiting = max(self.most_waiting, len(self.unplaced))
        for process in list(self.unplaced):
            free = [
                name
                for name, machine in self.machines.items()
                if len(machine.workers) < machine.cores and name not in process.avoiding
            ]
            if free:
                process.node = min(free, key=lambda name: len(self.machines[name].workers))
                machine = self.machines[process.node]
                machine.workers.add(process)
                self.unplaced.pop(process).ends_at = self.now + machine.start_seconds
        self.now = max(self.now, min([self.now + seconds, *(call.ends_at for call in calls)]))
        assert self.now < 20_000, "it makes no progress"
        return [call for call in calls if call.ends_at <= self.now]

    def answer(self, call):
        node = call.process.node
        machine = self.machines[node]
        self.mishap()
        if call.units is None:
            if machine.fault == "software":
                raise WorkerDied(Cause.ERROR, "other software")
            machine.bad_gpus -= 1
            return Location(
                node, node, machine.kills, "it is bad" if machine.bad_gpus >= 0 else None
            )
        fates = [self.fates.get(unit.replicate) for unit in call.units]
        if any(fates):
            self.fated_batch_sizes.append(len(fates))
        if len(machine.workers) > machine.room or "huge" in fates:
            machine.kills += machine.kernel_kills
            raise WorkerDied(Cause.CRASH if machine.kernel_kills else Cause.MEMORY, "")
        if machine.fault == "crashes" or "crash" in fates:
            raise WorkerDied(Cause.CRASH, "")
        if "deadly to measure" in fates and call.may_measure:
            raise WorkerDied(Cause.CRASH, "")
        fates = [None if fate == "deadly to measure" else fate for fate in fates]
        if "ended" in fates:
            raise WorkerDied(Cause.ENDED, "")
        stamp = {"seconds": self.unit_seconds, "host": node}
        rows = [
            {"unit": unit.key, **stamp, "error": machine.fault or fate}
            for unit, fate in zip(call.units, fates, strict=True)
        ]
        return pa.RecordBatch.from_pylist(rows, RECORD)

    def end(self, process):
        self.unplaced.pop(process, None)
        if process.node:
            self.machines[process.node].workers.discard(process)

    def node_of(self, process):
        return process.node

    def nodes(self, device):
        return {name: name for name in self.machines}

    def room_on_gpus(self):
        return {name: machine.cores for name, machine in self.machines.items()}

    def memory_kills(self, node):
        return self.machines[node].kills

    def describe_need(self, device):
        return "It needs a core."

    def renew(self, loss):
        pass


@pytest.fixture
def drain(monkeypatch):
    def run(fleet, count=300, cost=1.0, timeout=None, **of_the_job):
        """Each failed replicate's error, having checked that every unit has one record."""
        monkeypatch.setattr(time, "monotonic", lambda: fleet.now)
        jobs = {"job": Job("draw", {}, Model({}, cost), **of_the_job)}
        task = SimpleNamespace(outputs=pa.schema([]))
        fleet.said = []
        workload = Workload(task, 0, jobs, None, timeout, 0, 0, 1.0)
        fleet.pool = WorkerPool(workload, fleet, float("inf"), fleet.said.append)
        units = [Unit(str(n), "job", n) for n in range(count)]
        rows = [
            row
            for finished in filter(None, fleet.pool.drain(schedulers_by_device(units, jobs), {}))
            for row in finished.records.to_pylist()
        ]
        assert Counter(row["unit"] for row in rows) == Counter(unit.key for unit in units)
        return {int(row["unit"]): row["error"] for row in rows if row["error"]}

    return run


@pytest.mark.parametrize("kernel_kills", [False, True])
@pytest.mark.parametrize("room", [1, 3, 11])
def test_a_crowded_node_shrinks_and_fails_nothing(drain, room, kernel_kills):
    tight, roomy = Machine(16, room, kernel_kills), Machine(4)
    assert drain(PretendedFleet({"tight": tight, "roomy": roomy})) == {}
    assert room // 2 <= len(tight.workers) <= room
    assert len(roomy.workers) == 4


@pytest.mark.parametrize("kernel_kills", [False, True])
def test_a_unit_that_does_not_fit_alone_fails_and_the_nodes_fill_up_again(drain, kernel_kills):
    machines = {name: Machine(8, kernel_kills=kernel_kills) for name in "ab"}
    failed = drain(PretendedFleet(machines, {20: "huge"}), 1000)
    assert list(failed) == [20]
    assert "ran out of memory, with no other worker beside it" in failed[20]
    assert [len(machine.workers) for machine in machines.values()] == [8, 8]


def test_a_shrunken_node_grows_back_once_the_memory_is_free(drain):
    machine = Machine(4, room=1)
    fleet = PretendedFleet({"a": machine})
    fleet.mishap = lambda: setattr(machine, "room", 1 if fleet.now < 60 else 4)
    assert drain(fleet, 5000) == {}
    assert len(machine.workers) == 4


@pytest.mark.parametrize(
    ("fate", "cores", "attempts_alone"),
    [("crash", 1, 3), ("crash", 8, 3), ("huge", 1, 3), ("huge", 8, 4)],
)
def test_a_deadly_unit_leaves_its_batch_and_has_three_attempts_that_count(
    drain, fate, cores, attempts_alone
):
    """Among other workers, the first two times that memory runs out do not count."""
    fleet = PretendedFleet({"a": Machine(cores)}, {200: fate}, unit_seconds=0.01)
    assert list(drain(fleet, 3000)) == [200]
    first, *later = fleet.fated_batch_sizes
    assert first > 1
    assert later == [1] * attempts_alone


@pytest.mark.parametrize(
    ("fate", "timeout", "cause"),
    [
        ("crash", 0.5, "the worker crashed, or was killed"),
        ("ended", 1.5, "the unit passed its timeout of 1.5 s"),
        ("ended", None, "the worker crashed, or was killed"),
    ],
)
def test_the_drivers_clock_does_not_tell_a_timeout_from_a_crash(drain, fate, timeout, cause):
    """It sees a second pass each time. It may hear late, and does not see what was compiling."""
    failed = drain(PretendedFleet({"a": Machine(2)}, {20: fate}), timeout=timeout)
    assert failed == {20: f"{cause}; given up after 3 attempts"}


def test_a_unit_is_not_given_up_on_because_measuring_it_kills(drain):
    fleet = PretendedFleet({"a": Machine(2)}, {200: "deadly to measure"}, unit_seconds=0.01)
    assert drain(fleet, 3000) == {}
    assert fleet.sent[200] == 3


def test_a_crash_does_not_shrink_the_node(drain):
    machine = Machine(8)
    assert list(drain(PretendedFleet({"a": machine}, {20: "crash"}))) == [20]
    assert len(machine.workers) == 8


def test_a_crash_on_a_node_that_then_does_not_answer_is_the_loss_of_that_node(drain):
    fleet = PretendedFleet({"a": Machine(1)}, {0: "crash"})
    fleet.memory_kills = lambda _: None
    fleet.mishap = lambda: len(fleet.said) == 5 and fleet.fates.clear()
    assert drain(fleet, 1) == {}
    assert fleet.said == ["On a, the node was lost; trying again."] * 5


@pytest.mark.parametrize("fault", ["full disk", "crashes", "software"])
@pytest.mark.parametrize("broken", [1, 4])
def test_broken_nodes_are_set_aside_even_if_they_start_first_and_are_most(drain, fault, broken):
    machines = {f"bad{n}": Machine(4, fault=fault) for n in range(broken)}
    fleet = PretendedFleet({**machines, "good": Machine(4, start_seconds=10)}, {200: "a bug"})
    assert drain(fleet) == {200: "a bug"}
    assert sorted(line.split()[2] for line in fleet.said if "set aside" in line) == list(machines)


def test_a_model_that_fails_everywhere_costs_no_node_and_few_retries(drain):
    fleet = PretendedFleet({name: Machine(2) for name in "abcd"}, dict.fromkeys(range(300), "bug"))
    assert len(drain(fleet)) == 300
    assert fleet.said == []
    assert fleet.now < 1.5 * 300 / 8


def test_the_run_stops_when_no_node_can_start_a_worker(drain):
    with pytest.raises(RunStopped, match="a worker cannot start: other software"):
        drain(PretendedFleet({"a": Machine(2, fault="software")}))


def test_a_long_wait_is_mentioned_now_and_then(drain):
    fleet = PretendedFleet({"a": Machine(1, start_seconds=400)})
    drain(fleet, 3)
    assert fleet.said == ["Waiting for a worker. It needs a core."] * 2


@pytest.mark.parametrize(("cost", "waiting"), [(1, 8), (300, 150)])
def test_the_autoscaler_is_asked_for_as_many_workers_as_the_work_is_worth(drain, cost, waiting):
    fleet = PretendedFleet({"a": Machine(1)})
    drain(fleet, 300, cost)
    assert fleet.most_waiting == waiting


@pytest.mark.parametrize("seed", range(30))
def test_under_random_faults_just_the_bad_units_fail(drain, seed):
    rng = random.Random(seed)
    machines = {
        f"n{n}": Machine(
            rng.randint(1, 6),
            rng.choice([1, 2, 1000]),
            rng.random() < 0.5,
            rng.choice([None, "full disk", "crashes", "software"]) if n else None,
            rng.uniform(0.1, 5),
        )
        for n in range(rng.randint(1, 4))
    }
    fates = {rng.randrange(200): fate for fate in ("a bug", "huge", "crash")}

    def mishap():
        luck = rng.random()
        if luck < 0.03:
            raise WorkerDied(Cause.LOST_NODE, "") if luck > 0.003 else FleetLost()

    assert drain(PretendedFleet(machines, fates, mishap), 200).keys() == fates.keys()


@pytest.mark.parametrize("slowness", [70, 1_000, float("inf")])
def test_a_slow_or_frozen_node_does_not_set_the_end(drain, slowness):
    fleet = PretendedFleet({"ailing": Machine(2, slowness=slowness), "sound": Machine(2)})
    assert drain(fleet, 100) == {}
    assert fleet.now < 200
    assert any("Waiting for a worker on ailing" in line for line in fleet.said)


def test_a_unit_that_is_merely_long_is_neither_killed_nor_copied_without_bound(drain):
    fleet = PretendedFleet({"a": Machine(16)})
    fleet.long = {99}
    assert drain(fleet, 100) == {}
    assert fleet.sent[99] == 3
    assert 1_000 < fleet.now < 1_050


@pytest.mark.parametrize("fate", ["crash", "an error"])
def test_a_late_unit_that_then_fails_has_one_record(drain, fate):
    fleet = PretendedFleet({"a": Machine(4), "b": Machine(4)}, {99: fate})
    fleet.long = {99}
    assert list(drain(fleet, 100)) == [99]


def test_a_gpu_with_a_problem_is_left_idle_and_the_others_work(drain):
    machine = Machine(3, bad_gpus=2)
    fleet = PretendedFleet({"a": machine})
    assert drain(fleet, 50, device="cuda") == {}
    assert fleet.said == ["A GPU on a is not used, since it is bad."] * 2
    assert fleet.pool.size == 1
    fleet.pool.close()
    assert machine.workers == set()


def test_a_lone_gpu_worker_is_waited_for_and_not_copied(drain):
    fleet = PretendedFleet({"a": Machine(1)})
    fleet.long = {9}
    assert drain(fleet, 10, device="cuda") == {}
    [said] = fleet.said
    assert "Another" not in said


@pytest.mark.parametrize("other", [{"bad_gpus": 1}, {"fault": "software"}])
def test_the_run_stops_when_no_gpu_is_left(drain, other):
    fleet = PretendedFleet({"a": Machine(2, bad_gpus=2), "b": Machine(1, **other)})
    with pytest.raises(RunStopped, match="no GPU can be used, since it is bad"):
        drain(fleet, device="cuda")


def test_units_that_are_computed_together_have_the_sum_of_their_timeouts(drain):
    fleet = PretendedFleet({"a": Machine(1)}, unit_seconds=9)
    fleet.end = lambda process: process.node and pytest.fail("a worker was ended")
    assert drain(fleet, 50, cost=0.1, timeout=10, batch_size=50) == {}
