"""The HTML report. The engine owns the page, and a task fills its chapters with these."""

from creditsim.task.chapters import Chapter, Figure, Table

__all__ = ["Chapter", "Figure", "Table"]
