"""Whether each model's PDs are calibrated, in a word."""

from collections import defaultdict
from typing import Any

from creditsim_tasks.pd_models.blocks.capital.spec import Capital
from creditsim_tasks.pd_models.blocks.capital.validation import (
    CalibrationTests,
    calibration_verdict,
)
from creditsim_tasks.pd_models.blocks.periods.findings import long_run_verdict
from creditsim_tasks.pd_models.report.answer import AnswerColumn
from creditsim_tasks.pd_models.report.context import Context
from creditsim_tasks.pd_models.spec import PdRun
from creditsim_tasks.pd_models.stored.places import Place, gives_estimates
from creditsim_tasks.pd_models.stored.predictions import stored_predictions

_REPLICATES_TESTED = 15
"""Where the view `validation` does not have them all. More would only take time."""


def calibration_column(run: PdRun) -> AnswerColumn:
    """Get it with `run.views.once`."""
    context = run.views.once(Context)
    if run.spec.scheme.period_column:
        tested = {r["model"]: long_run_verdict(r) for r in context.rows_of("cycle", context.main)}
        verdicts = {model: verdict for model, verdict in tested.items() if verdict}
        explanation = "Calibration sets the mean PD against the long-run default rate."
    else:
        fits = _tested_fits(context)
        verdicts = {model: calibration_verdict(own) for model, own in fits.items()}
        explanation = (
            "PDs fail calibration if one of three tests clearly rejects them in most fits, and "
            "are doubtful if one rejects in over a third."
        )
        if context.has_plain_fit(context.main):
            explanation = (
                "PDs fail calibration if one of three tests clearly rejects them on the later "
                "loans, and are doubtful if one only just does."
            )
    return AnswerColumn("Calibration", verdicts, explanation)


def _tested_fits(context: Context) -> dict[str, list[dict[str, Any]]]:
    run = context.run
    cell = context.main
    fits = defaultdict(list)
    for row in context.rows_of("validation", cell) if context.spec.given(Capital) else ():
        fits[row["model"]].append(row)
    if fits:
        return fits

    def is_wanted(place: Place) -> bool:
        is_early = place.replicate < _REPLICATES_TESTED
        return place.cell == cell and is_early and gives_estimates(run, place)

    share = run.spec.scheme.stratified_share(run)
    for place, unit in stored_predictions(run, is_wanted):
        fits[place.model].append(CalibrationTests(unit, share).p_values())
    return fits
