"""The first page of a back-test: the latest period, as a supervisor asks for it.

For each model, it tests whether each grade's PD is too low, and describes the AUC, the moves
between grades and their concentration. A tape without outcomes gets capital and losses in place of
the tests. `report.py` writes the later chapters, and reuses some of these pieces.
"""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from creditsim.report import Block, Table
from creditsim.statistics import SIGNIFICANCE
from creditsim.task import PERIOD
from creditsim.wording import listing, money, p_value, percent
from creditsim_tasks.fitting.inference.from_borrowers import MIN_DEFAULTS
from creditsim_tasks.fitting.measured import Row
from creditsim_tasks.irb.capital import class_in_words
from creditsim_tasks.losses.spec import Losses
from creditsim_tasks.pd_models.blocks.back_test.capital import has_amounts
from creditsim_tasks.pd_models.blocks.back_test.views import FEW_DEFAULTS, prudent_correlation
from creditsim_tasks.pd_models.blocks.capital.spec import Capital
from creditsim_tasks.pd_models.report.context import Context
from creditsim_tasks.pd_models.stored.periods import remark_on_obligors
from creditsim_tasks.reporting import PD_TESTS, RATE, Column, rejected, table_of, with_interval

_CONFIDENCE = 0.9


class Ratings:
    """This holds one model's rows of the view `back_test`, from its first period to its latest."""

    def __init__(self, context: Context, model: str) -> None:
        self.context = context
        self.model = model
        self.history = context.rows_of("back_test", model=model)

    @property
    def latest(self) -> Row:
        return self.history[-1]

    @property
    def when(self) -> str:
        """Give " in 2019" for the latest period, or nothing for a book without periods."""
        return f" in {self.latest[PERIOD]}" if PERIOD in self.latest else ""

    def rows_of(self, view: str, **equal: object) -> list[Row]:
        """Give the model's rows of a view for the latest period."""
        period = {PERIOD: self.latest[PERIOD]} if PERIOD in self.latest else {}
        return self.context.rows_of(view, None, model=self.model, **period, **equal)


def each_model(context: Context) -> list[Ratings]:
    """Give the models that have results, with the baseline first."""
    models = dict.fromkeys([context.spec.baseline_model, *context.models])
    candidates = (Ratings(context, model) for model in models)
    return [ratings for ratings in candidates if ratings.history]


def first_page(context: Context) -> list[Block]:
    spec = context.spec
    blocks: list[Block] = []
    for ratings in each_model(context):
        sentences = list(_discrimination(ratings)) if spec.data.has_target else []
        if spec.gives_pds(ratings.model):
            if spec.data.has_target:
                blocks += [" ".join(_calibration(ratings)), _by_grade(ratings)]
            elif spec.given(Capital):
                blocks += [capital_in_words(ratings), capital_by_grade(ratings)]
            if spec.given(Losses) and not spec.data.has_target:
                blocks.append(_losses_in_words(ratings))
            sentences += [*_migration(ratings), _concentration(ratings)]
        blocks.append(" ".join(sentences))
    if not spec.data.has_target:
        blocks.append("The spec names no target, so nothing here says whether the PDs are right.")
    return blocks


def _pd_text(pd: float | None) -> str | None:
    """Give a percentage with two decimals, or more if those would hide a small PD."""
    return percent(pd, 3 if pd and pd < 0.001 else 2)


COUNTS_AND_TESTS = (
    Column("Obligors", "obligors", ","),
    Column("Defaults", "defaults", ","),
    Column("Default rate", "default_rate", _pd_text),
    Column("PD", "pd", _pd_text),
    *PD_TESTS,
)
_GRADE = Column("Grade", lambda row: row.get("grade", "All grades"))


