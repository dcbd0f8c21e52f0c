"""What every learner promises.

A `Learner` holds a method's settings. Its `fit` takes a `TrainingSet` and gives a `FittedModel`,
which gives PDs. A *path* is a list of learners that differ only in their `path_settings`, such as
the number of trees, so that they can share the work of fitting.
"""

import re
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, ClassVar, Literal, Self

import numpy as np
from pydantic import model_validator

from creditsim.spec import Section, settings_for_key
from creditsim.task import Device, GpuError, emulated_gpus
from creditsim_tasks.arrays import Floats, Matrix
from creditsim_tasks.learners.first_release import FIRST_RELEASED
from creditsim_tasks.learners.training import TrainingSet
from creditsim_tasks.matrices import Features, blocks_of

DeviceChoice = Literal["auto", "cpu", "cuda"]


class FittedModel(ABC):
    """This is what a learner has learnt. It never changes, and keeps its parts as attributes."""

    @abstractmethod
    def predict(self, values: Matrix) -> Floats:
        """Give PDs for loans with the training set's columns. No loan's PD depends on others."""

    @classmethod
    def predict_path(cls, path: Sequence[Self], values: Matrix) -> Sequence[Floats]:
        """Give what `predict` would give for each of the models that one `fit_path` gave."""
        return [model.predict(values) for model in path]


class FitWarning(UserWarning):
    """The fit gave PDs, but not ones to rely on. It is stored with the unit."""


class Learner(Section):
    """A learner fits a PD model. Its fields are its settings, named as scikit-learn names them."""

    name: ClassVar[str]
    version: ClassVar[int] = 1
    """This is part of the unit key. Raise it whenever the same settings would give other PDs."""
    path_settings: ClassVar[tuple[str, ...]] = ()
    """`fit_path` fits many values of these settings for about the price of one fit."""
    by_feature: ClassVar[tuple[str, ...]] = ()
    """These settings map numeric features to something. A spec names the features. A unit gets
    their positions in the book, from 0, so that its key holds no name."""
    is_linear: ClassVar[bool] = False
    """This is true if its log odds are linear in its inputs, so that no loan bends them locally."""
    noise_decay: ClassVar[float] = 0.45
    """The noise of its fits, as a share of that between loans, falls as the book's size to this
    power. The values were measured on books of 2,000 to 30,000 loans."""

    @abstractmethod
    def fit(self, train: TrainingSet, seed: int) -> FittedModel:
        """Fit on one thread; the same input and seed give the same bits.

        It leaves `train` unchanged, honours its weights, accepts missing values and constant or
        copied columns, and raises a `FitWarning` if it did not converge.
        """

    @classmethod
    def fit_path(cls, path: Sequence[Self], train: TrainingSet, seed: int) -> list[FittedModel]:
        """Give what `fit` would for each learner. They differ only in `path_settings`."""
        return [learner.fit(train, seed) for learner in path]

    @abstractmethod
    def cost(self, rows: int, features: int) -> float:
        """Estimate the seconds that one fit takes. The estimate only orders the work."""

    def copy_bytes(self, *, sparse: bool) -> float:
        """Give the bytes that a fit's own dense copies take for each cell of a large book."""
        return 12

    def check(self, *, weighted: bool) -> None:
        """Raise `ValueError` for what the fields alone cannot show, before any work starts."""

    def code(self) -> dict[str, str]:
        """Identify the user's code, for `Model.code`. Our own learners rely on `version`."""
        return {}

    def settings(self) -> dict[str, Any]:
        """Give the settings as a spec's model entry, with every default filled in."""
        return {"learner": self.name, **self.model_dump(mode="json")}

    def key_settings(self) -> dict[str, Any]:
        """Give the settings for a unit's key.

        A setting added after the first release is left out while it has its default. So that
        default must reproduce the earlier results, and never change.
        """
        in_key = settings_for_key(self, FIRST_RELEASED.get(self.name, "").split())
        left_out = type(self).model_fields.keys() - in_key.keys()
        return {name: value for name, value in self.settings().items() if name not in left_out}

    @classmethod
    def entry_from_key(cls, settings: Mapping[str, Any]) -> dict[str, Any]:
        """Undo `key_settings`. Only a learner whose default has changed needs to add anything."""
        return dict(settings)


