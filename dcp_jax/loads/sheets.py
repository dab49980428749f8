"""Workbooks and Parquet files, written out as CSV so that every layout has one reader."""

import csv
import io
import re
import warnings
import zipfile
from contextlib import closing, suppress
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import iterparse

from dcp_jax.errors import DcpError
from dcp_jax.io.checks import check_rows, check_unpacked, opened_as, zip_members
from dcp_jax.io.parquet import open_parquet, unpacked_bytes
from dcp_jax.loads.csv_header import MAX_CSV_BYTES, Source
from dcp_jax.loads.names import is_numeric, some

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
        zip_members(path, archive := zipfile.ZipFile(stream), MAX_WORKBOOK_BYTES)
        # Libraries that write formulas ask for this, and some save a 0 in place of each result.
        stale = bool(re.search(rb"fullCalcOnLoad=.[1t]", archive.read("xl/workbook.xml")))
        with (
            warnings.catch_warnings(action="ignore"),  # they concern styles and drawings
            closing(openpyxl.load_workbook(stream, read_only=True, data_only=True)) as book,
        ):
            return _sources(path, _chosen(path, book.worksheets, sheet), stale)


def _chosen(path: Path, sheets: list[Any], name: str | None) -> list[Any]:
    if name is None:
        return [sheet for sheet in sheets if sheet.sheet_state == "visible"]
    if named := [sheet for sheet in sheets if sheet.title.casefold() == name.casefold()]:
        return named
    raise DcpError(f"{path}: has no sheet {name!r}, only {some([repr(s.title) for s in sheets])}")


def _sources(path: Path, sheets: list[Any], stale: bool) -> dict[str, Source]:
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
        ranges = _merged_ranges(path, sheet, stale)
        _check_cells(path, sum(len(range(len(rows))[top:bottom]) for _, top, _, bottom in ranges))
        _fill_down(rows, ranges)
        check_unpacked(path, sum(len(cell) for row in rows for cell in row), MAX_CSV_BYTES)
        # A table may start anywhere on its sheet.
        starts = (next(k for k, cell in enumerate(row) if cell) for row in rows if any(row))
        left = min(starts, default=0)
        padded = (row[left:] + [""] * (width - len(row)) if any(row) else [] for row in rows)
        csv.writer(stream, lineterminator="\n").writerows(padded)
        sources[sheet.title] = Source(path, stream.getvalue(), f"sheet {sheet.title!r}, row")
    return sources


def _merged_ranges(path: Path, sheet: Any, stale: bool) -> list[tuple[int, int, int, int]]:
    """(left, top, right, bottom) from 1. On the way, formulas without a saved value are refused.

    openpyxl shows neither when it reads a sheet's values row by row.
    """
    from openpyxl.utils import range_boundaries

    with sheet._get_source() as stream:
        xml, ranges = stream.read(), []
    for _, node in iterparse(io.BytesIO(xml)) if re.search(rb"[<:](f|mergeCell)\b", xml) else ():
        tag = node.tag.rpartition("}")[2]
        if tag == "mergeCell":
            ranges.append(range_boundaries(node.get("ref")))
        elif tag == "row":
            node.clear()
        elif tag == "c" and node.find("{*}f") is not None and node.find("{*}is") is None:
            saved, is_text = node.findtext("{*}v"), node.get("t") == "str"
            if saved is None or not (saved or is_text) or (stale and saved == "0"):
                raise DcpError(
                    f"{path}, sheet {sheet.title!r}, cell {node.get('r')}: the formula has no "
                    "saved value; recalculate the workbook in a spreadsheet program and save it"
                )
    return sorted(ranges)


def _fill_down(rows: list[list[str]], ranges: list[tuple[int, int, int, int]]) -> None:
    """Repeat a merged label in each of its rows. A merged load may be their sum, so it is not."""
    # A number is a label only to the left of a row's own cells, where a data frame has its index.
    starts = [next((k for k, cell in enumerate(row) if cell), None) for row in rows]
    for left, top, _, bottom in ranges:
        label = "".join(rows[top - 1][left - 1 : left]) if top <= len(rows) else ""
        for row, start in zip(rows[top:bottom], starts[top:bottom], strict=True):
            if label and start is not None and (left <= start or not is_numeric(label)):
                row += [""] * (left - len(row))
                row[left - 1] = label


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
