"""The order and the batches in which units go out."""

import random

import pytest
from hypothesis import given
from hypothesis import strategies as st

from creditsim.execution.scheduler import LARGEST_BATCH, Scheduler
from creditsim.execution.units import Job, Unit
from creditsim.task import Model


def scheduler_of(costs, replicates):
    """`costs` maps jobs, named by their draw's letter and a digit, to their costs."""
    jobs = {job: Job(job[0], {}, Model({}, cost)) for job, cost in costs.items()}
    units = [Unit(f"{job}/{n}", job, n) for job in jobs for n in range(replicates)]
    return Scheduler(units, jobs), units


def keys(batch):
    return [unit.key for unit in batch]


def test_replicates_go_in_order_and_the_longest_work_first():
    scheduler, _ = scheduler_of({"a1": 1, "a2": 2, "b1": 3, "b2": 9}, 2)
    order = [keys(scheduler.next_batch(0)) for _ in range(8)]
    assert order == [[f"{job}/{n}"] for n in (0, 1) for job in ("b2", "b1", "a2", "a1")]


def test_a_draw_stays_with_its_worker_until_none_is_left():
    scheduler, _ = scheduler_of({"a1": 3, "a2": 2, "a3": 1}, 2)
    order = [keys(scheduler.next_batch(worker)) for worker in (0, 1, 1, 1, 1, 0, 0)]
    assert order == [["a1/0"], ["a1/1"], ["a2/1"], ["a3/1"], ["a2/0"], ["a3/0"], []]


def test_workers_start_on_models_that_no_other_has_tried():
    jobs = {job: Job("a", {}, Model({}, 9 - at), family=job) for at, job in enumerate("xyz")}
    scheduler = Scheduler([Unit(f"{job}/{n}", job, n) for job in jobs for n in (0, 1)], jobs)
    order = [keys(scheduler.next_batch(worker)) for worker in (0, 1) * 3]
    assert order == [["x/0"], ["y/1"], ["z/0"], ["x/1"], ["y/0"], ["z/1"]]


def test_batches_grow_to_suit_the_measured_time():
    for seconds, size in ((1e-6, LARGEST_BATCH), (0.06, 4), (5.0, 1)):
        scheduler, _ = scheduler_of({"a1": 1}, 5000)
        scheduler.finish(scheduler.next_batch(0), [seconds])
        assert len(scheduler.next_batch(0)) == size


def test_time_left_scales_the_cost_of_jobs_that_have_not_run():
    scheduler, _ = scheduler_of({"a1": 4, "a2": 1}, 3)
    scheduler.finish(scheduler.next_batch(0), [8.0])
    assert scheduler.seconds_left() == 2 * 8 + 3 * 2


def test_recalled_times_give_the_time_left_but_do_not_fill_a_batch():
    scheduler, _ = scheduler_of({"a1": 100}, 50)
    scheduler.timings.recall("a1", 0.03, units=3)
    assert scheduler.seconds_left() == pytest.approx(50 * 0.01)
    assert len(scheduler.next_batch(0)) == 1


@given(st.integers(1, 30), st.integers(1, 5), st.integers(0, 1000))
def test_every_unit_is_handed_out_once(replicates, workers, seed):
    rng = random.Random(seed)
    scheduler, units = scheduler_of({job: rng.random() for job in ("a1", "a2", "b1")}, replicates)
    dealt = []
    while batch := scheduler.next_batch(rng.randrange(workers)):
        scheduler.finish(batch, [rng.random() / 10 for _ in batch])
        dealt += batch
    assert sorted(dealt) == sorted(units)
    assert scheduler.seconds_left() == 0
