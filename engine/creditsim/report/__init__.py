"""The HTML report. The engine owns the page, and each task supplies its chapters."""
