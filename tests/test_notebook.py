"""The example notebook runs in a real kernel, and finds what it built into its loans."""

from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

import creditsim

NOTEBOOK = Path(__file__).parents[1] / "notebooks/scorecard_challenger.ipynb"


@pytest.mark.ray
def test_it_goes_from_a_dataframe_to_a_capital_figure():
    notebook = nbformat.read(NOTEBOOK, as_version=4)
    NotebookClient(notebook, timeout=600).execute()
    printed = "".join(
        out.get("text", "") for cell in notebook.cells for out in cell.get("outputs", [])
    )
    assert "of the scorecard's capital (95% interval" in printed
    run = creditsim.open_run("runs/notebook")
    [pair] = run.compare("auc").to_pylist()
    assert pair["model_a"] == "xgboost"
    assert pair["low"] > 0
    ranked = run.sql("from importance_summary where model = 'xgboost' order by mean")
    assert ranked["feature"][0].as_py() == "age"
    assert (run.path / "report.html").exists()
