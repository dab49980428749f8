"""Files of outages: MATPOWER's change tables, and plain lists."""

import csv
import re
from collections import defaultdict
from collections.abc import Iterator
from os import PathLike
from pathlib import Path
from typing import NamedTuple

import numpy as np

from dcp_jax.cases.columns import INDEX_FUNCTIONS
from dcp_jax.cases.matlab.script import read_script
from dcp_jax.cases.matlab.values import Matrix
from dcp_jax.cases.table import listed
from dcp_jax.errors import DcpError
from dcp_jax.grid import Grid
from dcp_jax.io.case_sizes import MAX_BYTES
from dcp_jax.io.checks import naming, warn
from dcp_jax.io.text import read_text
from dcp_jax.studies.outages import Outages, part_names

# What MATPOWER's `idx_ct` returns, in its order, and the values.
_CT_NAMES = (
    "LABEL PROB TABLE TBUS TGEN TBRCH TAREABUS TAREAGEN TAREABRCH ROW COL CHGTYPE REP REL ADD "
    "NEWVAL TLOAD TAREALOAD LOAD_ALL_PQ LOAD_FIX_PQ LOAD_DIS_PQ LOAD_ALL_P LOAD_FIX_P LOAD_DIS_P "
    "TGENCOST TAREAGENCOST MODCOST_F MODCOST_X"
)
_CT_VALUES = 1, 2, 3, 1, 2, 3, 4, 5, 6, 4, 5, 6, 1, 2, 3, 7, 7, 8, 1, 2, 3, 4, 5, 6, 9, 10, -1, -2
_CT = {f"CT_{name}": k for name, k in zip(_CT_NAMES.split(), _CT_VALUES, strict=True)}
_STATUSES = {
    (_CT["CT_TBRCH"], INDEX_FUNCTIONS["idx_brch"]["BR_STATUS"]): "branch",
    (_CT["CT_TGEN"], INDEX_FUNCTIONS["idx_gen"]["GEN_STATUS"]): "generator",
}
_NUMBERED = r"(?i)(branch|gen|generator)(?:_status)?[ _:]*([0-9]{1,18})\b"
_HEADER = re.compile(r"(?i)(part|outage|element)s?[ _]?[0-9]*")


class _Entry(NamedTuple):
    line: int
    name: str  # of the outage
    kind: str
    number: int  # the case file's row


def read_outages(path: str | PathLike[str], grid: Grid) -> Outages:
    """A change table if the name ends in .m, and otherwise a plain list.

    Parts that the case has out of service are left out with a warning, as are outages of only such.
    """
    path = Path(path)
    text = read_text(path, MAX_BYTES)
    with naming(path):
        grid.origin.require_rows()
        is_table = re.search(r"(?i)\.m(\.gz|\.bz2)?$", path.name)
        entries = _change_table(text) if is_table else _plain_list(text, grid)
        return _resolved(path, grid, list(entries))


def _change_table(text: str) -> Iterator[_Entry]:
    # The reader of cases refuses a function that returns `chgtab`, to say that it is no case.
    text = re.sub(r"\bchgtab\b", "contab", text)
    script = read_script(text, INDEX_FUNCTIONS | {"idx_ct": _CT})
    table = script.variables.get((script.outputs or ["contab"])[0])
    if not (isinstance(table, Matrix) and (table.widths == _CT["CT_NEWVAL"]).all()):
        raise DcpError("not a change table: a function must return a matrix with 7 columns")
    for line, values in zip(table.lines.tolist(), table.values.tolist(), strict=True):
        label, _, which, row, column, how, value = values
        switches_off = how in (_CT["CT_REP"], _CT["CT_REL"]) and value == 0
        if not (switches_off and (which, column) in _STATUSES):
            raise DcpError(
                f"line {line}: only changes that set a BR_STATUS or a GEN_STATUS to 0 are read; "
                "give other changes in the load file"
            )
        if not (row >= 1 and row.is_integer() and np.isfinite(label)):
            raise DcpError(f"line {line}: an outage needs a finite label and one row, from 1")
        name = repr(label).removesuffix(".0")
        yield _Entry(line, name, _STATUSES[which, column], int(row))


