"""The records of `error_rates.py` as tables, each figure held against its limit."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple

import pandas as pd

LEVEL = 0.05
MAX_FALSE_ALARMS = 0.075
MAX_WIDTH = 1.35
MAX_WIDTH_OF_LOGITS = 1.2
MAX_WIDTH_OVER_PERIODS = 2.5
MAX_FALSE_PASSES = 0.05
MIN_COVERAGE = 0.9
MIN_POWER_AGAINST_SHRUNK = 0.9
MAX_BIAS_OF_SAVING = 0.01
MAX_FALSE_GAIN = 0.005
MIN_POWER_AGAINST_INTERACTION = 0.9

FROM_A_FILE = "file"
_SAME_YEARS = "walk_same_years"
"""Its data sets share their years, so they show the truth of those years and not the long run."""
_STEADY = ("walk_strong", "walk_weak")
_NOT_LOGITS = ("trees", "forests", "boosting", "calibrated", FROM_A_FILE)
_EQUAL = "first second"
_UNEQUAL = "better second"
_FAMILIES = {
    "AUC": "auc|gini",
    "KS": "ks",
    "AP": "average_precision",
    "Brier": "brier",
    "Log loss": "log_loss",
    "TPR": "tpr_.*",
    "FPR": "fpr_.*",
    "Precision, F1": "(precision|f1)_.*",
    "Profit": "profit_.*",
    "K": "capital_k_.*",
    "p, ρ": "p|rho",
    "The paper's VaR, ES": r"(var|es)_\d+",
    "Expected loss": "expected_loss",
    "Realised loss": "realised_loss",
    "VaR, ES": "loss_(var|es)_.*",
    "Concentration": "loss_concentration_.*",
    "Saving": "capital_saving_pooled_.*",
    "Observed saving": "capital_saving_observed_.*",
    "Claimed saving": "capital_saving_(?!observed|pooled|from).*",
    "Its two parts": "capital_saving_from.*",
}


class Figure(NamedTuple):
    column: str
    text: str
    holds: bool = True


def print_tables(records: pd.DataFrame) -> list[str]:
    """Print them in Markdown, and give the figures that are outside their limits."""
    tables: dict[str, Callable[[pd.DataFrame], Iterator[Figure]]] = {
        "Tests of a difference": tests,
        "A walk, in the long run: false alarms (width)": long_run,
        "A walk, in the tested years: false alarms (width)": tested_years,
        "Coverage (width)": coverage,
        "Supervisory tests": supervisory_tests,
        "The verdict on calibration": calibration,
        "A validator's views": validation_views,
        "Gaps between segments": gaps,
        "A saving by chance": chance,
        "The saving against its truth": saving,
        "Boosting against the scorecard": boosting,
    }
    missed = []
    for title, figures_of in tables.items():
        rows = {label: list(figures_of(cell)) for label, cell in cells(records)}
        missed += print_table(title, {label: row for label, row in rows.items() if row})
    return missed


def print_table(title: str, rows: Mapping[str, Sequence[Figure]]) -> list[str]:
    columns = list(dict.fromkeys(figure.column for row in rows.values() for figure in row))
    if rows:
        print(f"\n{title}\n\n| Design | {' | '.join(columns)} |\n{'| --- ' * (len(columns) + 1)}|")
    missed = []
    for label, figures in rows.items():
        texts = {figure.column: figure.text for figure in figures}
        print(f"| {label} | {' | '.join(texts.get(name, '') for name in columns)} |", flush=True)
        missed += [f"{label}, {one.column}: {one.text}" for one in figures if not one.holds]
    return missed


def cells(records: pd.DataFrame) -> Iterator[tuple[str, pd.DataFrame]]:
    """Each design's fullest cell, with the records that name no cell; then its smaller ones."""
    for design, own in records.groupby("design", sort=False):
        size = (own["rows"] * own["features"]).fillna(0)
        yield design, own[(size == size.max()) | (size == 0)]
        for (rows, features), cell in own[size.between(1, size.max() - 1)].groupby(
            ["rows", "features"]
        ):
            yield f"{design}, {rows:.0f} × {features:.0f}", cell


