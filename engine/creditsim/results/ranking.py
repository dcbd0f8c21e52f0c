"""The ranking of models in one cell, as sentences and tables for the chapters of a report."""

from __future__ import annotations

from collections.abc import Sequence

from creditsim.results.comparing import ASSUMPTIONS, compare_models, summarise
from creditsim.statistics import SIGNIFICANCE, Estimate
from creditsim.task.chapters import Block, Chapter, Table
from creditsim.task.metrics import Better
from creditsim.task.sample import Sample
from creditsim.wording import interval, p_value


def plain_ranking(samples: Sequence[Sample], *, has_direction: bool) -> Chapter:
    """Make the report's chapter for a task that brings no chapters of its own."""
    blocks: list[Block] = []
    for sample in samples:
        blocks.append(described(sample))
        blocks += ranking_tables(sample, sample.metric)
    first = samples[0]
    if has_direction and first.better is not Better.NEITHER:
        findings = ranking_findings(first, first.metric)
    else:
        findings = [_range_of(first)]
    if len(samples) > 1:
        findings.insert(0, f"This is the first of {len(samples):,} cells: {described(first)}.")
    return Chapter("Results", blocks, findings)


def described(sample: Sample) -> str:
    """Name a sample's cell, as in "study: sizes, rows: 1000"."""
    return ", ".join(f"{name}: {level}" for name, level in sample.cell.items())


def _range_of(sample: Sample) -> str:
    scored = filter(sample.count, sample.values)
    means = sorted((sample.estimate(model).value, model) for model in scored)
    if not means:
        return f"No model has a value of {sample.metric} yet."
    low, high = (f"{value:.4f} ({model})" for value, model in (means[0], means[-1]))
    if len(means) == 1:
        return f"The mean {sample.metric} is {low}."
    return (
        f"The mean {sample.metric} runs from {low} to {high}. No winner is named, since it is not "
        "known which way is better; a task says so in declared_metrics."
    )


def ranking_findings(sample: Sample, metric: str) -> list[str]:
    """Say which model leads, by how much, and whether that is significant.

    Parameters
    ----------
    sample : Sample
        One metric in one cell.
    metric : str
        The metric's name as the text should give it.

    Returns
    -------
    list of str
        Sentences for `Chapter.findings`.

    Examples
    --------
    >>> import numpy as np
    >>> from creditsim.task import INDEPENDENT, Better, Sample, Uncertainty
    >>> values = {"logit": np.array([0.70, 0.72, 0.71]), "cart": np.array([0.75, 0.74, 0.76])}
    >>> sample = Sample({"study": "a"}, "auc", Better.HIGHER, INDEPENDENT, values, Uncertainty(0))
    >>> from creditsim.report import ranking_findings
    >>> ranking_findings(sample, "AUC")[0].partition(" (")[0]
    'cart leads, with a mean AUC of 0.7500'
    """
    scored = [row for row in summarise([sample]).to_pylist() if row["mean"] is not None]
    if not scored:
        return [f"No model has a value of {metric} yet."]
    best = scored[0]
    spread = interval(best["corrected_low"], best["corrected_high"])
    kind = "a mean" if sample.plain is None else "a plain fit's"
    mean = f"{kind} {metric} of {best['mean']:.4f}"
    mean += f" (95% interval {spread})" if spread else ""
    if len(scored) == 1:
        return [f"{best['model']} has {mean}."]
    findings = [f"{best['model']} leads, with {mean}, from {best['replicates']:,} replicates."]
    tests = compare_models([sample], "corrected").to_pylist()
    rivals = [test for test in tests if test["model_a"] == best["model"]]
    rivals = [test for test in rivals if test["difference"] is not None]
    if not rivals:
        return findings
    nearest = rivals[0]
    margin = f"Its margin over {nearest['model_b']} is {nearest['difference']:+.4f}"
    if nearest["p_holm"] is None:
        untested = f"{margin}; there are too few replicates, or too little spread, to test that."
        return [*findings, untested]
    beaten = [
        test["model_b"]
        for test in rivals
        if test["p_holm"] is not None and test["p_holm"] < SIGNIFICANCE
    ]
    verdict = "significant" if nearest["model_b"] in beaten else "not significant"
    missed = what_could_be_missed(sample.difference(best["model"], nearest["model_b"]), len(tests))
    findings.append(
        f"{margin} (unadjusted interval {interval(nearest['low'], nearest['high'])}), which is "
        f"{verdict} at the 5% level (corrected paired test; Holm-adjusted p "
        f"{p_value(nearest['p_holm'], '= ')})." + ("" if nearest["model_b"] in beaten else missed)
    )
    if len(rivals) > 1:
        findings.append(
            f"It differs significantly from {', '.join(beaten) or 'none of the others'}."
        )
    return findings


