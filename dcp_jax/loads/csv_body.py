"""The rows below a table's header, as numbers and text."""

import csv
import math
import re
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, groupby, islice
from typing import Any

import numpy as np

from dcp_jax.errors import DcpError
from dcp_jax.loads.csv_header import Header, Source, split_rows
from dcp_jax.loads.csv_numbers import NumberFormat
from dcp_jax.loads.names import is_numeric
from dcp_jax.loads.sets import Floats

TOTAL = re.compile(
    r"\s*(?:(?:grand |sub)?totals?|sum|summe|gesamt|somme|totale|suma|合計|合计):?\s*",
    re.IGNORECASE,
)
_COMMA_HINT = "; a number with a comma in it needs quotes, or semicolons between cells"
_UNKNOWN_COST = {"", "-", "na", "n/a", "#n/a", "nan", "none", "null"}
_UNIT_CELL = re.compile(r"\s*[(\[]?(?:mw|mvar)[)\]]?\s*", re.IGNORECASE)
_TRUTHS = {"true": 1.0, "false": 0.0, "wahr": 1.0, "falsch": 0.0, "vrai": 1.0, "faux": 0.0}
_THREE_DECIMALS = re.compile(r"\.(?<!:\d\d\.)\d{3}(?!\d)")  # but not a time's milliseconds
_BLOCK = 2**20


@dataclass(frozen=True)
class Cells:
    values: Floats  # (rows, numeric columns)
    texts: list[list[str]]  # for each text column, without padding
    cost: Floats | None  # (rows,) NaN where unknown


@dataclass(frozen=True)
class Body:
    """Each pass splits the rows anew, which keeps memory small."""

    source: Source
    header: Header
    numeric: Sequence[int]  # the columns that must hold a number, in rising order
    textual: Sequence[int] = ()
    cost: int | None = None
    statuses: frozenset[int] = frozenset()  # numeric columns that may also say true or false

    def read(self, nominal: Sequence[float] = ()) -> Cells:
        """`nominal`, the usual size of each numeric column, helps to tell what 1.234 means."""
        cells = self._read_plain(nominal) or self._read_any(nominal)
        if not len(cells.values):
            raise DcpError(f"{self.source.path}: holds no instances")
        return cells

    def where(self, row: int) -> str:
        return self.source.where(next(islice(self._rows(), row, None))[0])

    def __iter__(self) -> Iterator[list[str]]:
        """The numeric cells of each row."""
        for _, row in self._rows():
            yield [*(row[column] for column in self.numeric), self._cost_cell(row)]

    def _read_plain(self, nominal: Sequence[float]) -> Cells | None:
        """NumPy's reader, many times faster than `_read_any`. None unless the two must agree."""
        width, delimiter = len(self.header.cells), self.header.delimiter
        floats = {*self.numeric, self.cost}
        # Neighbouring numbers share a field, and of other columns one character is kept.
        kinds = {k: "O" for k in self.textual} | dict.fromkeys(floats, "f8")
        runs = [(kind, list(run)) for kind, run in groupby(range(width), kinds.get)]
        dtype = [(str(run[0]), kind or "U1", (len(run),)) for kind, run in runs]
        filled = 0

        def blocks() -> Iterator[list[str]]:
            nonlocal filled
            for lines in _line_blocks(self.source.text, self.header.line):
                filled += len(lines) - lines.count("")
                yield lines

        try:
            with warnings.catch_warnings(action="error"):  # NumPy warns of an empty table
                options: Any = {"comments": None, "quotechar": '"', "ndmin": 1}
                table = np.loadtxt(
                    chain.from_iterable(blocks()), dtype, delimiter=delimiter, **options
                )
        except (ValueError, UserWarning):
            return None
        column = {k: table[str(run[0])][:, j] for _, run in runs for j, k in enumerate(run)}
        parts = [table[str(run[0])] for kind, run in runs if kind == "f8"]
        values = parts[0] if len(parts) == 1 else np.hstack(parts)
        cost = None if self.cost is None else column[self.cost].copy()
        if self.cost is not None:
            values = np.delete(values, sum(k < self.cost for k in self.numeric), axis=1)
        texts = [list(map(str.strip, column[k].tolist())) for k in self.textual]
        last_row = next(
            split_rows([self.source.text[-_BLOCK:].rstrip().rpartition("\n")[2]], delimiter), []
        )
        doubtful = (
            len(table) != filled  # a quote spans lines
            or not np.isfinite(values).all()
            or (cost is not None and np.isinf(cost).any())
            or any('"' in "".join(cells) for cells in texts)
            or any((column[k] != "").any() for k in self._unnamed())
            or any(map(TOTAL.fullmatch, last_row))
            or (delimiter != "," and self._may_group_digits(values, nominal))
        )
        return None if doubtful else Cells(values, texts, cost)

    def _may_group_digits(self, values: Floats, nominal: Sequence[float]) -> bool:
        """Whether a point that NumPy took for a decimal mark may separate thousands."""
        # Two quick answers come first, since `NumberFormat` may have to look at every cell.
        if not _THREE_DECIMALS.search(self.source.text):
            return False
        sized = np.flatnonzero(nominal)
        ratios = abs(values[:, sized] / np.take(nominal, sized))
        if (values[:100, sized] % 1).any() and 0.1 <= ratios.min() <= ratios.max() <= 10:
            return False
        return NumberFormat(self, list(nominal), self.header.delimiter).mark != "."

    def _read_any(self, nominal: Sequence[float]) -> Cells:
        count = sum(1 for _ in self._rows())
        numbers = NumberFormat(self, list(nominal), self.header.delimiter)
        values, cost = np.zeros((count, len(self.numeric))), np.full(count, math.nan)
        texts: list[list[str]] = [[] for _ in self.textual]
        for k, (line, row) in enumerate(self._rows()):
            values[k] = numbers.plain_row([row[c] for c in self.numeric]) or [
                self._number(numbers, line, column, row[column]) for column in self.numeric
            ]
            if known_cost := self._cost_cell(row):
                assert self.cost is not None
                cost[k] = self._number(numbers, line, self.cost, known_cost)
            for cells, column in zip(texts, self.textual, strict=True):
                cells.append(row[column].strip())
        if count > 1 and any(map(TOTAL.fullmatch, row)):
            where = self.source.where(line)
            raise DcpError(f"{where}: the last row is a summary, not an instance; remove it")
        return Cells(values, texts, None if self.cost is None else cost)

    def _rows(self) -> Iterator[tuple[int, list[str]]]:
        unnamed = self._unnamed()
        for line, row in filled_rows(self.source, self.header):
            self._check_layout(line, row, unnamed)
            yield line, row

    def _unnamed(self) -> list[int]:
        """The columns that must stay empty. A slipped cell moves right, never into the margin."""
        cells = self.header.cells
        return [k for k in range(self.header.margin, len(cells)) if not cells[k].strip()]

    def _cost_cell(self, row: list[str]) -> str:
        """Without its dollar sign; empty where the cost is unknown."""
        cell = "" if self.cost is None else row[self.cost].replace("$", "").strip()
        return "" if cell.lower() in _UNKNOWN_COST else cell

    def _number(self, numbers: NumberFormat, line: int, column: int, cell: str) -> float:
        if column in self.statuses and cell.strip().lower() in _TRUTHS:
            return _TRUTHS[cell.strip().lower()]
        where = f"{self.source.where(line)}, column {self.header.cells[column].strip()}"
        if not cell.strip():
            advice = "1 for in service" if column in self.statuses else "0 for none"
            raise DcpError(f"{where}: the cell is empty; write {advice}")
        try:
            return numbers.parse(cell)
        except ValueError as error:
            raise DcpError(f"{where}: {cell.strip()[:40]!r} {error}") from error

    def _check_layout(self, line: int, row: list[str], unnamed: list[int]) -> None:
        """Refuse a row whose cells may have slipped into the wrong columns."""
        header, where = self.header, self.source.where(line)
        width = len(header.cells)
        hint = _COMMA_HINT if header.delimiter == "," and len(row) > width else ""
        # A slip ends in a spare empty cell if the last column is one that may be empty.
        last = self.numeric[-1]
        ends_with_load = width - 1 - last == sum(column > last for column in unnamed)
        if len(row) != width and not (ends_with_load and len(row) > last):
            above = "first row" if header.layout == "bare" else "header"
            raise DcpError(f"{where}: the {above} has {width} cells and this row {len(row)}{hint}")
        for column in (*unnamed, *range(width, len(row))):
            if column < len(row) and row[column].strip():
                raise DcpError(f"{where}: column {column + 1} has no name{hint}")
        if any(cell.count(header.delimiter) > last and "\n" in cell for cell in row):
            raise DcpError(f"{where}: a quote is left open, and swallows the rows below")