def tests(cell: pd.DataFrame) -> Iterator[Figure]:
    equal = cell[cell["model"] == _EQUAL]
    if is_real := (cell["design"] == FROM_A_FILE).all():
        equal = _against_their_mean(_of(equal, "corrected"))
    auc = _of(equal, "corrected", "auc")
    if auc.empty or (auc["design"] == _SAME_YEARS).all():
        return
    yield _false_alarms("False alarms", auc)
    design = auc["design"].iloc[0]
    limit = MAX_WIDTH if design in _NOT_LOGITS else MAX_WIDTH_OF_LOGITS
    if design.startswith("walk"):
        limit = MAX_WIDTH_OVER_PERIODS
    yield Figure("Width", f"{width(auc):.2f}", width(auc) <= limit)
    unequal = _of(cell[cell["model"] == _UNEQUAL], "corrected", "auc")
    yield Figure("Real gain", f"{unequal['value'].mean():.3f}")
    yield Figure("Power", f"{rejections(unequal):.0%}")
    others = _of(equal, "corrected", "(?!auc|gini).*").dropna(subset="p").groupby("quantity")
    yield _false_alarms("Worst other metric", max((one for _, one in others), key=rejections))
    by_overlap = _of(cell[cell["model"] == _UNEQUAL], "overlap", "auc")
    yield Figure("overlap: power", f"{rejections(by_overlap):.0%}")
    for test in () if is_real else ("overlap", "nadeau_bengio", "welch"):
        yield Figure(test, f"{rejections(_of(equal, test, 'auc')):.1%}")
    ahead = _of(cell[cell["model"] == "second"], "ahead", "rows")["value"]
    if len(ahead):
        yield Figure("stays_ahead", f"{ahead.mean():.1%}", ahead.mean() <= MAX_FALSE_ALARMS)


def long_run(cell: pd.DataFrame) -> Iterator[Figure]:
    design = cell["design"].iloc[0]
    if design != _SAME_YEARS and len(_of(cell, "tested years")):
        yield from _worst_of_each_family(_of(cell[cell["model"] == _EQUAL], "corrected"))


def tested_years(cell: pd.DataFrame) -> Iterator[Figure]:
    """Where the slopes shift, the equal models do differ in the tested years. A false alarm is
    then an interval that misses their mean difference over new firms in the same years."""
    design = cell["design"].iloc[0]
    if (claims := _of(cell, "tested years")).empty:
        return
    equal = claims[claims["model"] == "second"]
    if design == _SAME_YEARS:
        yield from _worst_of_each_family(_against_their_mean(equal))
    elif design in _STEADY:
        yield from _worst_of_each_family(equal)
    better = _of(claims[claims["model"] == "better"], "tested years", "auc")
    yield Figure("Power", f"{rejections(better):.0%}")


def _worst_of_each_family(differences: pd.DataFrame) -> Iterator[Figure]:
    known = differences.dropna(subset="p")
    for name, pattern in _FAMILIES.items():
        own = known[known["quantity"].str.fullmatch(pattern)].groupby("quantity")
        if len(own):
            worst = max((one for _, one in own), key=rejections)
            alarms = _false_alarms(name, worst)
            yield alarms._replace(text=f"{alarms.text} ({width(worst):.1f})")


def coverage(cell: pd.DataFrame) -> Iterator[Figure]:
    """For a family of metrics, the one that is covered least, over all the models."""
    if not _of(cell, "chance").empty or not _of(cell, "importance").empty:
        return
    if (cell["design"] == _SAME_YEARS).all():
        return
    # The baseline's saving against itself is zero by definition.
    means = cell[~((cell["model"] == "first") & cell["quantity"].str.contains("saving"))]
    found = {name: _of(means, "mean", pattern) for name, pattern in _FAMILIES.items()}
    found["Buckets"] = _of(cell, "bucket")
    found["Gain from data"] = _of(cell, "gain", "rows|features")
    found["Differences"] = _of(cell[cell["model"] == _UNEQUAL], "corrected")
    found["Moves of VaR, ES"] = _of(cell, "corrected", "loss_(var|es)_.*")
    yield from _least_covered(found)


