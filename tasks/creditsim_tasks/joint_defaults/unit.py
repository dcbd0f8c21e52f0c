"""One unit of `joint_defaults`: fit a model, and give PDs to a portfolio of other loans.

The unit stores the PDs, their scores, and the default probability p and correlation ρ that they
imply. Synthetic obligors have true PDs, so there it also stores the model's errors and its *gaps*.
A gap is how much worse the model scores than the true PDs, as a share of their score.
"""

from __future__ import annotations

import numpy as np

from creditsim.task import Better, Draw, Metric, Result, Settings
from creditsim_tasks.arrays import Flags, Floats
from creditsim_tasks.data.loans import Loans
from creditsim_tasks.data.synthetic_obligors import BETA, draw_obligors
from creditsim_tasks.fitting import metrics
from creditsim_tasks.fitting.partition import Partition
from creditsim_tasks.fitting.recipe import Recipe
from creditsim_tasks.fitting.roles import Role
from creditsim_tasks.fitting.schemes import draw_partition
from creditsim_tasks.fitting.scoring import not_scored, scored
from creditsim_tasks.fitting.stages import Stages
from creditsim_tasks.learners import TrainingSet
from creditsim_tasks.learners.training import TooFewDefaults
from creditsim_tasks.portfolio.moments import Moments, moments_from_pds

STORED_SCORES = ("auc", "brier", "log_loss")
GAPS = ("auc", "brier", "precision", "recall")
JUDGED = {
    **{name: metrics.SCORES[name] for name in STORED_SCORES},
    "precision": Metric(),
    "recall": Metric(),
}
"""These metrics say how well PDs predict the defaults."""

GIVES_TRUE_PDS = Role("TRUTH", "is_truth")

_TRUE_PD = "true_pd"


def draw_portfolio(loans: Loans | None, draw: Draw) -> Partition:
    """Draw the training loans and the test loans, which are the portfolio."""
    if loans is not None:
        return draw_partition(loans, draw)
    relation = draw.settings["relation"]
    count = draw.settings["obligors"]
    beta = Moments(*draw.settings.get("beta", BETA))
    drawn = draw_obligors(relation, 2 * count, draw.seed("obligors", relation, count), beta)
    values = np.asfortranarray(drawn.covariates, dtype=np.float32)
    numbers = np.arange(2 * count)
    names = [f"x{column + 1}" for column in range(values.shape[1])]
    is_text = np.zeros(len(names), dtype=bool)
    columns = {_TRUE_PD: drawn.true_pd}
    book = Loans(names, values, is_text, drawn.defaults, numbers + 1, columns, synthetic=True)
    train = TrainingSet(values, drawn.defaults).take(numbers[count:])
    return Partition(draw, book, numbers[count:], train, numbers[:count], values[:count])


def unit_stages(portfolio: Partition, settings: Settings) -> Stages[Result]:
    """Run the unit. This is a generator, which yields the fits that it needs."""
    true_pd = portfolio.loans.columns.get(_TRUE_PD)
    try:
        portfolio.check_outcomes()
        if true_pd is not None and GIVES_TRUE_PDS.is_of(settings):
            pd = true_pd[portfolio.test_loans]
            train_pd = true_pd[portfolio.train_loans]
            chosen = []
        else:
            recipe = Recipe.from_settings(settings)
            portfolio = portfolio.seen_by(recipe.model)
            train = portfolio.train
            asked = [portfolio.test_values] + ([] if true_pd is None else [train.values])
            pds, choices = yield from recipe.predict(train, portfolio.draw.seed, asked)
            pd, train_pd = pds[0], pds[-1]
            chosen = recipe.describe(choices)
    except TooFewDefaults as reason:
        return not_scored(reason)
    result = scored(portfolio, pd, chosen)
    pd = result.outputs["pd"]
    values = {name: result.metrics[name] for name in STORED_SCORES}
    values["p"], values["rho"] = moments_from_pds(pd)
    if true_pd is not None:
        values |= _against_truth(
            portfolio, pd, train_pd.astype(np.float32), true_pd.astype(np.float32)
        )
    return Result(values, result.outputs)


def youden_threshold(defaults: Flags, pd: Floats) -> float:
    """Give the PD from which flagging loans has the greatest TPR − FPR. Ties go to the highest."""
    caught, false_alarms = metrics.flagged_counts(defaults, pd)
    gain = caught[1:] * false_alarms[-1] - false_alarms[1:] * caught[-1]
    return float(np.unique(pd)[::-1][gain.argmax()])


def _against_truth(
    portfolio: Partition, pd: Floats, train_pd: Floats, true_pd: Floats
) -> dict[str, float]:
    truth = true_pd[portfolio.test_loans]
    ours = _quality(portfolio, pd, train_pd)
    ideal = _quality(portfolio, truth, true_pd[portfolio.train_loans])
    errors = np.subtract(moments_from_pds(pd), moments_from_pds(truth))
    values = {
        **ours,
        "pd_error": float(np.abs(pd - truth).mean(dtype=np.float64)),
        "p_error": errors[0],
        "rho_error": errors[1],
    }
    for name in GAPS:
        if name in ours and ideal.get(name):
            shortfall = ideal[name] - ours[name]
            if JUDGED[name].better is Better.LOWER:
                shortfall = ours[name] - ideal[name]
            values[f"{name}_gap"] = shortfall / ideal[name]
    return values


def _quality(portfolio: Partition, pd: Floats, train_pd: Floats) -> dict[str, float]:
    defaults = portfolio.test_defaults
    scores = metrics.score(portfolio.test_defaults, pd)
    flagged = pd >= youden_threshold(portfolio.train.defaults, train_pd)
    recall = float(flagged[defaults].mean())
    quality = {"auc": scores["auc"], "brier": scores["brier"], "recall": recall}
    return quality | ({"precision": float(defaults[flagged].mean())} if flagged.any() else {})
