"""CSV output in which users' text stays text."""

import csv
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, TextIO

import numpy as np

# Spreadsheets that split at semicolons or tabs start a new cell there too.
_FORMULA_START = re.compile(r"(^|[;\t\r\n])([ \"]*[=+\-@\uff1d\uff0b\uff0d\uff20])")
_NUMBER = re.compile(r"[+-]?[0-9]+(?:\.[0-9]+)?")
# Text without these needs neither quotes nor an apostrophe; "\0" stands before each cell.
_SPECIAL = re.compile(r"[\",;\t\r\n]|\0[\s=+\-@\uff1d\uff0b\uff0d\uff20]")
_CELLS_PER_BLOCK = 2**18


def write_csv(stream: TextIO, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Write a table. Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    writer = csv.writer(stream, lineterminator="\n")
    writer.writerow(map(_inert, header))
    writer.writerows(map(_inert, row) for row in rows)


def write_columns(stream: TextIO, columns: Mapping[str, Any], header: bool = True) -> None:
    """Like `write_csv`, and several times faster, for columns of numbers, booleans or text.

    Numbers keep every digit, and one that is not finite is an empty cell. Booleans are written
    as true and false.
    """
    if header:
        write_csv(stream, list(columns), [])
    step = max(1, _CELLS_PER_BLOCK // len(columns))
    for start in range(0, max(map(len, columns.values())), step):
        cells = [_cells(column[start : start + step]) for column in columns.values()]
        rows = map(",".join, zip(*cells, strict=True))
        stream.write("\n".join(row or '""' for row in rows) + "\n")


def _cells(column: Any) -> Sequence[str]:
    if not isinstance(column[0], str):
        column = np.asarray(column)
        if column.dtype.kind == "b":
            return np.array(["false", "true"], object)[column.astype(int)].tolist()
        if column.dtype.kind in "fiu":
            cells = list(map(repr, column.tolist()))
            for row in np.flatnonzero(~np.isfinite(column)):
                cells[row] = ""
            return cells
    values = column.tolist() if isinstance(column, np.ndarray) else column
    if set(map(type, values)) == {str} and not _SPECIAL.search("\0" + "\0".join(set(values))):
        return values
    return [_cell(value) for value in values]


def _cell(value: object) -> str:
    if isinstance(value, bool | float | np.bool_ | np.floating):
        return _cells([value])[0]
    text = "" if value is None else str(_inert(value))
    return '"' + text.replace('"', '""') + '"' if re.search('[",\n]', text) else text


def _inert(cell: object) -> object:
    if not isinstance(cell, str) or _NUMBER.fullmatch(cell):
        return cell
    # Python quotes a cell for a bare carriage return only in some versions.
    text = _FORMULA_START.sub(r"\1'\2", cell.replace("\r", "\n"))
    return f"'{text}" if text[:1].isspace() else text
