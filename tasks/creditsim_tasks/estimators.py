"""Our learners as scikit-learn classifiers, for any pipeline.

They take arrays and DataFrames with gaps, text and dates, and need no scaling or encoding before
them. Their parameters are the learners' settings in a spec, with the same defaults. Those that name
features take a DataFrame's names, or `x0`, `x1` and so on. `pos_label` is the label that means
default; without it, that is the second in sorted order. Each fit uses one thread.
"""

from __future__ import annotations

import warnings
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Self, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.utils import check_array, check_consistent_length, check_random_state
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, column_or_1d, validate_data
from threadpoolctl import threadpool_limits

from creditsim import SettingError
from creditsim_tasks.arrays import Floats
from creditsim_tasks.checks import amounts
from creditsim_tasks.data.changes import Change, Usual, change_notes
from creditsim_tasks.data.frames import FrameReader
from creditsim_tasks.fitting.encoding import Encoding
from creditsim_tasks.fitting.model import PdModel
from creditsim_tasks.learners.base import checked_pds
from creditsim_tasks.learners.linear.logit import LinearModel
from creditsim_tasks.learners.training import TooFewDefaults, TrainingSet
from creditsim_tasks.matrices import Features, column_of

__all__ = [
    "BoostingClassifier",
    "ForestClassifier",
    "LogitClassifier",
    "NetworkClassifier",
    "ScorecardClassifier",
]


