"""The bus table, and which components hang on buses in service."""

from copy import copy
from dataclasses import replace
from typing import Self

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from dcp_jax.cases.columns import ISOLATED
from dcp_jax.cases.report import Notes
from dcp_jax.cases.table import Table
from dcp_jax.errors import DcpError


class Buses:
    """Maps the file's bus numbers to the positions of the grid's buses."""

    def __init__(self, table: Table, notes: Notes) -> None:
        numbers, kind = table["BUS_I"], table["BUS_TYPE"]
        whole = (numbers >= 0) & (numbers < 2**53) & (numbers == np.floor(numbers))
        table.require(whole, "a bus number must be a whole number from 0 to 2^53", "BUS_I")
        # Type 0 is outside the format, but PowerModels reads it as a bus in service.
        table.require(np.isin(kind, range(ISOLATED + 1)), "not a bus type", "BUS_TYPE")
        self._numbers, first = np.unique(numbers, return_index=True)
        table.require(np.isin(table.rows, first), "an earlier row has this bus number", "BUS_I")
        live = kind != ISOLATED
        if not live.any():
            raise DcpError("no bus is in service")
        table.note(notes.left_out, ~live, "isolated (type 4), with any load and shunt")
        self._rows = np.where(live, np.cumsum(live) - 1, -1)[first]
        self._notes = notes
        self.table = replace(table, ids=numbers.astype(np.int64)).where(live)
        self._group = np.arange(len(self.table))  # the grid's bus for each row of the table
        self._kept = self._group  # the row that gives each of the grid's buses its number

    def positions(self, table: Table, column: str) -> np.ndarray:
        """The position of the bus that each row names; -1 for an isolated one."""
        numbers = table[column]
        found = np.searchsorted(self._numbers, numbers).clip(max=len(self._numbers) - 1)
        table.require(self._numbers[found] == numbers, "the bus table has no such bus", column)
        return np.where(self._rows[found] < 0, -1, self._group[self._rows[found]])

    def in_service(self, table: Table, status: str, *ends: str) -> Table:
        """The rows with a positive status whose buses are all in service."""
        on = table.finite(status) > 0
        table.note(self._notes.left_out, ~on, "out of service")
        table = table.where(on)
        connected = np.all([self.positions(table, end) >= 0 for end in ends], axis=0)
        table.note(self._notes.left_out, ~connected, "at an isolated bus")
        return table.where(connected)

    def merged(self, ties: Table) -> Self:
        """Buses that `ties` join become one, under the number of the first in the file."""
        ends = self.positions(ties, "F_BUS"), self.positions(ties, "T_BUS")
        links = coo_array((np.ones(len(ties)), ends), (len(self.table),) * 2)
        component = connected_components(links, directed=False)[1]
        first = np.unique(component, return_index=True)[1]
        result = copy(self)
        result._kept, result._group = np.unique(first[component], return_inverse=True)
        return result

    @property
    def kept(self) -> Table:
        """For each of the grid's buses, the row that gives it its number."""
        return self.table.where(self._kept)

    @property
    def numbers(self) -> np.ndarray:
        return self.table["BUS_I"][self._kept].astype(np.int64)

    def total(self, values: np.ndarray) -> np.ndarray:
        """The sum at each of the grid's buses of a value for each row."""
        # Adding to -0.0 changes no bit of a lone value, so such a grid keeps its digest.
        sums = np.full(len(self._kept), -0.0)
        np.add.at(sums, self._group, values)
        return sums

    def voltage_limits(self) -> tuple[np.ndarray, np.ndarray]:
        """The range that all the members of a merged bus allow."""
        low, high = self.table.limits("VMIN", "VMAX")
        cause = "a bound needs a finite, positive limit"
        self.table.require((high > 0) & (high < np.inf), cause, "VMAX")
        low = np.maximum(low, 0.0)
        vmin, vmax = low[self._kept], high[self._kept]
        np.maximum.at(vmin, self._group, low)
        np.minimum.at(vmax, self._group, high)
        cause = "no voltage lies within the limits of all the buses that are tied to this one"
        self.kept.require(vmin <= vmax, cause, "BUS_I")
        return vmin, vmax

    def areas(self) -> tuple[int, ...] | None:
        """The area of each bus. None unless all are whole numbers and each load keeps its own."""
        area = self.table["BUS_AREA"]
        loaded = (self.table["PD"] != 0) | (self.table["QD"] != 0)
        merged = area[self._kept]
        merged[self._group[loaded]] = area[loaded]
        whole = (np.abs(area) < 2**53) & (area == np.floor(area))
        known = whole.all() and np.array_equal(merged[self._group[loaded]], area[loaded])
        return tuple(merged.astype(np.int64).tolist()) if known else None

    def base_kv(self) -> tuple[float, ...]:
        """A merged bus has that of the member whose number it keeps."""
        kv = self.table["BASE_KV"][self._kept]
        return tuple(np.where((kv > 0) & (kv < np.inf), kv, 0.0).tolist())

    def merged_numbers(self) -> tuple[tuple[int, int], ...]:
        own, new = self.table["BUS_I"].astype(np.int64), self.numbers[self._group]
        return tuple(zip(own[own != new].tolist(), new[own != new].tolist(), strict=True))

    def merged_loads(self, base: float) -> tuple[tuple[int, float, float], ...]:
        members = self.table.where(np.bincount(self._group)[self._group] > 1)
        columns = members["BUS_I"].astype(np.int64), members["PD"] / base, members["QD"] / base
        return tuple(zip(*(column.tolist() for column in columns), strict=True))
