"""Read the yearly series that the forecast learns from: unemployment, and the user's own."""

from collections.abc import Mapping

import numpy as np

from creditsim import InputError, SettingError
from creditsim_tasks.data.workouts import synthetic
from creditsim_tasks.elbe_forecast.spec import ForecastSource, Scenario

Series = Mapping[int, float]
OwnInputs = Mapping[str, Mapping[tuple[str | None, int], float]]
"""The values are listed by name, then by segment (or `None` for all) and year."""


def read_unemployment(source: ForecastSource) -> Series:
    at = ("data", "unemployment")
    if source.unemployment is None:
        if source.synthetic:
            return synthetic.unemployment()
        raise SettingError(at, "this key is required: a file with a year and a rate in percent")
    columns = list(read_own_inputs(source, "unemployment").values())
    if len(columns) != 1 or not columns[0] or any(segment for segment, _ in columns[0]):
        raise SettingError(at, "the file should have two columns: year, and the rate in percent")
    rates = {year: rate for (_, year), rate in columns[0].items()}
    if max(rates.values()) < 1:
        raise SettingError(at, "every rate is below 1; give them in percent, as the scenarios are")
    return rates


def read_own_inputs(source: ForecastSource, key: str = "inputs") -> OwnInputs:
    if getattr(source, key) is None:
        return {}
    table = source.open(key, getattr(source, key), ["year"])
    year = table.find("year", ("data", key))
    years = table.numbers(year)
    table.refuse(years % 1 != 0, "the year is not a whole number", year)
    segment = table.find("segment", ("data", key)) if table.has("segment") else None
    segments = table.text(segment, literal=True).to_pylist() if segment else [None] * len(table)
    keys = list(zip(segments, years.astype(int).tolist(), strict=True))
    if len(set(keys)) < len(keys):
        raise InputError(f"{table.origin} has a year twice")
    return {
        name: {
            key: value
            for key, value in zip(keys, table.numbers(name).tolist(), strict=True)
            if np.isfinite(value)
        }
        for name in table.names
        if name not in (year, segment)
    }


def scenario_paths(
    history: Series, scenarios: Mapping[str, Scenario]
) -> tuple[dict[str, Series], int]:
    """Give the history with each scenario laid over it, and the default year they lead to."""
    by_year = {
        name: rates if isinstance(rates, dict) else dict(enumerate(rates, max(history) + 1))
        for name, rates in scenarios.items()
    }
    ends = {max(rates) for rates in by_year.values()}
    if len(ends) > 1:
        raise SettingError(("scenarios",), f"they must end in the same year, not in {sorted(ends)}")
    return {name: {**history, **rates} for name, rates in by_year.items()}, ends.pop() + 1
