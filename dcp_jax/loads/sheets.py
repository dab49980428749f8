"""Workbooks and Parquet files, written out as CSV so that every layout has one reader."""

import csv
import io
import warnings
import zipfile
from contextlib import closing, suppress
from pathlib import Path
from typing import Any

from dcp_jax.errors import DcpError
from dcp_jax.io.checks import check_rows
from dcp_jax.io.parquet import open_parquet, unpacked_bytes
from dcp_jax.io.unpacking import check_unpacked, opened_as, zip_members
from dcp_jax.loads.csv_header import MAX_CSV_BYTES, Source
from dcp_jax.loads.names import some

MAX_WORKBOOK_BYTES = 2**28  # unpacked
MAX_WORKBOOK_CELLS = 10**7  # with the empty ones above and to the left of others
MAX_PARQUET_BYTES = 2**29  # at 8 bytes a cell
_ROWS_PER_BATCH = 1024


def workbook_sources(path: Path, sheet: str | None) -> dict[str, Source]:
    """The named sheet, or else all visible ones."""
    try:
        import openpyxl
    except ImportError as error:
        raise DcpError(f'{path}: workbooks need the "xlsx" extra: pip install openpyxl') from error
    with opened_as(path, "an .xlsx workbook") as stream:
        zip_members(path, zipfile.ZipFile(stream), MAX_WORKBOOK_BYTES)
        with (
            warnings.catch_warnings(action="ignore"),  # they concern styles and drawings
            closing(openpyxl.load_workbook(stream, read_only=True, data_only=True)) as book,
        ):
            return _sources(path, _chosen(path, book.worksheets, sheet))


def _chosen(path: Path, sheets: list[Any], name: str | None) -> list[Any]:
    if name is None:
        return [sheet for sheet in sheets if sheet.sheet_state == "visible"]
    if named := [sheet for sheet in sheets if sheet.title.casefold() == name.casefold()]:
        return named
    raise DcpError(f"{path}: has no sheet {name!r}, only {some([repr(s.title) for s in sheets])}")


def _sources(path: Path, sheets: list[Any]) -> dict[str, Source]:
    sources, cells, characters = {}, 0, 0
    for sheet in sheets:
        sheet.reset_dimensions()  # some programs state a size that would cut off rows
        rows = []
        for row in sheet.iter_rows(values_only=True):
            rows.append(list(map(_text, row)))
            cells += max(1, len(row))
            characters += sum(map(len, rows[-1]))
            _check_cells(path, cells)
            check_unpacked(path, characters, MAX_CSV_BYTES)
        width, stream = max(map(len, rows), default=0), io.StringIO()
        _check_cells(path, width * sum(map(any, rows)))
        # A table may start anywhere on its sheet.
        starts = (next(k for k, cell in enumerate(row) if cell) for row in rows if any(row))
        left = min(starts, default=0)
        padded = (row[left:] + [""] * (width - len(row)) if any(row) else [] for row in rows)
        csv.writer(stream, lineterminator="\n").writerows(padded)
        sources[sheet.title] = Source(path, stream.getvalue(), f"sheet {sheet.title!r}, row")
    return sources


def _text(value: Any) -> str:
    if isinstance(value, float):
        return repr(value).removesuffix(".0")
    return "" if value is None else " ".join(str(value).splitlines())


def parquet_source(path: Path) -> Source:
    """A file's columns under their names."""
    with open_parquet(path) as file:
        import pyarrow
        import pyarrow.csv

        check_rows(path, file.metadata.num_rows)
        check_unpacked(path, unpacked_bytes(file), MAX_PARQUET_BYTES)
        # Text that repeats is stored once, so the footer can understate the size.
        batches, size = [], 0
        for batch in file.iter_batches(_ROWS_PER_BATCH, use_threads=False):
            batches.append(batch)
            check_unpacked(path, size := size + batch.nbytes, MAX_PARQUET_BYTES)
        table = pyarrow.Table.from_batches(batches, file.schema_arrow)
        columns = [
            _writable(path, *pair) for pair in zip(table.column_names, table.columns, strict=True)
        ]
        table = pyarrow.table(columns, [" ".join(name.split()) for name in table.column_names])
        stream = io.BytesIO()
        with pyarrow.csv.CSVWriter(stream, table.schema) as writer:
            for batch in table.to_batches():
                writer.write(batch)
                check_unpacked(path, stream.tell(), MAX_CSV_BYTES)
    return Source(path, stream.getvalue().decode(errors="replace"), "row", first=0)


def _writable(path: Path, name: str, column: Any) -> Any:
    import pyarrow

    kind = column.type
    if pyarrow.types.is_nested(kind):
        raise DcpError(f"{path}: column {name[:40]!r} holds lists; a table needs one value a cell")
    if pyarrow.types.is_floating(kind):
        return column.cast(pyarrow.float64())  # so that the text gives back the very number
    if pyarrow.types.is_timestamp(kind):
        with suppress(pyarrow.ArrowInvalid):  # fractions of a second stay
            return column.cast(pyarrow.timestamp("s", kind.tz))
    return column


def _check_cells(path: Path, cells: int) -> None:
    if cells > MAX_WORKBOOK_CELLS:
        raise DcpError(
            f"{path}: more than the limit of {MAX_WORKBOOK_CELLS:,} cells; save it as CSV"
        )
