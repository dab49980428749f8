"""The bus table, and which components hang on buses in service."""

import numpy as np

from dcp_jax.cases.columns import ISOLATED
from dcp_jax.cases.report import Notes
from dcp_jax.cases.table import Table
from dcp_jax.errors import DcpError


class Buses:
    """Maps the file's bus numbers to positions among the buses in service."""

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
        self._positions = np.where(live, np.cumsum(live) - 1, -1)[first]
        self._notes = notes
        self.table = table.where(live)

    def positions(self, table: Table, column: str) -> np.ndarray:
        """The position of the bus that each row names; -1 for an isolated one."""
        numbers = table[column]
        found = np.searchsorted(self._numbers, numbers).clip(max=len(self._numbers) - 1)
        table.require(self._numbers[found] == numbers, "the bus table has no such bus", column)
        return self._positions[found]

    def in_service(self, table: Table, status: str, *ends: str) -> Table:
        """The rows with a positive status whose buses are all in service."""
        on = table.finite(status) > 0
        table.note(self._notes.left_out, ~on, "out of service")
        table = table.where(on)
        connected = np.all([self.positions(table, end) >= 0 for end in ends], axis=0)
        table.note(self._notes.left_out, ~connected, "at an isolated bus")
        return table.where(connected)


def areas(bus: Table) -> tuple[int, ...] | None:
    """The area of each bus, or None unless all are whole numbers. No bound depends on them."""
    area = bus["BUS_AREA"]
    whole = (np.abs(area) < 2**53) & (area == np.floor(area))
    return tuple(area.astype(np.int64).tolist()) if whole.all() else None


def voltage_limits(table: Table, lower: str, upper: str) -> tuple[np.ndarray, np.ndarray]:
    vmin, vmax = table.limits(lower, upper)
    table.require((vmax > 0) & (vmax < np.inf), "a bound needs a finite, positive limit", upper)
    return np.maximum(vmin, 0.0), vmax