def _calibration(ratings: Ratings) -> Iterator[str]:
    book, grades = ratings.latest, ratings.rows_of("master_scale")
    spec = ratings.context.spec
    weighted = " when weighted" if spec.data.weight else ""
    yield (
        f"Of {book['obligors']:,} obligors{ratings.when}, {book['defaults']:,} defaulted: "
        f"{_pd_text(book['default_rate'])}{weighted}, against a mean PD of "
        f"{_pd_text(book['pd'])} under {ratings.model}."
    )
    if independent := _too_low(book, grades, "jeffreys_p"):
        yield f"By Jeffreys' test at 5%, the PD is too low {independent}."
        under = f"with {spec.section(Capital).correlation_in_words}"
        correlated = _too_low(book, grades, "vasicek_p")
        yield (
            f"Even as an average over good and bad years, {under}, it is too low {correlated}."
            if correlated
            else f"If the PDs are averages over the cycle, a bad year can explain that {under}."
        )
        yield from filter(None, [ratings.context.run.views.once(remark_on_obligors).strip()])
    else:
        yield "Jeffreys' test shows no PD to be too low, which does not show that they are right."
    if book["defaults"] <= FEW_DEFAULTS:
        yield "With so few defaults, a test finds only gross errors."


def _too_low(book: Row, grades: list[Row], test: str) -> str:
    """Say where the test rejects, as in "in grade B and for the whole book".

    Jeffreys' test can reject a tiny PD in a grade without a default, which is no evidence.
    """
    tests: list[Row] = [row if row["defaults"] else row | {test: 1} for row in grades]
    low = [row["grade"] for row in tests if row[test] is not None and row[test] < SIGNIFICANCE]
    after_holm = [row["grade"] for row in rejected(tests, test)]
    places = ["for the whole book"] if book["defaults"] and book[test] < SIGNIFICANCE else []
    if low:
        chance = (
            f"after Holm's adjustment for {len(grades)} grades, in {listing(after_holm) or 'none'}"
        )
        grade = f"in grade{'s' * (len(low) > 1)} {listing(low, len(low))}"
        places.append(grade if after_holm == low else f"{grade} ({chance})")
    return " and ".join(places)


def _by_grade(ratings: Ratings) -> Table:
    spec = ratings.context.spec
    settings = spec.section(Capital)
    prudent = {row["grade"]: row for row in ratings.rows_of("prudent_pds", confidence=_CONFIDENCE)}
    caption = [
        f"The grades of {ratings.model}{ratings.when}.",
        "" if settings.master_scale else "They are the bands of PD in capital.cut_offs.",
        f"Each {spec.scheme.group} counts once, in its worst grade." if spec.scheme.group else "",
        "The counts are of rows, and the rates are weighted." if spec.data.weight else "",
        "A small p says that the PD is too low: for these very obligors (Jeffreys), or as an "
        f"average over good and bad years (one factor, with {settings.correlation_in_words}).",
    ]
    columns = [_GRADE, *COUNTS_AND_TESTS]

    def bound(name: str, row: Row) -> Any:
        return prudent.get(row.get("grade"), {}).get(name)

    if prudent:
        columns.append(Column("Most prudent PD", partial(bound, "independent"), _pd_text))
        columns.append(Column("If correlated", partial(bound, "one_factor"), _pd_text))
        caption.append(
            f"The most prudent PDs are Pluto and Tasche's upper bounds at {_CONFIDENCE:.0%}, from "
            "these counts alone: for independent defaults, and for an asset correlation of "
            f"{prudent_correlation(spec):g}."
        )
    rows = [*ratings.rows_of("master_scale"), ratings.latest]
    return table_of(" ".join(filter(None, caption)), rows, *columns)


def auc_text(row: Row) -> str | None:
    return with_interval(row["auc"], row["auc_low"], row["auc_high"], ".3f")


def _discrimination(ratings: Ratings) -> Iterator[str]:
    now, subject = ratings.latest, f"The AUC of {ratings.model}{ratings.when}"
    if now["auc"] is None:
        yield f"{subject} is unknown, since it takes both defaults and good loans."
        return
    yield f"{subject} is {auc_text(now)}."
    first = next((row for row in ratings.history if row["auc_low"] is not None), now)
    too_few = f"An interval or a test takes {MIN_DEFAULTS} defaults in a period."
    if now["auc_low"] is None:
        yield too_few
    if first is now:
        if len(ratings.history) > 1 and now["auc_low"] is not None:
            yield f"No earlier period can be set against it. {too_few}"
        return
    which = "" if first is ratings.history[0] else f" with {MIN_DEFAULTS} defaults"
    yield f"In {first[PERIOD]}, the first period{which}, it was {auc_text(first)}."
    if (p := now["auc_fall_p"]) is None:
        return
    test = f"one-sided p {p_value(p, '= ')}"
    if p < SIGNIFICANCE:
        yield f"It has fallen significantly, by {-now['auc_change']:.3f} ({test})."
    else:
        yield f"The change of {now['auc_change']:+.3f} shows no significant fall ({test})."


