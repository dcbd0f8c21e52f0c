"""The report in Word and on paper, and tables in Markdown and LaTeX."""

from pathlib import Path

import docx
import matplotlib.figure
import pyarrow as pa
import pytest
from markdown_it import MarkdownIt

from creditsim.cli import Format, print_table
from creditsim.report import Table
from creditsim.report.grids import PAGE_WIDTH, grids_of
from creditsim.report.labels import fit_labels
from helpers import run_here, toy_spec

HOSTILE = r"<b>a|b</b> *c* _d_ `e` [f](g) \input{h} $i^2$ 5% #1 & ~j~"
UNASSIGNED = "\u0378"
"""A code point that no font has."""


def labelled(label):
    return run_here(toy_spec(models={label: {"noise": 1}, "plain": {"noise": 1, "shift": 1}}))


@pytest.mark.figures
def test_the_word_file_has_real_tables_with_the_same_cells(cli):
    run = labelled(HOSTILE)
    assert cli("report", "run", "--format", "docx").out.strip() == str(Path("run/report.docx"))
    document = docx.Document("run/report.docx")
    [header, *rows] = [[cell.text for cell in row.cells] for row in document.tables[0].rows]
    assert header[:3] == ["Model", "Replicates", "Mean"]
    means = {
        row["model"]: f"{row['mean']:.4f}" for row in run.summary(run.task.main_metric).to_pylist()
    }
    assert {row[0]: row[2] for row in rows} == means
    assert HOSTILE in means
    assert len(document.tables) == run.report().read_text().count("<table>")


def test_an_unknown_format_is_refused(refused):
    labelled("a")
    assert "docx" in refused("report", "run", "--format", "doc")


def test_markdown_keeps_a_users_text_as_text(capsys):
    print_table(
        pa.table({"study": ["1. x"], "model": [HOSTILE], "auc": [0.5]}),
        Format.MARKDOWN,
        heading=["study"],
    )
    tokens = MarkdownIt().enable(["table", "strikethrough"]).parse(capsys.readouterr().out)
    inline = [token.children for token in tokens if token.type == "inline"]
    assert {child.type for children in inline for child in children} == {"text"}
    texts = ["".join(child.content for child in children) for children in inline]
    assert texts == ["study: 1. x", "model", "auc", HOSTILE, "0.5000"]


def test_latex_keeps_a_users_text_as_text(capsys):
    print_table(pa.table({"a_b": [r"[\input{h}] $^ 5% #&~"], "gain": [-0.5]}), Format.LATEX)
    lines = [" ".join(line.split()) for line in capsys.readouterr().out.splitlines()]
    assert lines[0] == r"\begin{tabular}{lr}"
    assert lines[2] == r"a\_b & gain \\"
    assert lines[4] == (
        r"{[}\textbackslash{}input\{h\}{]} \$\textasciicircum{} 5\% \#\&\textasciitilde{} "
        r"& $-$0.5000 \\"
    )


@pytest.mark.parametrize("form", ["markdown", "latex"])
@pytest.mark.parametrize("command", ["summary", "compare", "status"])
def test_every_table_comes_in_both(cli, command, form):
    labelled("a")
    assert {"markdown": "| :--", "latex": r"\end{tabular}"}[form] in cli(
        command, "run", "--format", form
    ).out


def test_a_table_too_wide_for_the_page_goes_on_and_loses_no_cell():
    header = ["Model", *(f"year {year}" for year in range(2000, 2030))]
    row = ["logit", *(1e6 * number for number in range(1, 31))]
    grids = list(grids_of(Table("Losses.", header, [row]), "Table 1"))
    assert len(grids) > 1
    assert all(sum(grid.widths) <= PAGE_WIDTH + 1e-9 for grid in grids)
    assert {grid.rows[0][0] for grid in grids} == {"logit"}
    assert [cell for grid in grids for cell in grid.rows[0][1:]] == [f"{x:,.0f}" for x in row[1:]]


def test_long_labels_wrap_and_letters_without_a_font_are_named():
    canvas = matplotlib.figure.Figure()
    axes = canvas.subplots()
    axes.plot([0, 1], label="a model whose label goes on " * 9 + "to its end")
    axes.set_yticks([0, 1], ["Málaga", f"x{UNASSIGNED}"])
    legend = canvas.legend()
    assert fit_labels(canvas) == {UNASSIGNED}
    lines = legend.get_texts()[0].get_text().split("\n")
    assert len(lines) <= 3
    assert max(map(len, lines)) <= 32
    assert lines[-1].endswith("end")
