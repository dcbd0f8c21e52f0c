"""Synthetic books with a known truth, and the specs that `error_rates.py` runs on them.

Each book has two blocks of features that bear on default alike. A model on the first block and the
same model on the second are therefore equal, and one that sees some of both is better.
"""

from dataclasses import dataclass, field, replace
from functools import cache
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd
import pyarrow as pa
from sklearn.isotonic import IsotonicRegression

from awkward_books import COLUMNS, awkward_book
from creditsim.task import named_seed
from creditsim_tasks.arrays import Flags, Floats, Weights, logistic
from creditsim_tasks.irb import TEN_GRADES, capital_requirement
from creditsim_tasks.learners import LEARNERS, TrainingSet
from creditsim_tasks.pd_models.blocks.capital.savings import COMMON_SCALE

Spec = dict[str, Any]

REPLICATES = 10
_FOLDS: Spec = {"resampling": "folds"}
_TRAINING_SHARE = 0.7
_POPULATION = 50_000


class OnColumns:
    """One of the product's learners, shown only the columns from `start` up to `stop`."""

    def __init__(self, kind: str, settings: Spec, start: int, stop: int, random_state: int = 0):
        self._learner = LEARNERS[kind](**settings)
        self._columns = slice(start, stop)
        self._seed = random_state

    def fit(self, values: Floats, defaults: Flags, sample_weight: Weights = None) -> Self:
        shown = np.asfortranarray(values[:, self._columns], dtype=np.float32)
        train = TrainingSet(shown, defaults.astype(bool), sample_weight)
        self._model = self._learner.fit(train, self._seed)
        return self

    def predict_proba(self, values: Floats) -> Floats:
        pds = self._model.predict(np.asfortranarray(values[:, self._columns], dtype=np.float32))
        return np.column_stack([1 - pds, pds])


