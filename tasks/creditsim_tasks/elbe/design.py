"""From an `elbe` spec to its point estimates, and to a cell of resamples for each segment."""

from collections.abc import Mapping

from creditsim import SettingError
from creditsim.spec import settings_for_key
from creditsim.task import Cell, Design, Model, Resampling
from creditsim_tasks.elbe.curves import Segment
from creditsim_tasks.elbe.estimates import estimate_tables
from creditsim_tasks.elbe.spec import ElbeSpec, Method
from creditsim_tasks.workouts.completion import COMPLETION_VERSION

Segments = Mapping[str, Segment]

_FIRST_RELEASED = (
    "max_months",
    "keep_closed",
    "clip",
    "weighting",
    "min_loans",
    "months",
    "estimation",
    "downturn",
    "open_cases",
    "percentiles_over",
    "discount_rate",
)
"""These settings are in every key. A later one is in a key only if it is not at its default."""


def design(spec: ElbeSpec) -> Design[Segments]:
    workouts = spec.data.load(spec.discount_rate)
    for key, window in (("estimation", spec.estimation), ("downturn", spec.downturn)):
        if window is not None and not window.holds(workouts.default_date).any():
            span = f"{workouts.default_date.min()} to {workouts.default_date.max()}"
            problem = f"no loan defaulted in this window; the defaults run from {span}"
            raise SettingError((key,), problem)
    method = Method.parse(spec.model_dump(by_alias=True, include=set(Method.model_fields)))
    settings = settings_for_key(method, _FIRST_RELEASED)
    del settings["discount_rate"]  # The rates are part of the data's hash.
    if method.open_cases == "complete":
        settings["completion_version"] = COMPLETION_VERSION
    segments = {
        name: Segment(workouts, number, method) for number, name in enumerate(workouts.segments)
    }
    cells = [
        Cell(
            label,
            {"segment": name},
            replicates,
            {"segment": name, **settings},
            {"elbe": Model({})},
            Resampling("bootstrap", 1.0),
        )
        for label, study in spec.studies.items()
        for _, replicates in study.combinations()
        for name in segments
    ]
    tables = estimate_tables(workouts, segments, method)
    return Design(cells, segments, workouts.content_hash(), tables, workouts.notes)
