"""The learner that fits a user's own scikit-learn-style classifier.

A spec names the class by its import path or its file, or in Python gives a class or an instance.
Each fit builds a new classifier, and fills in seeds and thread counts so that the unit repeats.
"""

import inspect
import pkgutil
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass
from functools import partial
from typing import Annotated, Any

import numpy as np
from pydantic import Field, JsonValue, WrapValidator

from creditsim.spec import unknown
from creditsim.task import code_used_by, object_digest
from creditsim_tasks.arrays import Floats, Matrix
from creditsim_tasks.learners.base import FittedModel, Learner, small_seed
from creditsim_tasks.learners.columns.scaling import scaler
from creditsim_tasks.learners.external.files import FromFile
from creditsim_tasks.learners.training import Heading, TrainingSet
from creditsim_tasks.matrices import Features, columns_of

_MISSING_TEXT = "(missing)"


class Carried(str):
    """This string names an estimator given as an object, with a digest of its code and state.

    The string is all that keys and run folders get. The object itself goes along to the workers,
    and is never stored.
    """

    pickled: bytes

    @classmethod
    def of(cls, estimator: Any) -> "Carried":
        import cloudpickle
        from sklearn.base import clone

        kind = _class_of(estimator)
        try:
            # The copy is unfitted, so that nothing learnt from the test loans comes along.
            fresh = estimator if estimator is kind else clone(estimator, safe=False)
            carried = cls(f"{kind.__module__}.{kind.__qualname__}#{object_digest(fresh)}")
            carried.pickled = cloudpickle.dumps(fresh)
        except Exception as error:
            raise ValueError(f"cannot copy {kind.__qualname__} for the workers: {error}") from None
        return carried

    def unpacked(self) -> Any:
        """Give a new copy of the estimator."""
        import cloudpickle

        return cloudpickle.loads(self.pickled)


@dataclass(frozen=True)
class FittedEstimator(FittedModel):
    classifier: Any
    inputs: Callable[[Features], Any]
    seed: int
    importable: Callable[[], AbstractContextManager[None]]

    def predict(self, values: Matrix) -> Floats:
        with self.importable(), _contained(self.seed):
            probabilities = self.classifier.predict_proba(self.inputs(values))
        default = list(getattr(self.classifier, "classes_", (0, 1))).index(1)
        return np.asarray(probabilities, dtype=np.float64)[:, default]


def _keeping_objects(given: Any, as_text: Any) -> Any:
    if isinstance(given, Carried | FromFile):
        return given
    return Carried.of(given) if hasattr(given, "fit") else as_text(given)


class Estimator(Learner):
    """This learner fits the user's classifier, with a seed for each step and one job.

    The classifier gets complete, standardised columns, or a DataFrame if `takes_frame` is set.
    """

    name = "estimator"

    estimator: Annotated[str, WrapValidator(_keeping_objects)]
    arguments: dict[str, JsonValue] = Field(default_factory=dict)
    takes_frame: bool = False

    def fit(self, train: TrainingSet, seed: int) -> FittedModel:
        with self._importable():
            classifier = self._build(seed)
        inputs: Callable[[Features], Any]
        if self.takes_frame:
            headings = train.origins.headings
            # CatBoost must be told which columns are text, and refuses a missing one.
            is_catboost = "cat_features" in self.argument_names()
            if is_catboost and classifier.get_params().get("cat_features") is None:
                text = [name for name, levels in headings if levels is not None]
                classifier.set_params(cat_features=text)
            inputs = partial(_as_frame, headings=headings, names_missing_text=is_catboost)
        else:
            inputs = partial(train.derived(scaler).dense, dtype=np.float64)
        weights = {} if train.weights is None else {_weight_key(classifier): train.weights.copy()}
        with self._importable(), _contained(seed):
            classifier.fit(inputs(train.values), train.defaults.astype(np.int64), **weights)
        return FittedEstimator(classifier, inputs, seed, self._importable)

    def cost(self, rows: int, features: int) -> float:
        return 5e-7 * rows * features

    def check(self, *, weighted: bool) -> None:
        source = self._source()
        accepted = inspect.signature(_class_of(source)).parameters
        if inspect.isclass(source) and not _takes_any_keyword(source):
            for name in self.arguments:
                if name not in accepted:
                    raise ValueError(unknown("setting", name, accepted))
        try:
            with self._importable():
                classifier = self._build(seed=0)
        except Exception as error:
            raise ValueError(f"cannot create {self.estimator}: {error}") from None
        if not hasattr(classifier, "predict_proba"):
            raise ValueError(f"{self.estimator} has no predict_proba, so it gives no PDs")
        if weighted and not _weight_key(classifier):
            raise ValueError(
                f"{self.estimator} takes no sample_weight, which data.weight and "
                "balance: weights need. A pipeline that resamples its rows cannot pass them on"
            )

    def code(self) -> dict[str, str]:
        if isinstance(self.estimator, FromFile):
            return self.estimator.definition.code
        return code_used_by(self._source())

    def argument_names(self) -> set[str]:
        return set(inspect.signature(_class_of(self._source())).parameters)

    def settings(self) -> dict[str, Any]:
        frame = {"input": "frame"} if self.takes_frame else {}
        return {"estimator": self.estimator, **self.arguments, **frame}

    def _importable(self) -> AbstractContextManager[None]:
        if isinstance(self.estimator, FromFile):
            return self.estimator.definition.importable()
        return nullcontext()

    def _source(self) -> Any:
        """Give the classifier's class, or a new copy of the instance that the user gave."""
        if isinstance(self.estimator, Carried):
            return self.estimator.unpacked()
        if "#" in self.estimator:
            raise ValueError(f"{self.estimator} was an object in Python; run it from there again")
        try:
            kind = (
                self.estimator.definition.value
                if isinstance(self.estimator, FromFile)
                else pkgutil.resolve_name(self.estimator)
            )
        except Exception as error:
            raise ValueError(f"cannot import {self.estimator}: {error}") from None
        if not (inspect.isclass(kind) and hasattr(kind, "fit")):
            raise ValueError(f"{self.estimator} is not a class with a fit method")
        return kind

    def _build(self, seed: int) -> Any:
        """Make an unfitted classifier, with our settings where the user has left them unset."""
        source = self._source()
        kind = _class_of(source)
        given = kind(**self.arguments) if source is kind else source
        if source is not kind and self.arguments:
            given.set_params(**self.arguments)
        current = _params_of(given)
        accepted = {*inspect.signature(kind).parameters, *current}
        supplied = {
            "random_state": small_seed(seed),
            "thread_count": 1,
            "allow_writing_files": False,
        }
        if not _has_one_job_by_default(given):
            supplied["n_jobs"] = 1
        ours = {name: value for name, value in supplied.items() if name in accepted}
        if "random_seed" in {*self.arguments, *current}:  # CatBoost's other name for it.
            ours.pop("random_state", None)
        if source is kind:
            # A random_state of null would make the unit differ from run to run.
            theirs = {k: v for k, v in self.arguments.items() if v is not None or k not in ours}
            built = kind(**{**ours, **theirs})
        else:
            built = given
            unset = [name for name in ours if current.get(name, getattr(built, name, None)) is None]
            _fill_in(built, {name: ours[name] for name in unset})
        _seed_inner_steps(built, small_seed(seed))
        _give_each_step_one_job(built)
        return built