class OnDevice(Section):
    """This learner can use a GPU. The engine settles `auto` before any unit sees it.

    Our own GPU kernels take many fits in one call, through `creditsim_tasks.gpu.fitting`. So `fit`
    itself uses a GPU only where a library does the fitting.
    """

    device: DeviceChoice = "cpu"

    @property
    def has_gpu_kernel(self) -> bool:
        return True

    def lacking_on_gpu(self) -> list[str]:
        """List the settings whose values here the GPU's kernel does not offer."""
        return []

    def gpu_problem(self) -> str | None:
        """Say why its library cannot use this machine's GPU, or give `None` if it can."""
        return None


def uses_gpu_kernel(learner: Learner) -> bool:
    return isinstance(learner, OnDevice) and learner.has_gpu_kernel and learner.device == "cuda"


class WithBackends(OnDevice):
    """Either a library or our own faster kernel can fit this learner. Their PDs differ a little."""

    backend: Literal["library", "kernel"] = "library"

    @property
    def has_gpu_kernel(self) -> bool:
        return self.backend == "kernel"

    @property
    def library_device(self) -> Device:
        """Give the device that the library is to use. An emulated GPU is the processor."""
        return "cuda" if self.device == "cuda" and not emulated_gpus() else "cpu"

    def lacking_in_kernel(self) -> list[str]:
        """List the settings whose values here the kernel does not offer."""
        return []

    @model_validator(mode="after")
    def _the_backend_has_it(self) -> Self:
        if self.backend == "kernel" and (lacking := self.lacking_in_kernel()):
            name = lacking[0]
            raise ValueError(
                f"backend: kernel does not offer {name}: {str(getattr(self, name)).lower()}. "
                f"Leave out {name}, or set backend: library"
            )
        return self


class PathLearner(Learner):
    """This learner does a single fit as a path of one."""

    def fit(self, train: TrainingSet, seed: int) -> FittedModel:
        return self.fit_path([self], train, seed)[0]

    @classmethod
    @abstractmethod
    def fit_path(cls, path: Sequence[Self], train: TrainingSet, seed: int) -> list[FittedModel]: ...


@contextmanager
def library_gpu_errors() -> Iterator[None]:
    """Raise a library's errors on a GPU as those that the pool acts on.

    On a `MemoryError` it gives the node fewer workers, and on a `GpuError` it starts a new one.
    """
    try:
        yield
    except (RuntimeError, ValueError) as error:  # PyTorch's and XGBoost's.
        if re.search("out of memory|cudaErrorMemoryAllocation|bad_alloc", str(error)):
            raise MemoryError(str(error).splitlines()[0]) from error
        if re.search("CUDA error|cudaError", str(error)):
            raise GpuError(str(error).splitlines()[0]) from error
        raise


def small_seed(seed: int) -> int:
    """Shrink a seed for the libraries that take only 32 bits."""
    return seed % (2**31 - 1)


def checked_pds(model: FittedModel, values: Features) -> Floats:
    """Give the PDs of any number of loans, or raise `ValueError` if they are no probabilities."""
    return checked_path([model], values)[0]


def checked_path(path: Sequence[FittedModel], values: Features) -> list[Floats]:
    blocks = [path[0].predict_path(path, block) for block in blocks_of(values)]
    pds = [np.concatenate(parts) for parts in zip(*blocks, strict=True)]
    check_pds(pds, len(values))
    return pds


def check_pds(pds: Sequence[Floats], loans: int) -> None:
    if not all(pd.shape == (loans,) and ((pd >= 0) & (pd <= 1)).all() for pd in pds):
        raise ValueError("the model did not give one PD between 0 and 1 for each loan")
