"""What fitted each model, for the report."""

from collections.abc import Mapping
from typing import Any

from creditsim.report import Chapter, Table

_LIBRARIES = {"xgboost": "XGBoost", "deep_net": "PyTorch", "lightgbm": "LightGBM"}


def models_chapter(models: Mapping[str, Any]) -> Chapter:
    """Write the chapter from the stored entries, which today's checks need not accept."""
    rows = [[label, entry.get("learner"), _fitted_by(entry)] for label, entry in models.items()]
    caption = "What fitted each model. Its settings are in the spec, at the end."
    table = Table(caption, ["Model", "Learner", "Fitted by"], rows, labels=3)
    return Chapter("Models", [], appendix=[table])


def _fitted_by(entry: Mapping[str, Any]) -> str:
    if "column" in entry:
        return f"Nothing: it is the column {entry['column']}"
    if "estimator" in entry:
        return str(entry["estimator"])
    library = _LIBRARIES.get(entry["learner"])
    if entry.get("backend") == "kernel":
        return f"creditsim's kernel, in place of {library}"
    return f"The {library} library" if library else "creditsim"