def validation_views(cell: pd.DataFrame) -> Iterator[Figure]:
    if (importance := _of(cell, "importance")).empty:
        return
    yield from _least_covered(
        {
            "Importance": importance,
            "Effects": _of(cell, "effect"),
            "Segments: AUC": _of(cell, "segment", "auc.*"),
            "Segments: level": _of(cell, "segment", "default_rate|mean_pd|calibration_gap|brier"),
            "Segments: rates": _of(cell, "segment", "(tpr|fpr|flagged)_.*"),
        }
    )
    found = (_of(importance, "importance", "idle")["low"] > 0).mean()
    yield Figure("Noise found important", f"{found:.1%}", found <= MAX_FALSE_ALARMS)
    for of in ("feature", "model"):
        yield _false_alarms(f"PSI of a {of}", _of(cell, "psi", of))


def gaps(cell: pd.DataFrame) -> Iterator[Figure]:
    by_metric = _of(cell, "differs").dropna(subset="p").groupby("quantity")
    if len(by_metric):
        yield _false_alarms("A level differs", max((one for _, one in by_metric), key=rejections))
        yield _false_alarms("Any level, adjusted", _of(cell, "any differs"))


def _least_covered(found: Mapping[str, pd.DataFrame]) -> Iterator[Figure]:
    for name, records in found.items():
        by_quantity = [one for _, one in records.dropna(subset="low").groupby("quantity")]
        if by_quantity:
            worst = min(by_quantity, key=covered)
            text = f"{100 * covered(worst):.0f} ({width(worst):.1f})"
            yield Figure(name, text, covered(worst) >= MIN_COVERAGE)


def supervisory_tests(cell: pd.DataFrame) -> Iterator[Figure]:
    truth, shrunk = (cell[cell["model"] == model] for model in ("truth", "shrunk"))
    if truth.empty:
        return
    for test in ("hosmer_lemeshow", "spiegelhalter", "portfolio_z"):
        yield _false_alarms(test, _of(truth, "validation", f"{test}_p"))
    for view in ("calibration", "grades"):
        for test in ("jeffreys", "binomial"):
            yield _false_alarms(f"{test} in {view}", _of(truth, view, f"{test}_p"))
    for view in ("calibration", "grades"):
        unrelated = _of(cell[cell["model"] == "noise"], view, "heterogeneity_p")
        yield _false_alarms(f"heterogeneity in {view}", unrelated)
    yield _false_alarms("delong", _of(cell[cell["model"] == "second"], "validation", "delong_p"))
    share = covered(_of(cell, "validation", "auc"))
    yield Figure("DeLong covers", f"{share:.1%}", share >= MIN_COVERAGE)
    # On a few hundred test loans no test could tell; the limit is for the large books.
    needed = MIN_POWER_AGAINST_SHRUNK if truth["rows"].max() >= 20_000 else 0
    for kind, test in (("validation", "hosmer_lemeshow"), ("riskiest", "jeffreys")):
        share = rejections(_of(shrunk, kind, f"{test}_p"))
        yield Figure(f"{test} on shrunk PDs", f"{share:.0%}", share >= needed)


def calibration(cell: pd.DataFrame) -> Iterator[Figure]:
    if (verdicts := _of(cell, "verdict")).empty:
        return
    limits = {("true", "fails"): MAX_FALSE_ALARMS}
    limits |= {(wrong, "passes"): MAX_FALSE_PASSES for wrong in ("halved", "flat")}
    for model in ("true", "halved", "flat"):
        for verdict in ("passes", "fails"):
            share = (verdicts[verdicts["model"] == model]["quantity"] == verdict).mean()
            holds = share <= limits.get((model, verdict), 1)
            yield Figure(f"{model}: {verdict}", f"{share:.1%}", holds)
    for test in ("hosmer_lemeshow", "spiegelhalter", "portfolio_z", "jeffreys", "binomial"):
        yield _false_alarms(test, _of(cell, "test", f"{test}_p"))


