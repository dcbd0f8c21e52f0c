"""Writing a run's views as Excel sheets, or as CSV or Parquet files, for `creditsim export`."""

import io
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
import pyarrow.parquet as pq

from creditsim.errors import InputError, unknown
from creditsim.results.catalog import quoted
from creditsim.results.comparing import compare_models
from creditsim.results.snapshot import Snapshot
from creditsim.results.status import all_cautions, plain_notes
from creditsim.store.files import publishing, writing_to

FORMATS = ("xlsx", "csv", "parquet")
SHEET_ROWS = 1_048_575
MAX_SHEETS_PER_VIEW = 2
_CELL_CHARACTERS = 32_767
_CUT = " [cut]"

Tables = Iterator[tuple[str, pa.RecordBatchReader]]


class Exported(NamedTuple):
    files: list[Path]
    notes: list[str]


def export(run: Snapshot, to: str, out: Path, views: Sequence[str] | None) -> Exported:
    if to not in FORMATS:
        raise InputError(unknown("format", to, FORMATS))
    for name in views or ():
        if name not in run.views.names:
            raise InputError(unknown("view", name, run.views.names))
    names = list(dict.fromkeys(views or run.views.names))
    notes = []
    for name in list(names) if to == "xlsx" else ():
        rows = run.sql(f"select count(*) from {quoted(name)}")[0][0].as_py()
        if rows > SHEET_ROWS * MAX_SHEETS_PER_VIEW and not views:
            names.remove(name)
            notes.append(
                f"{name} is left out: it has {rows:,} rows. Export it to csv or parquet, or name "
                "it with --view."
            )
        elif rows > SHEET_ROWS:
            notes.append(f"{name} has {rows:,} rows, and goes on over further sheets.")
    tables = _tables(run, names, notes, whole=not views)
    with writing_to(out):
        if to == "xlsx":
            path = out if out.suffix == ".xlsx" else out / f"{run.spec.name}.xlsx"
            with publishing(path) as file:
                _write_workbook(tables, file)
            return Exported([path], notes)
        files = []
        for name, batches in tables:
            files.append(out / f"{name}.{to}")
            with publishing(files[-1]) as file:
                (_write_csv if to == "csv" else _write_parquet)(batches, file)
    return Exported(files, notes)


def _tables(run: Snapshot, names: Sequence[str], notes: Sequence[str], *, whole: bool) -> Tables:
    if whole:
        remarks = pa.array([*plain_notes(run), *run.views.once(all_cautions), *notes], pa.string())
        yield "notes", pa.table({"note": remarks}).to_reader()
        if "summary" in names:
            yield "summary", run.views.batches("summary")
            names = [name for name in names if name != "summary"]
        with suppress(InputError):  # With one model there is none.
            comparison = compare_models(run.samples([run.task.main_metric]), "corrected")
            yield "compare", comparison.to_reader()
    for name in names:
        yield name, run.views.batches(name)


def _write_parquet(batches: pa.RecordBatchReader, file: BinaryIO) -> None:
    with pq.ParquetWriter(file, batches.schema, compression="zstd") as writer:
        for batch in batches:
            writer.write_batch(batch)


def _write_csv(batches: pa.RecordBatchReader, file: BinaryIO) -> None:
    def harmless(text: pa.Array) -> pa.Array:
        # A spreadsheet runs such text as a formula, unless it starts with an apostrophe.
        is_text = pa.types.is_string(text.type)
        return pc.replace_substring_regex(text, r"^([=+\-@\t\r])", r"'\1") if is_text else text

    names = harmless(pa.array(batches.schema.names)).to_pylist()
    schema = pa.schema(zip(names, _flat(batches.schema.empty_table()).schema.types, strict=True))
    with pyarrow.csv.CSVWriter(file, schema) as writer:
        for batch in batches:
            writer.write_table(
                pa.table([harmless(column) for column in _flat(batch).columns], schema=schema)
            )


def _write_workbook(tables: Tables, file: BinaryIO) -> None:
    import xlsxwriter

    content = io.BytesIO()
    options = {
        "constant_memory": True,
        "remove_timezone": True,
        "nan_inf_to_errors": True,
        "default_date_format": "yyyy-mm-dd hh:mm:ss",
    }
    with xlsxwriter.Workbook(content, options) as workbook:
        bold = workbook.add_format({"bold": True})

        def new_sheet(title: str, columns: Sequence[str]) -> Any:
            sheet = workbook.add_worksheet(title)
            # Text is always written as text: never as a formula, a link or a number.
            sheet.add_write_handler(str, _write_text)
            sheet.freeze_panes(1, 0)
            for index, column in enumerate(columns):
                sheet.set_column(index, index, max(12, len(column) + 2))
            sheet.write_row(0, 0, columns, bold)
            return sheet

        for name, batches in tables:
            sheet = new_sheet(name[:31], batches.schema.names)
            written = 0
            for batch in batches:
                columns = [column.to_pylist() for column in _flat(batch).columns]
                for row in zip(*columns, strict=True):
                    sheet_number, row_number = divmod(written, SHEET_ROWS)
                    if sheet_number and not row_number:
                        sheet = new_sheet(f"{name[:25]} ({sheet_number + 1})", batches.schema.names)
                    sheet.write_row(row_number + 1, 0, row)
                    written += 1
    file.write(content.getbuffer())


def _write_text(sheet: Any, row: int, column: int, text: str, *style: Any) -> Any:
    if len(text) > _CELL_CHARACTERS:
        text = text[: _CELL_CHARACTERS - len(_CUT)] + _CUT
    return sheet.write_string(row, column, text, *style)


def _flat(batch: pa.RecordBatch | pa.Table) -> pa.Table:
    """Turn each list into one text, which a cell of a sheet can hold."""
    columns = [
        pc.binary_join(column.cast(pa.list_(pa.string())), "; ")
        if pa.types.is_list(column.type)
        else column
        for column in batch.columns
    ]
    return pa.table(columns, batch.schema.names)
