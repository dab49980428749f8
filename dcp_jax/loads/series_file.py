"""One file of `--series`: a table with a row per time and a column per part."""

import os
from functools import cached_property
from pathlib import Path

import numpy as np

from dcp_jax.errors import DcpError
from dcp_jax.grid import Grid
from dcp_jax.grid.changes import CHANGE_FIELDS
from dcp_jax.io.checks import check_memory, naming, warn
from dcp_jax.io.kinds import file_kind
from dcp_jax.loads import names
from dcp_jax.loads.change_columns import change_positions, column_changes
from dcp_jax.loads.csv_body import Body
from dcp_jax.loads.csv_header import Header, LoadFormat, Source, find_named_header
from dcp_jax.loads.csv_reader import open_table
from dcp_jax.loads.layouts import LoadTable, joined_ids, time_columns
from dcp_jax.loads.names import Quantity
from dcp_jax.loads.parts import PartNames
from dcp_jax.loads.sets import Floats
from dcp_jax.loads.sheets import workbook_sources
from dcp_jax.loads.times import RowLabels

_SUSPECT_RATIO = 20


class SeriesFile:
    """Its header is read at once. Every column must be a time or a part: none is passed over."""

    def __init__(self, entry: str, grid: Grid) -> None:
        self.field, _, file = entry.partition("=")
        self.path = path = Path(os.path.expanduser(file))  # a shell leaves a ~ after "=" as it is
        self._grid, self._names = grid, PartNames(grid)
        self.part, self._kind, usual = CHANGE_FIELDS[self.field]
        self._in_mw = self._kind == "limit" and self.part != "bus"
        self._usual = usual(grid) * (grid.base_mva if self._in_mw else 1.0)
        if os.path.exists(path) and not os.path.isfile(path):
            raise DcpError(f"{path}: a series must be a file, not a folder or a pipe")
        source, self._lines = open_table(path, file_kind(path), self._sheet)
        if (header := self._header(source)) is None:
            raise DcpError(
                f"{path}: found no header; expected a column of times, and one for each "
                f"{self.part}, under its name or number"
            )
        self._table = table = LoadTable(source, header, grid, LoadFormat())
        self._plain = plain = [names.plain(cell) for cell in header.cells]
        rest = [k for k, name in enumerate(plain) if not self._names.knows(self.field, name)]
        times = time_columns(table, rest)
        self._keys = [plain.index("id")] if "id" in plain else times
        if not self._keys:
            raise DcpError(f"{table.where}: no column holds a time; name it time, or id")
        parts = [
            k for k, x in enumerate(plain) if k not in self._keys + times and not names.is_index(x)
        ]
        with naming(table.where):
            self.quantities = {k: self._quantity(k) for k in parts}
            self._check_columns()

    def _sheet(self) -> Source:
        sheets = workbook_sources(self.path, None)
        if len(sheets) > 1:
            sheets = {name: x for name, x in sheets.items() if name.casefold() == self.field}
        if len(sheets) != 1:
            raise DcpError(f"{self.path}: needs one visible sheet, or one named {self.field}")
        return next(iter(sheets.values()))

    def _header(self, source: Source) -> Header | None:
        def is_known(name: str) -> bool:
            if name == "id" or names.is_time(name) or name.startswith(f"{self.field}_"):
                return True
            return not names.is_numeric(name) and self._names.knows(self.field, name)

        header = find_named_header(source, is_known, self._in_mw)
        # A data frame's index has no name, and its parts may be bare numbers.
        return header or find_named_header(source, names.is_index, self._in_mw)

    def _quantity(self, column: int) -> Quantity:
        name, cell = self._plain[column], self._table.header.cells[column].strip()[:40]
        by_name = self._names.column(self.field, name)
        by_number = f"{self.field}_{name}" if name.split(" (")[0].isdecimal() else None
        if by_name and by_number and by_name != by_number:
            raise DcpError(
                f"column {cell!r} is a number, and the name of another {self.part}; write "
                f"{by_number} for the number, or {by_name} for the name"
            )
        name = by_name or by_number or self._names.prefixed(name)
        try:
            found = names.numbered_quantity(name)
        except ValueError as error:
            raise DcpError(f"column {cell!r} {error}") from error
        if found is None or found.field != self.field:
            raise DcpError(
                f"column {cell!r} is no time, and not the {self.field} of a {self.part} of "
                f"{self._grid.name} by its name or number"
            )
        return found

    def _check_columns(self) -> None:
        first: dict[int, int] = {}
        for k, (_, _, number) in self.quantities.items():
            if first.setdefault(number, k) != k:
                raise DcpError(
                    f"columns {first[number] + 1} and {k + 1} are both {self.part} {number}"
                )
        if not first:
            raise DcpError(f"no column names a {self.part}")
        if self.part == "generator" and all(self._plain[k].isdecimal() for k in first.values()):
            grid = self._grid
            at = dict(zip(grid.gen_ids, grid.bus_ids[grid.topology.gen_bus], strict=True))
            if first.keys() <= set(at.values()) and any(at.get(x) != x for x in first):
                raise DcpError(
                    "the columns' numbers may be generators' rows or their buses; name them "
                    f"{self.field}_<row>"
                )

    @cached_property
    def positions(self) -> list[int]:
        """Of each column's part in the grid."""
        columns, running = list(self.quantities.values()), set(self._grid.gen_ids.tolist())
        for k, (_, _, number) in self.quantities.items():
            if self.part == "generator" and number not in running:
                raise DcpError(
                    f"{self._table.where}: column {self._table.header.cells[k].strip()[:40]!r} "
                    f"names generator {number}, which this grid has out of service; only dispatch, "
                    "screen and certify of a case, and read_series, put a unit in service"
                )
        return change_positions(self._grid, columns, self._table.where)

    def read(self) -> tuple[RowLabels, Floats]:
        """The times, and the (times, columns) values."""
        table, numeric = self._table, list(self.quantities)
        usual = np.nan_to_num(self._usual[self.positions], posinf=0, neginf=0)
        check_memory(self.path, 8 * self._lines * len(numeric), "its values")
        statuses = frozenset(numeric if self._kind == "status" else ())
        cells = Body(table.source, table.header, numeric, self._keys, None, statuses).read(
            usual.tolist()
        )
        peak, nominal = abs(cells.values[:, usual != 0]).max(axis=0).sum(), abs(usual).sum()
        is_plausible = nominal / _SUSPECT_RATIO <= peak <= nominal * _SUSPECT_RATIO
        if self.field in ("pmax", "smax") and peak and not is_plausible:
            unit = names.UNITS[self.field]
            warn(self.path, f"peaks at {peak / nominal:.3g} times the case's; is it in {unit}?")
        columns = tuple(self._plain[k] for k in self._keys)
        return RowLabels(self.path, joined_ids(columns, cells.texts), columns), cells.values

    def changes(self, values: Floats) -> Floats:
        """The whole field of `Changes`, from some rows of what `read` gave."""
        columns = list(self.quantities.values())
        changes = column_changes(self.path, self._grid, columns, self.positions, values)
        return changes.given[self.field]
