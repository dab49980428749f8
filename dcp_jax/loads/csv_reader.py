"""Loads from CSV, as spreadsheets save it."""

import csv
import math
import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

import numpy as np

from dcp_jax.errors import DcpError
from dcp_jax.grid import Grid
from dcp_jax.io.text import read_bytes, read_text
from dcp_jax.loads.checks import MAX_INSTANCES, check_size, warn
from dcp_jax.loads.csv_header import Header, read_header, split_rows
from dcp_jax.loads.csv_numbers import NumberFormat
from dcp_jax.loads.sets import Loads

MAX_CSV_BYTES = 2**30

_COMMA_HINT = "; a number with a comma in it needs quotes, or semicolons between cells"
_UNKNOWN_COST = {"", "-", "na", "n/a", "#n/a", "nan", "none", "null"}
_TOTAL = re.compile(
    r"\s*(?:(?:grand |sub)?totals?|sum|summe|gesamt|somme|totale|suma|合計|合计):?\s*",
    re.IGNORECASE,
)
_UNIT_CELL = re.compile(r"\s*[(\[]?(?:mw|mvar)[)\]]?\s*", re.IGNORECASE)


def read_csv(path: Path, grid: Grid) -> Loads:
    text = read_text(path, MAX_CSV_BYTES)
    if (lines := text.count("\n")) > 2 * MAX_INSTANCES:
        raise DcpError(f"{path}: {lines:,} lines are more than the limit of {2 * MAX_INSTANCES:,}")
    header = read_header(path, _lines(text), grid)
    table = _Table(path, text, header)
    count = sum(1 for _ in table.rows())
    check_size(path, count, grid.n_bus)

    targets = np.array(header.targets)
    nominal = grid.base_mva * np.concatenate([grid.pd, grid.qd])[targets]
    numbers = NumberFormat(table, nominal.tolist(), header.delimiter)
    values, cost, ids = np.zeros((count, 2 * grid.n_bus)), np.full(count, math.nan), []
    for k, (line, row) in enumerate(table.rows()):
        values[k, targets] = numbers.plain_row([row[c] for c in header.loads]) or [
            table.number(numbers, line, column, row[column]) for column in header.loads
        ]
        if known_cost := table.cost_cell(row):
            assert header.cost is not None
            cost[k] = table.number(numbers, line, header.cost, known_cost)
        ids.append(("" if header.id is None else row[header.id].strip()) or str(k + 1))
    if count > 1 and any(map(_TOTAL.fullmatch, row)):
        raise DcpError(
            f"{path}, line {line}: the last row is a summary, not an instance; remove it"
        )
    _warn_of_code_page(path, ids)
    values /= grid.base_mva
    pd, qd = np.hsplit(values, 2)
    return Loads(pd, qd, tuple(ids), None if header.cost is None else cost)


@dataclass(frozen=True)
class _Table:
    """The rows below the header. Each pass splits them anew, which keeps memory small."""

    path: Path
    text: str
    header: Header

    def __iter__(self) -> Iterator[list[str]]:
        """The numeric cells of each row."""
        for _, row in self.rows():
            yield [*(row[column] for column in self.header.loads), self.cost_cell(row)]

    def rows(self) -> Iterator[tuple[int, list[str]]]:
        """Each instance's first line number and cells."""
        header = self.header
        reader = split_rows(islice(_lines(self.text), header.line, None), header.delimiter)
        unnamed = [column for column, name in enumerate(header.cells) if not name.strip()]
        line = header.line + 1
        try:
            for row in reader:
                if not self._is_filler(row):
                    self._check_layout(line, row, unnamed)
                    yield line, row
                line = header.line + reader.line_num + 1
        except csv.Error as error:
            raise DcpError(f"{self.path}, line {line}: {error}; is a quote left open?") from error

    def cost_cell(self, row: list[str]) -> str:
        """Without its dollar sign; empty where the cost is unknown."""
        cell = "" if self.header.cost is None else row[self.header.cost].replace("$", "").strip()
        return "" if cell.lower() in _UNKNOWN_COST else cell

    def number(self, numbers: NumberFormat, line: int, column: int, cell: str) -> float:
        where = f"{self.path}, line {line}, column {self.header.cells[column].strip()}"
        if not cell.strip():
            raise DcpError(f"{where}: the cell is empty; write 0 for no load")
        try:
            return numbers.parse(cell)
        except ValueError as error:
            raise DcpError(f"{where}: {cell.strip()[:40]!r} {error}") from error

    def _is_filler(self, row: list[str]) -> bool:
        """An empty row, a comment, the header again, or a row that only says MW and MVAr."""
        if not any(cell.strip() for cell in row) or row == self.header.cells:
            return True
        if row[0].startswith("#") and not any(cell.strip() for cell in row[1:]):
            return "\n" not in row[0]
        return all(c < len(row) and _UNIT_CELL.fullmatch(row[c]) for c in self.header.loads)

    def _check_layout(self, line: int, row: list[str], unnamed: list[int]) -> None:
        """Refuse a row whose cells may have slipped into the wrong columns."""
        header, where = self.header, f"{self.path}, line {line}"
        width = len(header.cells)
        hint = _COMMA_HINT if header.delimiter == "," and len(row) > width else ""
        # A slip ends in a spare empty cell if the last column is one that may be empty.
        last = header.loads[-1]
        ends_with_load = width - 1 - last == sum(column > last for column in unnamed)
        if len(row) != width and not (ends_with_load and len(row) > last):
            raise DcpError(f"{where}: the header has {width} cells and this row {len(row)}{hint}")
        for column in (*unnamed, *range(width, len(row))):
            # A first column without a name is a data frame's index.
            if 0 < column < len(row) and row[column].strip():
                raise DcpError(f"{where}: column {column + 1} has no name{hint}")
        if any(cell.count(header.delimiter) > last and "\n" in cell for cell in row):
            raise DcpError(f"{where}: a quote is left open, and swallows the rows below")


def _warn_of_code_page(path: Path, ids: list[str]) -> None:
    """Numbers read the same in every code page, but an id's letters do not."""
    doubtful = next((name for name in ids if not name.isascii()), None)
    if doubtful is None or not path.is_file():
        return
    data = read_bytes(path, MAX_CSV_BYTES)
    letter = next(c for c in doubtful if not c.isascii())
    if b"\0" not in data and letter.encode() not in data:  # neither UTF-16 nor UTF-8
        warn(path, f"not UTF-8, so ids such as {doubtful[:40]!r} were read as Windows-1252")


def _lines(text: str) -> Iterator[str]:
    """Like iterating over a file, without copying the text."""
    for match in re.finditer(r"[^\n]*\n|[^\n]+", text):
        yield match[0].rstrip(" \n") + "\n"
