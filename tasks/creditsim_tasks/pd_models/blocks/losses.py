"""This task's portfolios, for its `losses` block."""

from creditsim_tasks.fitting.uncertainty import odds_error
from creditsim_tasks.losses.analysis import Analysis, Portfolio
from creditsim_tasks.pd_models.spec import PdRun
from creditsim_tasks.pd_models.stored.predictions import REPLICATE_COLUMNS, stored_predictions
from creditsim_tasks.pd_models.stored.rate_effects import pd_odds

FULLEST_FIRST = "balance <> 'none', rows desc, features desc, study, balance"


def analyse(run: PdRun) -> Analysis:
    settings = run.spec.losses
    assert settings is not None
    studies = settings.studies or run.spec.studies
    portfolios = (
        Portfolio(
            [place.columns() for place in unit.places],
            unit.loans,
            unit.defaults,
            unit.pd,
            run.views.once(odds_error),
            pd_odds(run, unit.places[0]),
        )
        for unit in stored_predictions(run, lambda place: place.cell.study in studies)
    )
    return Analysis(run, settings, portfolios, REPLICATE_COLUMNS)