def _plain_list(text: str, grid: Grid) -> Iterator[_Entry]:
    named, seen = defaultdict(list), set[str]()
    for name, part in zip(part_names(grid), _numbered_parts(grid), strict=True):
        named[name.strip()].append(part)
    for kind, number, name in grid.origin.other_names:
        if kind != "bus":
            named[name.strip()].append((kind, number))
    for line, content in enumerate(text.split("\n"), 1):
        if not content.strip(" \t,;") or content.lstrip().startswith("#"):
            continue
        with naming(f"line {line}"):
            name, *cells = _cells(content)
            if not seen and cells and all(_HEADER.fullmatch(x) and x not in named for x in cells):
                continue
            if not (name and cells) or (re.fullmatch(_NUMBERED, name) and name not in cells):
                raise DcpError("an outage needs a name and its parts, as in `north, branch 7`")
            if name in seen:
                raise DcpError(f"the name {name[:40]!r} is used twice; an outage takes one line")
            seen.add(name)
            parts = [part for cell in cells for part in _parts_in(cell, named.get(cell, []))]
        yield from (_Entry(line, name, *part) for part in parts)


def _cells(line: str) -> list[str]:
    """The name, and the cells after it that are not empty."""
    mark = re.match(r'\s*(?:"(?:[^"]|"")*+")?[^,;:\t]*+([,;:\t])?', line)
    try:
        if not (mark and mark[1]):
            return [line]
        name = next(csv.reader([line[: mark.start(1)].strip()]), [""])[0]
        rest = re.sub(r'("[^"]*")|[;\t]', lambda x: x[1] or ",", line[mark.end() :])
        cells = next(csv.reader([rest], skipinitialspace=True), [])
    except csv.Error as error:
        raise DcpError(str(error)) from error
    return [name, *filter(None, map(str.strip, cells))]


def _parts_in(cell: str, named: list[tuple[str, int]]) -> list[tuple[str, int]]:
    """`named` holds the parts that have the cell as their name in the case."""
    if re.fullmatch(r"[ ,;+]*", re.sub(_NUMBERED, "", cell)) and (
        found := re.findall(_NUMBERED, cell)
    ):
        parts = [
            ("branch" if kind.lower() == "branch" else "generator", int(k)) for kind, k in found
        ]
        if named in ([], parts):
            return parts
        named = [*named, *parts]
    if len(named) > 1:
        meanings = listed([f"{kind} {number}" for kind, number in named])
        raise DcpError(f"{cell[:40]!r} is ambiguous: it may mean {meanings}")
    if not named:
        raise DcpError(f"{cell[:40]!r} is not `branch N`, `generator N` or the name of a part")
    return named


def _numbered_parts(grid: Grid) -> list[tuple[str, int]]:
    return [(kind, k) for kind in ("branch", "generator") for k in grid.ids(kind).tolist()]


def _resolved(path: Path, grid: Grid, entries: list[_Entry]) -> Outages:
    position = {part: k for k, part in enumerate(_numbered_parts(grid))}
    # A grid does not know how many rows its file had, so one after the last known is in doubt.
    known = [*position, *(other[:2] for other in grid.origin.other_names)]
    last, units = defaultdict(int, sorted(known)), {x.number for x in entries if x.kind != "branch"}
    while last["generator"] + 1 in units:  # a table of every unit may end with idle ones
        last["generator"] += 1
    parts, absent, ties = defaultdict(set), dict[str, None](), dict[str, None]()
    for line, name, kind, number in entries:
        if (kind, number) in position:
            parts[name].add(position[kind, number])
        elif number > last[kind] or number == 0:
            raise DcpError(
                f"line {line}: {kind} {number} is not among the case's rows 1 to {last[kind]}; "
                "it has no later one in service"
            )
        elif kind == "branch" and grid.origin.merged:  # to ignore a tie would understate an outage
            ties[name] = None
        else:
            absent[f"{kind} {number}"] = None
    if absent:
        warn(path, f"left out, as the case does not have them in service: {listed([*absent])}")
    if ties:
        warn(path, f"left out, as they may open a merged tie: the outages {listed([*ties])}")
    if not (names := [name for name in parts if name not in ties]):
        raise DcpError("it has no outage of a part in service")
    return Outages([sorted(parts[name]) for name in names], names)
