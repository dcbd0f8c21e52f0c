"""Characters that XML forbids break neither Word's file, nor a figure, nor Excel's."""

import zipfile
from pathlib import Path
from xml.etree import ElementTree

import docx
import matplotlib.figure
import numpy as np
import pytest

import creditsim
from creditsim.report.formats import files_of, house_style
from creditsim.report.labels import fit_labels

FORBIDDEN = "".join(map(chr, [*range(1, 9), 11, 12, *range(14, 32), 0xFFFE, 0xFFFF]))


def generate(rng, book):
    return rng.normal(size=5)


def xml_in(path):
    with zipfile.ZipFile(path) as archive:
        parts = [name for name in archive.namelist() if name.endswith(".xml")]
        return "".join(
            "".join(ElementTree.fromstring(archive.read(one)).itertext()) for one in parts
        )


@pytest.mark.figures
def test_a_level_may_hold_any_of_them():
    factors = {"book": [f"retail{FORBIDDEN}", "<r>a & b</r>"]}
    run = creditsim.simulate(
        generate, [np.mean], replicates=3, factors=factors, truth=0, workers=0, progress=False
    )
    document = docx.Document(run.report(format="docx"))
    assert "retail" in {
        cell.text.strip() for one in document.tables for cell in one.column_cells(0)
    }
    assert not any("No font" in paragraph.text for paragraph in document.paragraphs)
    figures = list(Path(run.path, "figures").glob("*.svg"))
    assert any("retail" in "".join(ElementTree.parse(one).getroot().itertext()) for one in figures)
    cells = xml_in(run.export(views=["metrics"]).files[0])
    assert "retail_x0001_" in cells
    assert "<r>a & b</r>" in cells


def test_they_leave_every_kind_of_text_in_a_figure():
    with house_style():
        canvas = matplotlib.figure.Figure()
        axes = canvas.subplots()
        axes.bar([f"tick{FORBIDDEN}"], [1], label=f"key{FORBIDDEN}")
        axes.annotate(f"remark{FORBIDDEN}", (0, 0.5))
        axes.set(title=f"title{FORBIDDEN}", ylabel=f"axis{FORBIDDEN}")
        axes.legend()
        assert fit_labels(canvas) == set()
        texts = set(ElementTree.fromstring(files_of(canvas)["svg"]).itertext())
    assert {"tick", "key", "remark", "title", "axis"} <= texts