def _migration(ratings: Ratings) -> Iterator[str]:
    if len(ratings.history) < 2:
        return
    if not ratings.context.spec.scheme.group:
        yield "Migration needs the obligor's column in split.group."
        return
    before, now = ratings.history[-2:]
    if not (moves := ratings.rows_of("migration")):
        yield f"There is no migration, since no obligor{ratings.when} was rated a period earlier."
        return
    kept, down, up = (
        sum(row["obligors"] for row in moves if np.sign(row["to_rank"] - row["from_rank"]) == sign)
        for sign in (0, 1, -1)
    )
    both = kept + down + up
    yield (
        f"Of the {both:,} obligors rated in both {before[PERIOD]} and {now[PERIOD]}, {kept:,} kept "
        f"their grade ({percent(kept / both)}), {down:,} were downgraded and {up:,} upgraded. "
        f"Another {before['obligors'] - both:,} are gone, and {now['obligors'] - both:,} "
        "were not rated then."
    )


def _concentration(ratings: Ratings) -> str:
    first, now = ratings.history[0], ratings.latest
    share = percent(now["largest_share"])
    has_scale = ratings.context.spec.section(Capital).master_scale
    grade = "grade" if has_scale else "band of capital.cut_offs"
    before = "" if first is now else f", against {first['ecb_herfindahl']:.3f} in {first[PERIOD]}"
    return (
        f"The largest {grade}, {now['largest_grade']}, holds {share} of the obligors. The ECB's "
        f"Herfindahl index, from 0 for even grades to 1, is {now['ecb_herfindahl']:.3f}{before}."
    )


def capital_in_words(ratings: Ratings) -> str:
    spec = ratings.context.spec
    name = spec.section(Capital).asset_class[0]
    [book] = ratings.rows_of("capital", asset_class=name)
    amount = f"{percent(book['k'], 2)} of the exposure"
    if has_amounts(spec):
        amount = f"{money(book['capital'])}, or {amount}, with RWA of {money(book['rwa'])}"
    return (
        f"Under {ratings.model}, capital for {class_in_words(name)} on the {book['loans']:,} "
        f"loans{ratings.when} is {amount}."
    )


def _losses_in_words(ratings: Ratings) -> str:
    alpha = max(ratings.context.spec.section(Losses).alpha)
    [book] = ratings.rows_of("book_losses", alpha=alpha)
    return (
        f"Under {ratings.model}, the expected loss{ratings.when} is "
        f"{money(book['expected_loss'])}. At {alpha:g}, VaR is {money(book['var'])} and ES is "
        f"{money(book['es'])}."
    )


def capital_by_grade(ratings: Ratings) -> Table:
    spec = ratings.context.spec
    settings = spec.section(Capital)
    amounts = {"exposure": "Exposure", "capital": "Capital", "rwa": "RWA"}
    amounts = amounts if has_amounts(spec) else {}
    weights = f"by {settings.exposure}" if settings.exposure else "equally"
    maturity = f" Maturity: {settings.maturity:g} years." * ("corporate" in settings.asset_class)
    rows = [
        row
        for name in settings.asset_class
        for view in ("capital_by_grade", "capital")
        for row in ratings.rows_of(view, asset_class=name)
    ]
    return table_of(
        f"Capital by the IRB formula at the PDs of {ratings.model}{ratings.when}, "
        f"{'with' if settings.floors else 'without'} Basel III's floors. K is per unit of "
        f"exposure, with loans weighted {weights}. LGD: {settings.lgd}.{maturity}",
        rows,
        Column("Class", "asset_class", class_in_words),
        _GRADE,
        Column("Loans", "loans", ","),
        Column("K", "k", RATE),
        *(Column(title, name, money) for name, title in amounts.items()),
        labels=2,
    )
