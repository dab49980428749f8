"""Loads from a table: CSV as spreadsheets save it, a workbook's sheet, or a Parquet file."""

import re
from collections.abc import Callable
from pathlib import Path

from dcp_jax.errors import DcpError
from dcp_jax.grid import Grid
from dcp_jax.io import checks
from dcp_jax.io.checks import read_blocks
from dcp_jax.io.kinds import FileKind
from dcp_jax.io.text import filled_lines, read_bytes, read_text
from dcp_jax.loads.csv_header import (
    MAX_CSV_BYTES,
    Header,
    LoadFormat,
    Source,
    find_header,
    find_named_header,
)
from dcp_jax.loads.layouts import LoadTable, read_long, read_wide
from dcp_jax.loads.matrices import read_bare, read_transposed
from dcp_jax.loads.names import is_numeric, some
from dcp_jax.loads.parts import PartNames
from dcp_jax.loads.sets import Floats, Loads
from dcp_jax.loads.sheets import parquet_source, workbook_sources


def read_table(
    path: Path, kind: FileKind, grid: Grid, load_format: LoadFormat, extra: re.Pattern[str] | None
) -> tuple[Loads, dict[str, Floats]]:
    """The loads, and the columns that match `extra`. Any other kind of file is taken for CSV."""
    source, lines = open_table(path, kind, lambda: _sheet(path, grid, load_format))
    table, columns = _table(source, grid, load_format), dict[str, Floats]()
    reactive = _reactive_table(table)
    match table.header.layout:
        case "wide":
            loads, columns = read_wide(table, max(1, lines - table.header.line), extra)
        case "long":
            loads = read_long(table)
        case "transposed":
            loads = read_transposed(table)
        case "bare":
            loads = read_bare(table, reactive)
    if kind not in ("xlsx", "parquet"):
        _warn_of_code_page(path, loads.ids)
    return loads, columns


def open_table(path: Path, kind: FileKind, sheet: Callable[[], Source]) -> tuple[Source, int]:
    """The text, and its number of lines that are not empty. `sheet` reads a workbook."""
    if kind not in ("xlsx", "parquet"):
        return _csv_source(path)
    source = sheet() if kind == "xlsx" else parquet_source(path)
    return source, filled_lines([source.text.encode(errors="replace")])


def _reactive_table(table: LoadTable) -> LoadTable | None:
    """The .Qd file beside a .Pd file."""
    path = table.source.path
    if path.suffix.lower() == ".qd" and table.header.layout == "bare":
        raise DcpError(f"{path}: holds reactive power; give the .Pd file beside it, for both")
    pairs = (path.with_suffix(suffix) for suffix in (".Qd", ".qd", ".QD"))
    if path.suffix.lower() != ".pd" or not (pair := next(filter(Path.is_file, pairs), None)):
        return None
    reactive = _table(_csv_source(pair)[0], table.grid, table.load_format)
    if {table.header.layout, reactive.header.layout} != {"bare"}:
        raise DcpError(f"{path}: a pair of .Pd and .Qd files must hold only numbers")
    return reactive


def _sheet(path: Path, grid: Grid, load_format: LoadFormat) -> Source:
    """The sheet that was asked for, or else the only one that holds loads."""
    sheets = workbook_sources(path, load_format.sheet)
    if len(sheets) > 1:
        sheets = {name: s for name, s in sheets.items() if _header(s, grid, load_format)} or sheets
    if len(sheets) != 1:
        choice = f"choose among the sheets {some(list(map(repr, sheets)))} with --sheet"
        raise DcpError(f"{path}: {choice if sheets else 'has no visible sheet'}")
    return next(iter(sheets.values()))


def _csv_source(path: Path) -> tuple[Source, int]:
    """The text, and its number of lines that are not empty."""
    most = checks.MAX_INSTANCES + 1
    # A file is counted before it is held in memory. A pipe can be read only once.
    text = None if path.is_file() else read_text(path, MAX_CSV_BYTES)
    blocks = read_blocks(path, MAX_CSV_BYTES) if text is None else [text.encode()]
    lines = filled_lines(blocks, stop=most + 1)
    checks.check_rows(path, lines - 1)  # less the header
    text = read_text(path, MAX_CSV_BYTES) if text is None else text
    if len(text) > 2 * most and text.count("\n") > 2 * most:
        raise DcpError(f"{path}: more than the limit of {2 * most:,} lines, empty ones included")
    return Source(path, text), lines


def _header(source: Source, grid: Grid, load_format: LoadFormat) -> Header | None:
    if (header := find_header(source, load_format)) or grid.names("bus") is None:
        return header
    parts = PartNames(grid)
    return find_named_header(source, lambda x: not is_numeric(x) and parts.knows("pd", x))


def _table(source: Source, grid: Grid, load_format: LoadFormat) -> LoadTable:
    if header := _header(source, grid, load_format):
        return LoadTable(source, header, grid, load_format)
    raise DcpError(
        f"{source.path}: found no header; expected columns named pd_<bus number> (MW) and "
        f"qd_<bus number> (MVAr), such as pd_{grid.bus_ids[-1]}; or area_<number>; or total; or "
        "time, bus, pd and qd. For a row per bus under another header, add --load-rows buses"
    )


def _warn_of_code_page(path: Path, ids: tuple[str, ...]) -> None:
    """Numbers read the same in every code page, but an id's letters do not."""
    if "".join(ids).isascii() or not path.is_file():
        return
    doubtful = next(name for name in ids if not name.isascii())
    data = read_bytes(path, MAX_CSV_BYTES)
    letter = next(c for c in doubtful if not c.isascii())
    if b"\0" not in data and letter.encode() not in data:  # neither UTF-16 nor UTF-8
        checks.warn(path, f"not UTF-8, so ids such as {doubtful[:40]!r} were read as Windows-1252")
