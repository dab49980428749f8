"""Finding a table's header, its delimiter and its layout, with the user's word where in doubt."""

import csv
import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal, get_args

from tyro.conf import UseAppendAction, arg

from dcp_jax.errors import DcpError
from dcp_jax.grid.changes import CHANGE_FIELDS
from dcp_jax.loads import names

Labels = Literal["buses", "areas", "positions", "ordinals", "ranks", "none"]
Rows = Literal["instances", "buses"]
if TYPE_CHECKING:
    from _csv import Reader

# A row per instance; a row per instance and bus; a row per bus; or numbers with no header.
Layout = Literal["wide", "long", "transposed", "bare"]

MAX_CSV_BYTES = 2**30
_DELIMITERS = ",;\t| "
_SEARCHED_LINES = 100
_MAX_HEADER_CHARACTERS = 2**24
_MENTIONS_A_BUS_LOAD = re.compile(r"[pq]d[_ -]?[0-9]")
_OTHER_UNIT = re.compile(r"\b(?:[kg]w|[kg]var|p\.?u|per[ -]unit)\b", re.IGNORECASE)


@dataclass(frozen=True)
class LoadFormat:
    """How to read a load file, and what to join to it. An error says when a reading is needed."""

    # What the numbers that label loads are: the case's bus numbers, its area numbers, or a count
    # of its buses from 0 (positions) or from 1 (ordinals), or from 0 by rising number (ranks).
    # "none": the table holds only loads.
    load_labels: Labels | None = None
    # What each row of a table without a header is.
    load_rows: Rows | None = None
    # The workbook's sheet that holds the loads.
    sheet: str | None = None
    # A table with times and a column per part, joined to the loads by time, as in pmax=wind.csv.
    # FIELD is pmax, pmin, gen_status, cost_factor, branch_status, smax, vmin or vmax.
    series: Annotated[tuple[str, ...], UseAppendAction, arg(metavar="FIELD=FILE")] = ()

    def __post_init__(self) -> None:
        for name, choices in (("load_labels", get_args(Labels)), ("load_rows", get_args(Rows))):
            if getattr(self, name) not in (None, *choices):
                raise DcpError(
                    f"{name} must be one of {', '.join(choices)}, not {getattr(self, name)!r}"
                )
        given = self.series if isinstance(self.series, list | tuple) else [self.series]
        for entry in given:
            field, _, file = str(entry).partition("=")
            if not (isinstance(entry, str) and field in CHANGE_FIELDS and file):
                raise DcpError(
                    f"--series takes FIELD=FILE, with one of {', '.join(CHANGE_FIELDS)} as the "
                    f"field; not {entry!r}"
                )
        object.__setattr__(self, "series", tuple(given))


@dataclass(frozen=True)
class Source:
    """A table as delimited text: a CSV file, or a sheet or Parquet file written out as one."""

    path: Path
    text: str
    place: str = "line"  # what a line is called in messages
    first: int = 1  # and the number of the first

    def where(self, line: int) -> str:
        return f"{self.path}, {self.place} {line - 1 + self.first}"

    def lines(self) -> Iterator[str]:
        """Like iterating over a file, without copying the text."""
        for match in re.finditer(r"[^\n]*\n|[^\n]+", self.text):
            yield match[0].rstrip(" \n") + "\n"


@dataclass(frozen=True)
class Header:
    """Columns are counted from 0, lines from 1."""

    line: int  # the rows start below it
    delimiter: str
    cells: list[str]  # as written
    layout: Layout

    @property
    def margin(self) -> int:
        """The number of columns before the first name: empty ones, or a data frame's index."""
        return next((k for k, cell in enumerate(self.cells) if cell.strip()), 0)


def split_rows(lines: Iterable[str], delimiter: str) -> "Reader":
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


