"""Every metric of the task, with its direction and its kind of interval."""

from creditsim.task import Better
from creditsim_tasks.fitting.metrics import (
    SCORES,
    LoanMetric,
    Outcome,
    Overlap,
    Shift,
    of_the_fit,
    rate_name,
)
from creditsim_tasks.pd_models.spec import PdSpec

CLAIMED_SAVINGS = ("saving", "saving_from_distribution", "saving_from_grades")
OF_THE_SCALE = ("grades", "passes", "holds_out")

_TPR = LoanMetric(overlap=Overlap.FIT, shift=Shift.DEFAULT_RATE, share_of=Outcome.DEFAULT)
_FPR = LoanMetric(
    Better.LOWER, overlap=Overlap.FIT, shift=Shift.DEFAULT_RATE, share_of=Outcome.GOOD
)


def capital_metric(column: str, asset_class: str) -> str:
    """The name of the metric that a column of the view `capital` gives."""
    return f"capital_{column}_{asset_class}"


def declared_metrics(spec: PdSpec) -> dict[str, LoanMetric]:
    declared = dict(SCORES)
    for threshold in spec.all_thresholds:
        declared[rate_name("tpr", threshold)] = _TPR
        declared[rate_name("fpr", threshold)] = _FPR
        if spec.decisions:
            for kind in ("precision", "f1"):
                declared[rate_name(kind, threshold)] = _TPR
            declared[rate_name("profit", threshold)] = of_the_fit(Better.HIGHER)
    for name in spec.capital.asset_class if spec.capital else ():
        declared[capital_metric("k", name)] = of_the_fit(Better.LOWER)
        for saving in CLAIMED_SAVINGS:
            declared[capital_metric(saving, name)] = of_the_fit(Better.HIGHER)
        declared[capital_metric("saving_observed", name)] = LoanMetric(
            beside={"claimed": capital_metric("saving", name)}, shift=Shift.NOISY_GRADES
        )
        for column in OF_THE_SCALE:
            declared[f"scale_{column}"] = LoanMetric(overlap=Overlap.UNKNOWN)
    return declared | (spec.losses.declared_metrics() if spec.losses else {})