@dataclass(frozen=True)
class Book:
    block: int = 5
    """The number of features in each block."""
    slope: float = 0.35
    intercept: float = -2.3
    loans: int = 2_000
    loans_per_borrower: int = 1
    is_dated: bool = False
    sampling: int = field(default=1, repr=False)
    """About one in this many good loans is kept, and a column of weights says so."""

    def draw(self, seed: int) -> tuple[dict[str, Any], Floats]:
        """The columns of a loan file, and each loan's true PD."""
        rng = np.random.default_rng(named_seed("error rates", repr(self), seed))
        values = rng.standard_normal((self.loans, 2 * self.block))
        borrower = np.arange(self.loans) // self.loans_per_borrower
        hidden = np.zeros(self.loans)
        columns: dict[str, Any] = {}
        if self.loans_per_borrower > 1:
            # A borrower's loans are much alike, and share a risk that no feature shows.
            values = 0.9 * values[borrower] + np.sqrt(1 - 0.9**2) * rng.standard_normal(
                values.shape
            )
            hidden = 1.5 * rng.standard_normal(self.loans)[borrower]
            columns["borrower"] = borrower
        if self.is_dated:
            is_early = np.arange(self.loans) < _TRAINING_SHARE * self.loans
            columns["opened"] = np.where(is_early, "2018-06-30", "2019-06-30")
        true_pd = logistic(self.intercept + self.slope * values.sum(axis=1) + hidden)
        columns |= {f"x{at}": column for at, column in enumerate(values.T)}
        columns["default"] = (rng.random(self.loans) < true_pd).astype(int)
        if self.sampling == 1:
            return columns, true_pd
        columns["weight"] = np.where(
            columns["default"], 1, self.sampling * rng.choice([0.5, 1.5], self.loans)
        )
        drawn = np.flatnonzero(rng.random(self.loans) < 1 / columns["weight"])
        kept = drawn[: self.loans // self.sampling]
        return {name: column[kept] for name, column in columns.items()}, true_pd[kept]

    def spec(self, columns: dict[str, Any], seed: int) -> Spec:
        split = {"group": "borrower"} if self.loans_per_borrower > 1 else {}
        split |= {"date": "opened", "test_from": "2019-01-01"} if self.is_dated else {}
        data = {"table": pa.table(columns), "target": "default"}
        data |= {"weight": "weight"} if self.sampling > 1 else {}
        return {"name": "book", "task": "pd_models", "seed": seed, "data": data, "split": split}


@dataclass(frozen=True)
class Panel:
    """Firms that are seen at the start of each period, and replaced when they default. The first
    three years are only trained on."""

    block: int = 5
    slope: float = 0.35
    intercept: float = -3.0
    shifting: float = 0.0
    """The standard deviation of a block's slope in a year, as a share of its mean."""
    persistence: float = 0.0
    """The correlation of the economy, and of each slope, between one year and the next."""
    has_same_years: bool = False
    """Then every data set has the same economy and slopes, and only its firms are new."""
    firms: int = 700
    years: int = 10
    is_quarterly: bool = False
    """Then the outcome is still a default within twelve months, so four snapshots share one."""

    def draw(self, seed: int) -> tuple[dict[str, Any], None]:
        rng = np.random.default_rng(named_seed("error rates", repr(self), seed))
        per_year = 4 if self.is_quarterly else 1
        steps = (self.years + 1) * per_year
        memory = 0.9 ** (1 / per_year)
        shape = (self.firms, 2 * self.block)
        values, ids = rng.standard_normal(shape), np.arange(self.firms)
        luck = self._luck_of_years(0 if self.has_same_years else seed)
        rows = []
        for step in range(steps):
            economy, *shifts = luck[step // per_year]
            slopes = self.slope * (1 + self.shifting * np.repeat(shifts, self.block))
            risk = logistic(self.intercept + 0.4 * economy + values @ slopes)
            defaults = rng.random(self.firms) < risk / per_year
            rows.append((values, ids, defaults))
            kept = np.where(defaults, 0, memory)[:, None]
            values = kept * values + np.sqrt(1 - kept**2) * rng.standard_normal(shape)
            ids = np.where(defaults, ids.max() + defaults.cumsum(), ids)
        seen = steps - per_year
        all_values, all_ids, all_defaults = map(np.array, zip(*rows, strict=True))
        within_a_year = [all_defaults[at : at + per_year].any(axis=0) for at in range(seen)]
        months = np.datetime64("2000-01") + np.arange(seen) * (12 // per_year)
        return {
            **{f"x{at}": all_values[:seen, :, at].ravel() for at in range(shape[1])},
            "firm": all_ids[:seen].ravel(),
            "snapshot": months.astype("M8[D]").repeat(self.firms),
            "default": np.ravel(within_a_year),
        }, None

    def spec(self, columns: dict[str, Any], seed: int) -> Spec:
        every = "quarter" if self.is_quarterly else "year"
        split = {"date": "snapshot", "test_from": "2003-01-01", "every": every, "group": "firm"}
        return Book().spec(columns, seed) | {"split": split}

    def _luck_of_years(self, seed: int) -> Floats:
        """Give each year a standard normal for the economy, and one for each block's slope."""
        rng = np.random.default_rng(named_seed("years", repr(self), seed))
        luck = rng.standard_normal((self.years + 1, 3))
        fresh = np.sqrt(1 - self.persistence**2)
        for year in range(1, len(luck)):
            luck[year] = self.persistence * luck[year - 1] + fresh * luck[year]
        return luck


@dataclass(frozen=True)
class Comparison:
    """Two equal models and a better one, with capital against the first."""

    book: Book | Panel
    learner: str = "logit"
    settings: Spec = field(default_factory=dict)
    levels: Spec = field(default_factory=dict)
    thresholds: tuple[float, ...] = (0.1, 0.2, 0.3)
    extra: int = 2
    """How many features of the second block the better model also sees."""

    def spec(self, seed: int) -> Spec:
        block = self.book.block
        spans = {
            "first": range(block),
            "second": range(block, 2 * block),
            "better": range(block + self.extra),
        }
        models = {
            label: {"learner": self.learner, **self.settings, "features": [f"x{at}" for at in span]}
            for label, span in spans.items()
        }
        return self.book.spec(self.book.draw(seed)[0], seed) | {
            "models": models,
            "studies": {"main": {"replicates": REPLICATES, **self.levels}},
            "thresholds": list(self.thresholds),
            "buckets": list(self.thresholds),
            "decisions": {"loss": 5, "margin": 1},
            "capital": {},
        }


@dataclass(frozen=True)
class RealFile:
    """Books that are drawn from a loan file. Its models are not equal, so a false alarm is an
    interval that misses their mean difference over all the books."""

    path: Path
    target: str
    drop: tuple[str, ...]
    loans: int = 2_000

    def spec(self, seed: int) -> Spec:
        population = _read(self.path).drop(columns=list(self.drop))
        book = population.sample(self.loans, random_state=seed)
        boosting = {"learner": "xgboost", "backend": "kernel", "max_depth": 3, "n_estimators": 50}
        return Book().spec({}, seed) | {
            "data": {"table": book, "target": self.target},
            "models": {
                "first": {"learner": "logit"},
                "second": {"learner": "scorecard"},
                "better": boosting,
            },
            "studies": {"main": {"replicates": REPLICATES, **_FOLDS}},
            "buckets": [0.1, 0.2, 0.3],
            "capital": {},
        }


@cache
def _read(path: Path) -> pd.DataFrame:
    return pd.read_csv(path)


@dataclass(frozen=True)
class FewerFeatures:
    """One logit, with half of the features and with all."""

    book: Book

    def spec(self, seed: int) -> Spec:
        study = {"replicates": REPLICATES, "features": [self.book.block, "all"]}
        return self.book.spec(self.book.draw(seed)[0], seed) | {
            "models": {"first": {"learner": "logit"}},
            "studies": {"main": study},
            "buckets": [0.1, 0.2, 0.3],
        }


@dataclass(frozen=True)
class GivenPds:
    """PDs from columns, for the supervisory tests. Each replicate is a test of its own."""

    book: Book

    def spec(self, seed: int) -> Spec:
        columns, true_pd = self.book.draw(seed)
        values = np.array([columns[f"x{at}"] for at in range(2 * self.book.block)])
        first, second = (logistic(half.sum(axis=0) / 3 - 3) for half in np.split(values, 2))
        noise = np.random.default_rng(named_seed("noise", seed)).permutation(true_pd)
        pds = {
            "first": first,
            "second": second,
            "truth": true_pd,
            "shrunk": true_pd.mean() + 0.25 * (true_pd - true_pd.mean()),
            "noise": noise,
        }
        return self.book.spec(columns | pds, seed) | {
            "models": {label: {"column": label} for label in pds},
            "studies": {"main": {"replicates": 2}},
            "thresholds": [],
            "buckets": {},
            "capital": {},
        }


@dataclass(frozen=True)
class NoiseAgainstConstant:
    """Every loan has the same risk, so the true saving of PDs that are spread at random is zero."""

    book: Book

    def spec(self, seed: int) -> Spec:
        columns, true_pd = self.book.draw(seed)
        noise = logistic(self.book.intercept + 0.4 * columns["x0"])
        pds = {"constant": true_pd, "merged": noise, "ten_grades": noise}
        return self.book.spec(columns | pds, seed) | {
            "models": {label: {"column": label} for label in pds},
            "studies": {"main": {"replicates": 10}},
            "thresholds": [],
            "buckets": {},
            "capital": {"scale": {"constant": [1], "ten_grades": list(TEN_GRADES)}},
        }


@dataclass(frozen=True)
class Validated:
    """Explanations, segments and drift. The feature `idle`, the segment `side` and the
    date have no bearing on anything."""

    book: Book
    learner: str = "logit"
    thresholds: tuple[float, ...] = (0.15,)

    def spec(self, seed: int) -> Spec:
        columns = self.book.draw(seed)[0]
        rng = np.random.default_rng(named_seed("validated", seed))
        count = len(columns["default"])
        # With three values, its curve has the same points in every data set.
        columns["x0"] = columns["x0"].round().clip(-1, 1)
        columns["idle"] = rng.standard_normal(count)
        columns["side"] = rng.choice(["large", "middle", "small"], count, p=[0.6, 0.27, 0.13])
        columns["band"] = np.where(columns["x1"] > 0.5, "high", "low")
        spec = self.book.spec(columns, seed)
        spec["data"]["drop"] = ["side", "band"]
        return spec | {
            "models": {
                "first": {"learner": self.learner, "drop": "x2"},
                "better": {"learner": self.learner},
            },
            "studies": {"main": {"replicates": 20}},
            "thresholds": list(self.thresholds),
            "buckets": {},
            "explain": {},
            "segments": ["side", "band"],
            "stability": {},
        }


@dataclass(frozen=True)
class WalkInSegments:
    """A firm keeps its segment, `side`, which has no bearing on anything."""

    book: Panel

    def spec(self, seed: int) -> Spec:
        columns = self.book.draw(seed)[0]
        rng = np.random.default_rng(named_seed("sides", seed))
        levels = rng.choice(
            ["large", "middle", "small"], columns["firm"].max() + 1, p=[0.6, 0.27, 0.13]
        )
        spec = self.book.spec(columns | {"side": levels[columns["firm"]]}, seed)
        spec["data"]["drop"] = ["side"]
        return spec | {
            "models": {"logit": {}},
            "studies": {"main": {"replicates": REPLICATES}},
            "thresholds": [0.1],
            "buckets": {},
            "segments": ["side"],
        }


@dataclass(frozen=True)
class InMoney:
    """Losses on lumpy exposures, under a logit and under a tree."""

    book: Book

    def spec(self, seed: int) -> Spec:
        columns = self.book.draw(seed)[0]
        rng = np.random.default_rng(named_seed("exposures", seed))
        spec = self.book.spec(columns | {"balance": rng.lognormal(10, 1, self.book.loans)}, seed)
        spec["data"]["drop"] = ["balance"]
        return spec | {
            "models": {"logit": {}, "cart": {}},
            "studies": {"main": {"replicates": 10}},
            "thresholds": [],
            "buckets": {},
            "losses": {"exposure": "balance", "alpha": [0.99]},
        }


@dataclass(frozen=True)
class JointDefaults:
    """Portfolios of a quarter of the book, under a logit and under a tree."""

    book: Book

    def spec(self, seed: int) -> Spec:
        spec = self.book.spec(self.book.draw(seed)[0], seed)
        del spec["split"]
        return spec | {
            "task": "joint_defaults",
            "models": {"logit": {}, "cart": {}},
            "studies": {"main": {"replicates": 10, "obligors": self.book.loans // 4}},
            "alpha": [0.99],
        }


@dataclass(frozen=True)
class Awkward:
    """The scorecard against boosting, on a book of `awkward_books.py`."""

    kind: str

    def spec(self, seed: int) -> Spec:
        rng = np.random.default_rng(named_seed("awkward", self.kind, seed))
        return Book().spec(awkward_book(self.kind, rng)[0], seed) | {
            "models": {"scorecard": {}, "boosting": {"learner": "xgboost", "backend": "kernel"}},
            "studies": {"main": {"replicates": 10}},
            "thresholds": [],
            "buckets": {},
        }


@dataclass(frozen=True)
class Saving:
    """The saving of a better logit and of an overfitted model, beside what they truly save."""

    book: Book

    def models(self) -> dict[str, Spec]:
        block = self.book.block
        deep = {"backend": "kernel", "n_estimators": 50, "max_depth": 5, "learning_rate": 0.3}
        return {
            "first": {"kind": "logit", "settings": {}, "start": 0, "stop": block},
            "better": {"kind": "logit", "settings": {}, "start": 0, "stop": 2 * block},
            "overfitted": {"kind": "xgboost", "settings": deep, "start": 0, "stop": block},
        }

    def spec(self, seed: int) -> Spec:
        estimator = {"estimator": f"{__name__}.OnColumns"}
        return self.book.spec(self.book.draw(seed)[0], seed) | {
            "models": {label: estimator | one for label, one in self.models().items()},
            "studies": {"main": {"replicates": 10}},
            "thresholds": [],
            "buckets": {},
            "capital": {},
        }

    def true_savings(self, seed: int) -> dict[str, float]:
        """Of fits on as many loans as a replicate has, by the true PDs of a large new book."""
        own = self.book.draw(seed)[0]
        new, true_pd = replace(self.book, loans=_POPULATION).draw(seed)
        names = [name for name in own if name.startswith("x")]
        values, new_values = (np.column_stack([one[name] for name in names]) for one in (own, new))
        trained = slice(int(0.8 * self.book.loans))
        k = {}
        for label, settings in self.models().items():
            model = OnColumns(**settings).fit(values[trained], own["default"][trained])
            grade = np.searchsorted(COMMON_SCALE, model.predict_proba(new_values)[:, 1])
            k[label] = capital_requirement(
                IsotonicRegression().fit_transform(grade, true_pd), 0.45
            ).mean()
        return {label: 1 - own_k / k["first"] for label, own_k in k.items()}


Design = (
    Awkward
    | Comparison
    | FewerFeatures
    | GivenPds
    | InMoney
    | JointDefaults
    | NoiseAgainstConstant
    | RealFile
    | Saving
    | Validated
    | WalkInSegments
)

_WEAK: Spec = {"block": 35, "slope": 0.08}
_RARE: Spec = {"block": 10, "slope": 0.15, "intercept": -4.1}
_LARGE: Spec = {"block": 2, "slope": 0.6, "intercept": -3.7, "loans": 20_000}
_SAMPLED: Spec = {"slope": 0.3, "intercept": -3.9, "loans": 16_000, "sampling": 8}
_BOOSTING: Spec = {"backend": "kernel", "n_estimators": 20, "max_depth": 3, "learning_rate": 0.2}
_FLAT: Spec = {"block": 1, "slope": 0.0, "intercept": -3.2}
_LOW = (0.05, 0.1)
_PERSISTENT: Spec = {"shifting": 0.4, "persistence": 0.5}


def _walk(panel: Panel, thresholds: tuple[float, ...] = _LOW) -> Comparison:
    return Comparison(panel, thresholds=thresholds, extra=panel.block)


DESIGNS: dict[str, Design] = {
    "strong": Comparison(Book()),
    "strong_folds": Comparison(Book(), levels=_FOLDS),
    "trees": Comparison(Book(), "cart"),
    "forests": Comparison(Book(), "random_forest", {"n_estimators": 20}),
    "boosting": Comparison(Book(), "xgboost", _BOOSTING, _FOLDS),
    "tuned": Comparison(Book(10, 0.2), "lasso", {"tune": {"C": [0.01, 0.1, 1]}}, _FOLDS, extra=10),
    "calibrated": Comparison(Book(), "xgboost", _BOOSTING | {"calibrate": "isotonic"}),
    "balanced": Comparison(Book(), levels=_FOLDS | {"balance": "weights"}, thresholds=(0.3, 0.5)),
    "smote": Comparison(Book(), levels={"balance": "smote"}, thresholds=(0.2, 0.3, 0.5)),
    "weak": Comparison(Book(**_WEAK), levels={"rows": [500, "all"]}, extra=35),
    "rare": Comparison(Book(**_RARE), thresholds=(0.02, 0.05, 0.1), extra=10),
    "noise": Comparison(Book(10, 0.0, -2.2), levels=_FOLDS, thresholds=(0.08, 0.1, 0.15)),
    "groups": Comparison(Book(intercept=-3.0, loans_per_borrower=4), levels=_FOLDS, extra=5),
    "out_of_time": Comparison(
        Book(10, 0.15, is_dated=True), levels={"rows": [1_000, "all"], "replicates": 30}, extra=10
    ),
    "weighted": Comparison(Book(**_SAMPLED), thresholds=(0.02, 0.05, 0.1)),
    "walk_strong": _walk(Panel()),
    "walk_weak": _walk(Panel(20, 0.06)),
    "walk_shifting": _walk(Panel(shifting=0.4)),
    "walk_persistent": _walk(Panel(**_PERSISTENT)),
    "walk_rare": _walk(Panel(slope=0.25, intercept=-5.0, **_PERSISTENT), (0.01, 0.02)),
    "walk_quarterly": _walk(Panel(firms=400, years=8, is_quarterly=True, **_PERSISTENT)),
    "walk_same_years": _walk(Panel(has_same_years=True, **_PERSISTENT)),
    "features": FewerFeatures(Book()),
    "tests_partitions": GivenPds(Book(**_LARGE)),
    "tests_groups": GivenPds(Book(**_LARGE, loans_per_borrower=4)),
    "tests_out_of_time": GivenPds(Book(**_LARGE, is_dated=True)),
    "tests_small": GivenPds(Book()),
    "tests_rare": GivenPds(Book(**_RARE)),
    "tests_weighted": GivenPds(Book(**_SAMPLED)),
    "validated": Validated(Book(2, 0.5)),
    "validated_trees": Validated(Book(2, 0.5), "cart"),
    "validated_rare": Validated(Book(2, 0.2, -4.0, 3_000), thresholds=(0.02,)),
    "validated_weighted": Validated(Book(2, 0.5, -3.9, 16_000, sampling=8), thresholds=(0.04,)),
    "validated_out_of_time": Validated(Book(2, 0.5, is_dated=True)),
    "walk_segments": WalkInSegments(Panel(**_PERSISTENT)),
    "losses": InMoney(Book(2, 0.5)),
    "losses_rare": InMoney(Book(2, 0.2, -4.0)),
    "joint_defaults": JointDefaults(Book(2, 0.5)),
    "chance_small": NoiseAgainstConstant(Book(**_FLAT)),
    "chance_large": NoiseAgainstConstant(Book(**_FLAT, loans=20_000)),
    "saving_2%_small": Saving(Book(3, 0.5, -4.6)),
    "saving_2%": Saving(Book(3, 0.5, -4.6, 10_000)),
    "saving_20%_small": Saving(Book(3, 0.7, -2.05)),
    "saving_20%": Saving(Book(3, 0.7, -2.05, 5_000)),
    **{kind: Awkward(kind) for kind in COLUMNS},
}