def find_header(source: Source, load_format: LoadFormat) -> Header | None:
    """The header is the first line that names loads; a title may precede it."""
    lines = _first_lines(source)
    header = _per_bus_header(lines) or _other_header(lines, load_format)
    if header is not None:
        _check_title(source, lines[: header.line - (header.layout != "bare")], header)
    return header


def find_named_header(
    source: Source, is_known: Callable[[str], bool], in_mw: bool = True
) -> Header | None:
    """Of the lines above the first row of numbers, that with the most known `plain` names."""
    lines, found, most = _first_lines(source), None, 0
    for number, line in enumerate(lines, 1):
        splits = {d: _cells(line, d) for d in _DELIMITERS if d in line or d == "\t"}
        counts = {d: sum(is_known(names.plain(x)) for x in cells) for d, cells in splits.items()}
        if counts.get(" ", 0) <= len(splits.get(" ", ())) / 2:  # spaces also split a title
            counts[" "] = 0
        delimiter = max(counts, key=counts.__getitem__)
        if counts[delimiter] > most:
            found, most = Header(number, delimiter, splits[delimiter], "wide"), counts[delimiter]
        elif found and any(map(names.is_numeric, _cells(line, found.delimiter)[1:])):
            break
    if found is not None:
        _check_title(source, lines[: found.line - 1], found, in_mw)
    return found


def _first_lines(source: Source) -> list[str]:
    lines = list(islice(source.lines(), _SEARCHED_LINES))
    for number, line in enumerate(lines, 1):
        if len(line) > _MAX_HEADER_CHARACTERS:
            raise DcpError(f"{source.where(number)}: over {_MAX_HEADER_CHARACTERS:,} characters")
    return lines


def _per_bus_header(lines: list[str]) -> Header | None:
    """The first line with a name such as pd_3 in it."""
    for number, line in enumerate(lines, 1):
        if not _MENTIONS_A_BUS_LOAD.search(names.plain(line)):
            continue
        delimiter = max(_DELIMITERS, key=lambda d: _bus_loads(_cells(line, d)))
        cells = _cells(line, delimiter)
        if _bus_loads(cells[:1]) and cells[1:] and all(map(names.is_numeric, cells[1:])):
            return _header_above(lines, number, delimiter, len(cells))
        # Spaces also split a title that mentions a column, so there loads must be the majority.
        if _bus_loads(cells) > (len(cells) / 2 if delimiter == " " else 0):
            return Header(number, delimiter, cells, "wide")
    return None


def _header_above(lines: list[str], number: int, delimiter: str, width: int) -> Header | None:
    """Of a table whose rows, from about line `number` on, start with names such as pd_3."""
    for above in range(1, number):
        cells = _cells(lines[above - 1], delimiter)
        if len(cells) == width and all(cell.strip() for cell in cells[1:]):
            return Header(above, delimiter, cells, "transposed")
    return None


def _other_header(lines: list[str], load_format: LoadFormat) -> Header | None:
    """The last line that names loads above the first row of numbers: a title may be "Load"."""
    found, titled = None, False
    for number, line in enumerate(lines, 1):
        if not line.strip(_DELIMITERS + '"\n') or line.startswith("sep="):
            continue
        if found and _is_row(line, found):
            break
        if not titled and (bare := _bare_header(number, line, load_format)):
            return bare  # "0,40,80", with nothing but comments above it
        # Try each delimiter in the line, and take the first under which it names a layout.
        splits = [(d, _cells(line, d)) for d in _DELIMITERS if d in line.strip(" #")]
        # A single column, "Load (MW)", is tried as tab-separated before spaces may split it.
        # Under a tab, neither decimal mark is taken for granted.
        splits.insert(len(splits) - (" " in dict(splits)), ("\t", _cells(line, "\t")))
        layouts = ((d, cells, _layout(cells, d, load_format)) for d, cells in splits)
        headers = (Header(number, d, cells, layout) for d, cells, layout in layouts if layout)
        found = next(headers, found)
        titled = titled or not line.startswith("#")
    return found


