"""The report. The engine owns its layout, and a task fills its chapters with these."""

from creditsim.report.drawing import GUIDE, Palette, forest_height, panel_rows, panels
from creditsim.results.ranking import ranking_findings, ranking_tables, what_could_be_missed
from creditsim.task.chapters import Block, Chapter, Figure, Table

__all__ = [
    "GUIDE",
    "Block",
    "Chapter",
    "Figure",
    "Palette",
    "Table",
    "forest_height",
    "panel_rows",
    "panels",
    "ranking_findings",
    "ranking_tables",
    "what_could_be_missed",
]