def chance(cell: pd.DataFrame) -> Iterator[Figure]:
    for model in ("merged", "ten_grades") if len(_of(cell, "chance")) else ():
        own = cell[cell["model"] == model]
        saving = _of(own, "mean", _FAMILIES["Observed saving"]).dropna(subset="low")
        share = ((saving["low"] <= 0) & (saving["high"] >= 0)).mean()
        yield Figure(f"{model}: saving", f"{saving['value'].mean():.1%}")
        yield Figure(f"{model}: put down to chance", f"{_of(own, 'chance')['value'].mean():.1%}")
        yield Figure(f"{model}: covers zero", f"{share:.0%}", share >= MIN_COVERAGE)


def saving(cell: pd.DataFrame) -> Iterator[Figure]:
    for model in ("better", "overfitted") if len(_of(cell, "saving")) else ():
        own = cell[cell["model"] == model]
        found, truth = _of(own, "saving"), _of(own, "true saving")["value"].mean()
        bias = found["value"].mean() - truth
        share = ((found["low"] <= truth) & (truth <= found["high"])).mean()
        yield Figure(f"{model}: truth", f"{100 * truth:.1f}")
        yield Figure(f"{model}: bias", f"{100 * bias:+.1f}", abs(bias) < MAX_BIAS_OF_SAVING)
        text = f"{100 * share:.0f} ({width(found):.1f})"
        yield Figure(f"{model}: coverage", text, share >= MIN_COVERAGE)


def boosting(cell: pd.DataFrame) -> Iterator[Figure]:
    if (gains := _of(cell, "boosting")).empty:
        return
    gain, wins = gains["value"].mean(), ((gains["value"] > 0) & (gains["p"] < LEVEL)).mean()
    is_real = (gains["design"] == "interaction").all()
    yield Figure("Mean gain in AUC", f"{gain:+.3f}", is_real or gain < MAX_FALSE_GAIN)
    holds = wins >= MIN_POWER_AGAINST_INTERACTION if is_real else wins <= MAX_FALSE_ALARMS
    yield Figure("Found better", f"{wins:.0%}", holds)


def rejections(records: pd.DataFrame) -> float:
    return float((records["p"].dropna() < LEVEL).mean())


def covered(records: pd.DataFrame) -> float:
    truth = records.groupby("model")["value"].transform("mean")
    return float(((records["low"] <= truth) & (truth <= records["high"])).mean())


def width(records: pd.DataFrame) -> float:
    """The mean width, over that of an interval that knew the estimate's true standard error."""
    errors = records["value"] - records.groupby("model")["value"].transform("mean")
    ideal = 2 * 1.96 * errors.std()
    return float((records["high"] - records["low"]).mean() / ideal) if ideal else math.inf


def _against_their_mean(differences: pd.DataFrame) -> pd.DataFrame:
    """With a p of 0 where the interval misses the mean difference, and of 1 where it holds it."""
    known = differences.dropna(subset="low")
    truth = known.groupby("quantity")["value"].transform("mean")
    return known.assign(p=truth.between(known["low"], known["high"]).astype(float))


def _false_alarms(column: str, records: pd.DataFrame) -> Figure:
    share = rejections(records)
    if math.isnan(share):
        return Figure(column, "")
    return Figure(column, f"{share:.1%}", share <= MAX_FALSE_ALARMS)


def _of(records: pd.DataFrame, kind: str, quantity: str = ".*") -> pd.DataFrame:
    matches = records["quantity"].fillna("").astype(object).str.fullmatch(quantity)
    return records[(records["kind"] == kind) & matches]