def what_could_be_missed(
    difference: Estimate, tests: int = 1, form: str = ".4f", *, model: str | None = None
) -> str:
    """Say how large a difference a study could have missed. It follows a finding of none.

    Parameters
    ----------
    difference : Estimate
        The difference that was tested.
    tests : int
        How many tests share the 5% level.
    form : str
        A format specification for the size.
    model : str, optional
        The model that the size is for, where the finding names several.

    Returns
    -------
    str
        A sentence with a space before it, or nothing if no test was possible.

    Examples
    --------
    >>> from creditsim.report import what_could_be_missed
    >>> from creditsim.statistics import Estimate
    >>> what_could_be_missed(Estimate(0.004, 0.01, 19)).partition(": ")[2][:56]
    'this study would miss a true difference of 0.0295 about '
    """
    size = difference.detectable(tests)
    if not size > 0:
        return ""
    return (
        f" That does not show them equal: {f'for {model}, ' if model else ''}this study would miss "
        f"a true difference of {size:{form}} about one time in five, and a smaller one more often."
    )


def ranking_tables(sample: Sample, metric: str) -> list[Block]:
    """Tabulate the models' means, and the tests between them.

    Parameters
    ----------
    sample : Sample
        One metric in one cell.
    metric : str
        The metric's name as the text should give it.

    Returns
    -------
    list of Table
        The means, then the differences if there are several models.

    Examples
    --------
    >>> import numpy as np
    >>> from creditsim.task import INDEPENDENT, Better, Sample, Uncertainty
    >>> values = {"logit": np.array([0.70, 0.72, 0.71]), "cart": np.array([0.75, 0.74, 0.76])}
    >>> sample = Sample({"study": "a"}, "auc", Better.HIGHER, INDEPENDENT, values, Uncertainty(0))
    >>> from creditsim.report import ranking_tables
    >>> [len(table.rows) for table in ranking_tables(sample, "AUC")]
    [2, 1]
    """
    caption = (
        f"Mean {metric}. The corrected interval allows for all that the replicates share "
        f"({sample.resampling.name})."
    )
    if sample.plain is not None:
        caption = (
            f"{metric} of the plain fit, on the data as they are. The replicates "
            f"({sample.resampling.name}) give its corrected interval, and do not move it."
        )
    means = Table(
        caption,
        ["Model", "Replicates", "Mean", "Corrected 95% interval"],
        [
            [
                row["model"],
                row["replicates"],
                row["mean"],
                interval(row["corrected_low"], row["corrected_high"]),
            ]
            for row in summarise([sample]).to_pylist()
        ],
    )
    if len(sample.values) < 2:
        return [means]
    tests = Table(
        f"Differences in {metric}. {ASSUMPTIONS['corrected']} Holm's adjustment allows for all "
        "the pairs.",
        ["Model", "Against", "Replicates", "Difference", "95% interval", "p", "Holm-adjusted p"],
        [
            [
                *(row[name] for name in ("model_a", "model_b", "replicates", "difference")),
                interval(row["low"], row["high"]),
                p_value(row["p_value"]),
                p_value(row["p_holm"]),
            ]
            for row in compare_models([sample], "corrected").to_pylist()
        ],
        labels=2,
    )
    return [means, tests]