def _is_row(line: str, header: Header) -> bool:
    """Whether the line has a number under the header's first load or label."""
    named = map(names.plain, header.cells)
    column = next((k for k, x in enumerate(named) if names.is_load(x) or names.label_scope(x)), 1)
    cells = _cells(line, header.delimiter)
    fits = len(header.cells) > 1 or len(_cells(line, ",")) <= 2
    return fits and column < len(cells) and names.is_numeric(cells[column])


def _bare_header(number: int, line: str, load_format: LoadFormat) -> Header | None:
    """A stand-in for the header of a table that starts with a row of numbers."""
    for delimiter in [d for d in ";\t|, " if d in line.strip()] or ["\t"]:
        cells = _split(line.strip(" \n").rstrip(delimiter), delimiter)
        if cells and all(map(names.is_numeric, cells)):
            header = Header(number, delimiter, cells, "wide")
            if load_format.load_labels not in (None, "none") and load_format.load_rows != "buses":
                return header
            stand_ins = [f"number {k + 1}" for k in range(len(cells))]
            return replace(header, line=number - 1, cells=stand_ins, layout="bare")
    return None


def _layout(cells: list[str], delimiter: str, load_format: LoadFormat) -> Layout | None:
    """The layout of which these cells are the header; None for a title or a row of data."""
    named = [names.plain(cell) for cell in cells]
    loads = [name for name in named if names.is_load(name)]
    powers = [name for name in loads if not re.search("[0-9]", name)]
    labels = [name for name in named if names.label_scope(name)]
    times = [name for name in named if name == "id" or names.is_time(name)]
    if delimiter == " " and len(loads) + len(labels) + len(times) < len(named) and not labels:
        return None  # "Total load of 2025"
    if (labels and powers) or ("load" in powers and len(powers) > 1 and "load_scenario" in times):
        return "long"  # "time,bus,pd", or "load_scenario,load,p_mw"
    others = [name for name in named[1:] if name]
    by_time = not times and others and all(map(names.is_date, others))
    by_flag = load_format.load_rows == "buses" and others
    if (labels and others) or ((by_time or by_flag) and not names.is_numeric(named[0])):
        return "transposed"  # "bus,h1,h2", or ",2025-03-01,2025-03-02"
    # "id,area_1" and "time,2,3" are headers. "night,2,3" is a row, although 2 and 3 may be buses.
    worded = any(not name.isdecimal() and not names.is_numeric(name) for name in loads)
    return "wide" if loads and (worded or times or any(map(names.is_index, named))) else None


def _cells(line: str, delimiter: str) -> list[str]:
    """Of a header, to which numpy.savetxt adds a "#"."""
    return _split(line.strip(" \n").removeprefix("#").lstrip(" "), delimiter)


def _split(line: str, delimiter: str) -> list[str]:
    try:
        return next(split_rows([line], delimiter), [])
    except csv.Error:  # one huge cell: not the delimiter
        return []


def _bus_loads(cells: list[str]) -> int:
    return sum(names.is_bus_load(names.plain(cell)) for cell in cells)


def _check_title(source: Source, title: list[str], header: Header, in_mw: bool = True) -> None:
    loads = sum(names.is_load(names.plain(cell)) for cell in header.cells)
    most = max(2, _bus_loads(header.cells) or loads, len(header.cells) * (not loads) - 1)
    for number, line in enumerate(title, 1):
        if in_mw and (unit := _OTHER_UNIT.search(line)) and "MW" not in line:
            raise DcpError(
                f"{source.where(number)}: the title says {unit[0]!r}, but powers must be in MW and "
                "MVAr; convert them, or correct the title"
            )
        cells = _split(line, header.delimiter)
        if sum(map(names.is_numeric, cells)) >= most:
            raise DcpError(f"{source.where(number)}: numbers above the header (line {header.line})")
