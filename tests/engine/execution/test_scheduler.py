"""The order and the batches in which units go out."""

import random

import pytest
from hypothesis import given
from hypothesis import strategies as st

from creditsim.execution.batches import MAX_SECONDS
from creditsim.execution.pieces import piece_units, with_pieces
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


def test_units_are_released_as_soon_as_their_own_search_ends():
    jobs = {name: Job(name, {}, Model({})) for name in "ab"}
    jobs |= {name.upper(): Job(name, {}, Model({}), needs=f"{name}/0") for name in "ab"}
    scheduler = Scheduler([Unit(f"{job}/0", job, 0) for job in jobs], jobs)
    first, second, none = (scheduler.next_batch(worker) for worker in range(3))
    assert (keys(first), keys(second), none) == (["a/0"], ["b/0"], [])
    scheduler.finish(second, [1.0])
    assert [keys(scheduler.next_batch(worker)) for worker in (1, 2)] == [["B/0"], []]


def test_the_pieces_of_a_search_go_to_all_the_workers_and_the_search_comes_last():
    jobs = with_pieces({"a": Job("draw", {}, Model({}, pieces=3))})
    units = [Unit("a/0", "a", 0)]
    scheduler = Scheduler([*piece_units(units, jobs), *units], jobs)
    batches = [scheduler.next_batch(worker) for worker in range(3)]
    assert sorted(jobs[unit.job].settings["piece"] for [unit] in batches) == [0, 1, 2]
    for batch in batches:
        assert scheduler.next_batch(3) == []
        scheduler.finish(batch, [1.0])
    assert scheduler.next_batch(3) == units


def batched(replicates, cost=0.01):
    jobs = {
        job: Job(job[0], {}, Model({}, cost), family=job[1], batch_size=8)
        for job in ("ax", "bx", "ay")
    }
    return Scheduler([Unit(f"{job}/{n}", job, n) for job in jobs for n in range(replicates)], jobs)


def test_a_batch_has_one_model_on_the_first_draws_of_every_cell_and_models_take_turns():
    scheduler = batched(10)
    assert keys(scheduler.next_batch(0)) == [f"{cell}x/{n}" for n in range(4) for cell in "ab"]
    assert keys(scheduler.next_batch(0)) == [f"ay/{n}" for n in range(8)]


def test_a_batch_leaves_work_for_the_other_workers_and_is_not_too_long_to_lose():
    scheduler = batched(6)
    sizes = [len(scheduler.next_batch(worker, workers=3)) for worker in range(7)]
    assert sorted(sizes) == [0, 2, 2, 2, 4, 4, 4]
    assert len(batched(6, cost=MAX_SECONDS / 2).next_batch(0)) == 2


@pytest.mark.parametrize(
    ("fixed", "each", "sizes"),
    [(16, 0, [1, 2, 4, 8, 16, 32]), (0.5, 0, [1, 60, 2]), (0, 10, [1] + [3] * 20 + [2])],
)
def test_batches_grow_for_as_long_as_more_units_cost_little(fixed, each, sizes):
    jobs = {"a": Job("a", {}, Model({}, 100), batch_size=512)}
    scheduler = Scheduler([Unit(str(n), "a", n) for n in range(63)], jobs)
    dealt = []
    while batch := scheduler.next_batch(0):
        scheduler.finish(batch, [fixed / len(batch) + each] * len(batch))
        dealt.append(len(batch))
    assert dealt == sizes


def test_a_failed_piece_calls_off_the_others_and_a_search_counts_once():
    jobs = with_pieces({"a": Job("draw", {}, Model({}, 100, pieces=5))})
    units = [Unit("a/0", "a", 0)]
    scheduler = Scheduler([*piece_units(units, jobs), *units], jobs)
    assert scheduler.seconds_left() == 100
    failed = scheduler.next_batch(0)
    scheduler.finish(failed, [1.0])
    scheduler.call_off_pieces(keys(failed))
    assert scheduler.next_batch(0) == units
    assert scheduler.unfinished.total() == 1


def test_a_batch_that_is_taken_back_is_dealt_as_one_again():
    scheduler = batched(4)
    batch = scheduler.next_batch(0)
    scheduler.next_batch(1)
    scheduler.take_back(0, batch, suspects=[])
    assert scheduler.next_batch(1) == batch