class _Classifier(ClassifierMixin, BaseEstimator):  # type: ignore[misc]
    """A classifier reads and encodes loans as a run does, and fits the learner in `_entry`.

    A subclass is a dataclass, whose fields are its parameters and that learner's settings.
    """

    pos_label: Any
    _entry: ClassVar[Mapping[str, str]]
    """A spec's model entry would hold this beside the parameters."""
    # Classifiers that earlier releases pickled have none of these.
    _default_class = 1
    _usual: Sequence[Usual] = ()
    _columns: Sequence[Hashable] = ()

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = False
        tags.input_tags.allow_nan = True
        tags.input_tags.string = True
        return tags

    def fit(self, X: Any, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """Fit on the loans `X` with the outcomes `y`. A loan stands for as many as its weight."""
        frame = self._frame(X, reset=True)
        if y is None:
            raise ValueError("fit requires y to be passed, but the target y is None")
        if np.any(pd.isna(y)):
            raise ValueError("Input y contains NaN or another gap, but every loan needs an outcome")
        outcomes = column_or_1d(check_array(y, ensure_2d=False, dtype=None), warn=True)
        check_classification_targets(outcomes)
        weights = (
            None if sample_weight is None else column_or_1d(amounts("sample_weight", sample_weight))
        )
        check_consistent_length(frame, outcomes, weights)
        if weights is not None:
            if not weights.any():
                raise ValueError("every sample weight is zero")
            has_weight = weights > 0
            frame, outcomes, weights = frame[has_weight], outcomes[has_weight], weights[has_weight]
        self.classes_ = np.unique(outcomes)
        if len(self.classes_) != 2:
            count = f"{len(self.classes_)} class{'es' * (len(self.classes_) > 1)}"
            raise ValueError(f"Only binary classification is supported. y has {count}.")
        self._default_class = self._class_of_default()
        self._reader = FrameReader(frame)
        loans = self._reader.loans(frame, outcomes == self.classes_[self._default_class])
        settings = self._settings()
        try:
            learner = PdModel.parse("", {**self._entry, **settings}).bound_to(loans, "").learner
        except SettingError as error:
            raise ValueError(f"{'.'.join(map(str, error.path[2:]))}: {error.problem}") from None
        self._encoding = Encoding(loans.values, loans.is_text)
        origins = self._encoding.origins(np.arange(len(loans.features)))
        values = self._encoding.apply(loans.values)
        train = TrainingSet(values, loans.defaults, weights, encoded_from=origins)
        seed = check_random_state(getattr(self, "random_state", 0)).randint(2**31 - 1)
        try:
            with threadpool_limits(1):
                self.model_ = learner.fit(train, int(seed))
        except TooFewDefaults as reason:
            raise ValueError(str(reason)) from None
        self._usual = [
            Usual.of(position, name, column, weights, is_text=is_text)
            for position, (name, column, is_text) in enumerate(loans.each_feature())
        ]
        self._describe(train)
        return self

    def predict_proba(self, X: Any) -> Floats:
        """Give a column for each of `classes_`. That of `pos_label` holds the PDs.

        It warns of unseen levels, and of new gaps or far values that move the PDs.
        """
        check_is_fitted(self, "model_")
        values, unseen = self._reader.read(self._frame(X, reset=False))
        pds = self._pds(values)
        changes: list[Change] = []
        for usual in self._usual:
            column = column_of(values, usual.position)
            changes += usual.changes(column, unseen.get(usual.feature, ()))
        for note in change_notes(changes, len(self._usual), values, self._pds):
            warnings.warn(note.removeprefix("Warning: "), stacklevel=2)
        return np.column_stack([1 - pds, pds] if self._default_class else [pds, 1 - pds])

    def predict(self, X: Any) -> Any:
        """Give the likelier class, which for most loans is no default."""
        likelier = self.predict_proba(X).argmax(axis=1)
        return self.classes_[likelier]

    def _pds(self, values: Features) -> Floats:
        return checked_pds(self.model_, self._encoding.apply(values))

    def _class_of_default(self) -> int:
        labels = self.classes_.tolist()
        if self.pos_label is None:
            if labels not in ([0, 1], [-1, 1]):
                warnings.warn(
                    f"{labels[1]!r} is taken to mean default, and {labels[0]!r} a good loan. Say "
                    "which label means default with pos_label.",
                    stacklevel=3,
                )
            return 1
        if self.pos_label not in labels:
            raise ValueError(f"pos_label: should be one of {labels}; got {self.pos_label!r}")
        return int(labels.index(self.pos_label))

    def _frame(self, X: Any, *, reset: bool) -> Any:
        if hasattr(X, "columns") and not isinstance(X, pd.DataFrame):
            X = X.to_pandas()
        if not isinstance(X, pd.DataFrame) or X.empty:
            cells = np.array(X, object) if isinstance(X, list) else X
            X = check_array(cells, dtype=None, ensure_all_finite=False)
        validate_data(self, X, reset=reset, skip_check_array=True)
        # scikit-learn checks the order of the columns only if their names are text.
        columns = X.columns.tolist() if isinstance(X, pd.DataFrame) else []
        if reset:
            self._columns = columns
        elif columns != self._columns and columns and set(columns) == set(self._columns):
            raise ValueError("the columns must be in the same order as they were in fit")
        frame = X if isinstance(X, pd.DataFrame) else pd.DataFrame(X, copy=False)
        if not reset:
            # SHAP sets `feature_names_in_` to None on its copy of the model.
            return frame.set_axis(list(self._reader.kinds), axis=1)
        names = getattr(self, "feature_names_in_", [f"x{at}" for at in range(frame.shape[1])])
        return frame.set_axis(names, axis=1)

    def _settings(self) -> dict[str, Any]:
        """Give the parameters as a spec's settings: no NumPy numbers, and no mapping of `None`."""
        return {
            name: value.item() if isinstance(value, np.generic) else value
            for name, value in self.get_params().items()
            if name not in ("random_state", "pos_label")
            and (value is not None or name not in ("monotone", "special", "bins"))
        }

    def _describe(self, train: TrainingSet) -> None:
        """Set any further fitted attributes."""


@dataclass(eq=False, repr=False, kw_only=True)
class ScorecardClassifier(_Classifier):
    """Fit a card of bins and points. It chooses features by the evidence, or by `min_iv` if given.

    Attributes
    ----------
    points_ : pandas.DataFrame
        A row for each bin, as in a run's view `scorecard`. A loan's points add up: 600 means 50
        good loans for each default, and 20 more double those odds.

    Examples
    --------
    >>> import pandas as pd
    >>> from creditsim_tasks.estimators import ScorecardClassifier
    >>> loans = pd.DataFrame({"home": ["owns", "rents"] * 200})
    >>> card = ScorecardClassifier().fit(loans, [0, 1, 0, 0, 0, 1, 1, 1] * 50)
    >>> card.points_[["loans", "defaults"]].head(2).values.tolist()
    [[200, 50], [200, 150]]
    """

    min_bin_share: float = 0.05
    max_prebins: int = 40
    min_iv: float | None = None
    C: float = 1.0
    small_bins: bool = True
    special: Mapping[str, Sequence[float]] | None = None
    bins: Mapping[str, Sequence[float]] | None = None
    monotone: Mapping[str, str] | None = None
    pos_label: Any = None

    _entry: ClassVar = {"learner": "scorecard"}

    def _describe(self, train: TrainingSet) -> None:
        from creditsim_tasks.pd_models.blocks.scorecard.points import card_details, card_rows
        from creditsim_tasks.pd_models.stored.names import Names

        levels = {
            (position, code): level
            for position, name in enumerate(self._reader.kinds)
            for code, level in enumerate(self._reader.levels.get(name, ()))
        }
        rows = card_rows(card_details(self.model_, train), Names(self._reader.kinds, levels))
        columns = ["feature", "bin", "loans", "defaults", "woe", "iv", "points", "left_out"]
        self.points_ = pd.DataFrame(list(rows), columns=[*columns, "basis"])


@dataclass(eq=False, repr=False, kw_only=True)
class LogitClassifier(_Classifier):
    """Fit a logistic regression on scaled columns, with the `penalty` "l2" or "l1".

    Attributes
    ----------
    coef_, intercept_ : numpy.ndarray
        The log odds of the second class for a loan with no gap, in the features' own units, as in
        scikit-learn. They exist only if no feature is text and `scaling` is "standard".
    feature_importances_ : numpy.ndarray
        The size of each feature's slopes on the scaled columns. Unlike `coef_`, it does not depend
        on the feature's unit.

    Examples
    --------
    >>> from creditsim_tasks.estimators import LogitClassifier
    >>> LogitClassifier().fit([[1], [2], [8], [9]], [0, 0, 1, 1]).predict([[0], [10]])
    array([0, 1])
    """

    C: float = 1.0
    penalty: str = "l2"
    max_iter: int = 100
    tol: float = 1e-9
    scaling: str = "standard"
    pos_label: Any = None

    _entry: ClassVar = {"solver": "fast"}

    def _settings(self) -> dict[str, Any]:
        settings = super()._settings()
        if (penalty := settings.pop("penalty")) not in ("l1", "l2"):
            raise ValueError(f"penalty: should be 'l1' or 'l2'; got {penalty!r}")
        return settings | {"learner": "lasso" if penalty == "l1" else "logit"}

    def _describe(self, train: TrainingSet) -> None:
        model = cast("LinearModel", self.model_)
        squares = np.bincount(train.origins.feature, model.squared_slopes())
        self.feature_importances_ = np.sqrt(squares)

    @property
    def coef_(self) -> Floats:
        return self._line()[0][None]

    @property
    def intercept_(self) -> Floats:
        return np.array([self._line()[1]])

    def _line(self) -> tuple[Floats, float]:
        check_is_fitted(self, "model_")
        model = cast("LinearModel", self.model_)
        if self._reader.levels or model.scaling.normal_scores is not None:
            raise AttributeError(
                "with text or scaling='quantile', a feature has no single slope; see "
                "feature_importances_"
            )
        slopes, intercept = model.unscaled()
        return (slopes, intercept) if self._default_class else (-slopes, -intercept)


@dataclass(eq=False, repr=False, kw_only=True)
class ForestClassifier(_Classifier):
    """Fit a random forest, on at most 255 bins a column.

    Examples
    --------
    >>> from creditsim_tasks.estimators import ForestClassifier
    >>> ForestClassifier().fit([[1], [9]] * 20, [0, 1] * 20).predict([[0], [10]])
    array([0, 1])
    """

    n_estimators: int = 100
    max_depth: int | None = 12
    min_samples_leaf: int = 5
    min_samples_split: int = 2
    max_features: str | float | None = "sqrt"
    criterion: str = "gini"
    bootstrap: bool = True
    random_state: Any = None
    pos_label: Any = None

    _entry: ClassVar = {"learner": "random_forest"}


@dataclass(eq=False, repr=False, kw_only=True)
class BoostingClassifier(_Classifier):
    """Fit boosted trees, by our kernel of XGBoost's histogram algorithm.

    Examples
    --------
    >>> from creditsim_tasks.estimators import BoostingClassifier
    >>> BoostingClassifier().fit([[1], [9]] * 20, [0, 1] * 20).predict([[0], [10]])
    array([0, 1])
    """

    n_estimators: int = 200
    max_depth: int = 5
    learning_rate: float = 0.05
    min_child_weight: float = 1.0
    max_delta_step: float = 0.0
    gamma: float = 0.0
    reg_alpha: float = 0.0
    reg_lambda: float = 1.0
    subsample: float = 1.0
    colsample_bytree: float = 1.0
    colsample_bylevel: float = 1.0
    colsample_bynode: float = 1.0
    scale_pos_weight: float = 1.0
    max_bin: int = 256
    sparse: bool = True
    monotone: Mapping[str, str] | None = None
    random_state: Any = None
    pos_label: Any = None

    _entry: ClassVar = {"learner": "xgboost", "backend": "kernel"}


@dataclass(eq=False, repr=False, kw_only=True)
class NetworkClassifier(_Classifier):
    """Fit a neural network, by our kernel. It needs no PyTorch.

    Examples
    --------
    >>> from creditsim_tasks.estimators import NetworkClassifier
    >>> network = NetworkClassifier(random_state=0).fit([[1], [9]] * 200, [0, 1] * 200)
    >>> network.predict([[0], [10]])
    array([0, 1])
    """

    hidden_layer_sizes: Sequence[int] = (300, 200, 100)
    activation: str = "relu"
    solver: str = "adam"
    learning_rate_init: float = 1e-3
    alpha: float = 1e-4
    batch_size: int = 256
    epochs: int = 100
    early_stopping: bool = True
    validation_fraction: float = 0.1
    n_iter_no_change: int = 3
    random_state: Any = None
    precision: str = "float32"
    scaling: str = "standard"
    pos_label: Any = None

    _entry: ClassVar = {"learner": "deep_net", "backend": "kernel"}