def _as_frame(values: Features, headings: Sequence[Heading], *, names_missing_text: bool) -> Any:
    """Give the loans as a DataFrame, with the book's column names, and text as categories."""
    import pandas as pd

    columns: dict[str, Any] = {}
    for (name, levels), column in zip(headings, columns_of(values), strict=True):
        if levels is None:
            columns[name] = column.astype(np.float64)
            continue
        # A level that only a file to score has counts as missing.
        codes = np.nan_to_num(column, nan=-1).astype(np.int64).clip(min=-1)
        columns[name] = pd.Categorical.from_codes(codes, levels)
        if names_missing_text:
            complete = list(dict.fromkeys([*levels, _MISSING_TEXT]))
            columns[name] = columns[name].set_categories(complete).fillna(_MISSING_TEXT)
    return pd.DataFrame(columns)


def _class_of(source: Any) -> Any:
    return source if inspect.isclass(source) else type(source)


def _params_of(classifier: Any) -> dict[str, Any]:
    return classifier.get_params() if hasattr(classifier, "get_params") else {}


def _takes_any_keyword(function: Any) -> bool:
    parameters = inspect.signature(function).parameters.values()
    return any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters)


def _has_one_job_by_default(classifier: Any) -> bool:
    """Say whether this is a scikit-learn class whose `n_jobs` is unset, which means one job.

    Some of them warn when `n_jobs` is given at all.
    """
    bases = (one for one in type(classifier).__mro__ if one.__module__.startswith("sklearn."))
    is_theirs = any("n_jobs" in inspect.signature(base).parameters for base in bases)
    return is_theirs and getattr(classifier, "n_jobs", None) is None


def _fill_in(classifier: Any, settings: dict[str, Any]) -> None:
    if hasattr(classifier, "set_params"):
        classifier.set_params(**settings)
    else:
        vars(classifier).update(settings)


def _seed_inner_steps(classifier: Any, seed: int) -> None:
    params = _params_of(classifier)
    unseeded = [name for name in params if name.endswith("__random_state") and params[name] is None]
    if unseeded:
        classifier.set_params(**{name: seed + step for step, name in enumerate(sorted(unseeded))})


def _give_each_step_one_job(classifier: Any) -> None:
    params = _params_of(classifier)
    jobs = [name for name in params if name.rpartition("__")[2] == "n_jobs"]
    if parallel := [name for name in jobs if params[name] not in (None, 1)]:
        _fill_in(classifier, dict.fromkeys(parallel, 1))


@contextmanager
def _contained(seed: int) -> Iterator[None]:
    """Seed NumPy's global generator and make joblib sequential, for the length of the block.

    This is for what no parameter reaches, such as a shuffled `cv` or a step that `fit` makes. With
    no seed of their own they draw from that generator, and their jobs go through joblib.
    """
    from joblib import parallel_config
    from numpy.random import get_bit_generator, set_bit_generator  # type: ignore[attr-defined]

    before = get_bit_generator()
    set_bit_generator(np.random.MT19937(seed))
    try:
        with parallel_config(backend="sequential"):
            yield
    finally:
        set_bit_generator(before)


def _weight_key(classifier: Any) -> str:
    """Name the argument of `fit` that takes the weights, or give "" if none reaches the model."""
    fit = type(classifier).fit
    module = getattr(fit, "__module__", None)
    if module in ("sklearn.pipeline", "imblearn.pipeline"):
        *earlier, (name, last) = classifier.steps
        resamples = any(hasattr(step, "fit_resample") for _, step in earlier)
        return f"{name}__{inner}" if not resamples and (inner := _weight_key(last)) else ""
    if "sample_weight" in inspect.signature(fit).parameters:
        return "sample_weight"
    if not _takes_any_keyword(fit):
        return ""
    # A search hands its keywords on to the model that it tunes.
    is_search = str(module).startswith("sklearn.model_selection")
    return _weight_key(classifier.estimator) if is_search else "sample_weight"
