"""Batches suit the GPU's memory, and a fit that goes wrong takes no other with it."""

import numpy as np
import pytest

from creditsim.task import GpuError
from creditsim_tasks.gpu import batches
from creditsim_tasks.gpu.batches import answers, fit_in_batches
from creditsim_tasks.gpu.host import HostDevice
from creditsim_tasks.gpu.trial import trial_fits
from creditsim_tasks.learners import LEARNERS, TrainingSet
from creditsim_tasks.learners.fits import Fit
from creditsim_tasks.matrices import Selection
from gpus import device_with
from helpers import book


class Watched(HostDevice):
    """It notes the size of each batch, the kind of each upload, and the most memory in use."""

    def __init__(self, capacity=2**30):
        super().__init__(capacity=capacity)
        self.batches = []
        self.uploads = []
        self.peak = 0

    def launch(self, kernel, table, *rest, **options):
        if kernel == "survey_columns":
            self.batches.append(table.buffer.size)
        self.peak = max(self.peak, self.capacity - self.free_bytes())
        super().launch(kernel, table, *rest, **options)

    def write(self, buffer, values):
        self.uploads.append(buffer.kind)
        super().write(buffer, values)


def fits_of(name, count=12, **own):
    values, defaults = book(3_000, 10)
    whole = TrainingSet(Selection.of(values), defaults)
    trains = [whole.take(np.arange(at, at + 2_000)) for at in range(count)]
    return [Fit([LEARNERS[name](**own)], train, 1, [train.values]) for train in trains]


def pds(given):
    return np.array([answer.pds for answer in given])


def test_the_book_is_uploaded_once_and_all_else_is_freed():
    device = Watched()
    fits = fits_of("cart")
    answers(device, fits)
    free = device.free_bytes()
    answers(device, [fit._replace(path=[LEARNERS["logit"]()]) for fit in fits])
    # A column of ranks for each feature, and the commonest ranks.
    assert device.uploads.count("u32") == 10 + 1
    assert device.batches == [12, 12]
    assert device.free_bytes() == free
    del fits
    assert device.free_bytes() == device.capacity


def test_batches_are_sized_to_the_free_memory():
    fits = fits_of("logit")
    device = Watched(2**20 + 2**19)
    assert np.array_equal(pds(answers(device, fits)), pds(answers(device_with(1), fits)))
    assert sum(device.batches) == 12
    assert 1 < max(device.batches) < 12


@pytest.mark.parametrize("fit", trial_fits()[::2], ids=lambda fit: fit.path[0].name)
def test_the_guess_at_a_fits_memory_is_near(fit):
    device = Watched()
    guess = batches._bytes_needed(device, batches._KERNELS[fit.path[0].name], fit)
    of_the_book = device.capacity - device.free_bytes()
    answers(device, [fit])
    assert 0.75 < guess / (device.peak - of_the_book) < 2


def test_small_fits_on_a_large_book_take_turns_to_count_its_values(monkeypatch):
    monkeypatch.setattr("creditsim_tasks.gpu.columns._MAX_COUNTERS", 100_000)
    fits = [fit._replace(train=fit.train.take(np.arange(99)), asked=()) for fit in fits_of("logit")]
    device = Watched()
    answers(device, fits)
    assert device.batches == [3] * 4


def test_a_batch_that_runs_out_of_memory_is_halved(monkeypatch):
    monkeypatch.setattr(batches, "_bytes_needed", lambda *_: 1)
    fits = fits_of("logit")
    device = Watched(2**20 + 2**19)
    assert np.array_equal(pds(answers(device, fits)), pds(answers(device_with(1), fits)))
    assert 1 < max(device.batches) <= 6


def test_a_book_or_a_fit_that_is_too_large_gets_a_plain_message():
    for error in fit_in_batches(Watched(100_000), fits_of("cart", 3)):
        assert "the book of 3,000 loans and 10 features needs at least" in str(error)
    fits = fits_of("xgboost", 3, n_estimators=2)
    fits[1] = fits[1]._replace(path=[LEARNERS["xgboost"](max_depth=12)])
    first, deep, last = fit_in_batches(Watched(2**23), fits)
    assert "one fit of xgboost on 2,000 loans and 10 columns needs more than" in str(deep)
    assert np.array_equal(pds([first, last]), pds(answers(device_with(1), fits[::2])))


def test_bad_fits_fail_alone():
    own = {"hidden_layer_sizes": [4], "epochs": 2, "solver": "sgd"}
    fits = fits_of("deep_net", 5, **own)
    fits[1] = fits[1]._replace(path=[LEARNERS["deep_net"](**own, learning_rate_init=1e30)])
    fits[3] = fits[3]._replace(train=TrainingSet(fits[3].train.values, np.zeros(2_000, bool)))
    given = fit_in_batches(device_with(1), fits)
    assert "did not give one PD between 0 and 1" in str(given[1])
    assert isinstance(given[3], ValueError)
    assert np.array_equal(pds(given[::2]), pds(answers(device_with(1), fits[::2])))


def test_an_error_of_the_gpu_is_not_taken_for_a_bad_fit(monkeypatch):
    def fail(*_):
        raise GpuError("an illegal memory access")

    monkeypatch.setattr(HostDevice, "_launch", fail)
    with pytest.raises(GpuError):
        fit_in_batches(device_with(1), fits_of("cart", 2))