def filled_rows(source: Source, header: Header) -> Iterator[tuple[int, list[str]]]:
    """The first line number and the cells of each row of data."""
    reader = split_rows(islice(source.lines(), header.line, None), header.delimiter)
    line = header.line + 1
    try:
        for row in reader:
            if not _is_filler(row, header):
                yield line, row
            line = header.line + reader.line_num + 1
    except csv.Error as error:
        raise DcpError(f"{source.where(line)}: {error}; is a quote left open?") from error


def _is_filler(row: list[str], header: Header) -> bool:
    """An empty row, a comment, the header again, or a row of units such as MW and MVAr."""
    if not any(cell.strip() for cell in row):
        return True
    if row == header.cells:
        return not all(map(is_numeric, row))
    if row[0].startswith("#") and not any(cell.strip() for cell in row[1:]):
        return "\n" not in row[0]
    if any(c.isdigit() for c in row[-1]):  # the usual case, settled quickly
        return False
    text = "".join(row).lower()
    if any(c.isdigit() for c in text) or re.search("[kg]w|[kg]var|p[.]?u", text):
        return False
    return any(map(_UNIT_CELL.fullmatch, row))


def _line_blocks(text: str, skip: int) -> Iterator[list[str]]:
    """The lines after the first `skip`, a megabyte at a time."""
    start = 0
    for _ in range(skip):
        start = text.find("\n", start) + 1 or len(text)
    while start < len(text):
        end = text.find("\n", start + _BLOCK) + 1 or len(text)
        yield text[start:end].split("\n")
        start = end
