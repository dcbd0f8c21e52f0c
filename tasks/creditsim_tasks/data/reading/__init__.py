"""One reader for every task. What it cannot be sure of, it refuses, naming the setting to add.

files (`folders`) -> bytes (`containers`) -> rows of text (`text_files`, `workbooks`) ->
header and body (`layout`, `summary_rows`), or typed columns (`typed_files`) -> numbers, dates or
text (`table`, by `numbers`, `dates` and `levels`)
"""

from creditsim_tasks.data.reading.options import ReadOptions, TableInput
from creditsim_tasks.data.reading.table import Table

__all__ = ["ReadOptions", "Table", "TableInput"]
