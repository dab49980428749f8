"""The loads, outages and dispatch in a solved MATPOWER case, for a grid that is already known."""

import warnings
from contextlib import suppress
from pathlib import Path

import numpy as np

from dcp_jax.cases import columns, read_case
from dcp_jax.cases.branches import is_tie
from dcp_jax.cases.buses import Buses
from dcp_jax.cases.matlab.matfile import read_matfile
from dcp_jax.cases.matlab.script import read_script
from dcp_jax.cases.matlab.values import Matrix, Struct
from dcp_jax.cases.matpower import find_case, read_base
from dcp_jax.cases.report import Notes
from dcp_jax.cases.table import Table
from dcp_jax.dispatch.matpower import bus_numbers
from dcp_jax.errors import DcpError
from dcp_jax.grid.changes import Changes
from dcp_jax.grid.model import Array, Grid
from dcp_jax.grid.storage import grid_differences
from dcp_jax.io.case_sizes import MAX_BYTES
from dcp_jax.io.text import read_bytes, read_text
from dcp_jax.loads import Loads
from dcp_jax.primal import POINT

_SAME_VOLTAGE = 2e-8  # per unit; what nine digits can leave between equal ones
_DC_OUT = "the grid has this DC line in service, and cannot take it out"
_SHUNT_OUT = "out of service, but the grid may hold this branch's charging in a bus's shunt"


def read_solved_case(path: Path, grid: Grid, is_binary: bool) -> tuple[Loads, dict[str, Array]]:
    """One instance, and its dispatch with a leading axis."""
    content = (read_bytes if is_binary else read_text)(path, MAX_BYTES)
    try:
        if isinstance(content, bytes):
            case = find_case(read_matfile(content), [])
        else:
            script = read_script(content, columns.INDEX_FUNCTIONS)
            case = find_case(script.variables, script.outputs)
        loads, point = _instance(case, grid, path.name.partition(".")[0])
    except DcpError as error:
        raise DcpError(f"{path}: {error}") from error.__cause__
    _warn_of_differences(path, grid)
    return loads, point


def _instance(case: Struct, grid: Grid, name: str) -> tuple[Loads, dict[str, Array]]:
    bus, gen, branch = (_table(case, field) for field in ("bus", "gen", "branch"))
    if read_base(case.get("baseMVA"), "baseMVA") != grid.base_mva:
        raise DcpError(f"its baseMVA is not the {grid.base_mva:g} of {grid.name}")
    buses, at, base = _BusRows(bus, grid), grid.topology, grid.base_mva
    point = {"voltage": buses.voltage}

    dc_ends = np.array([at.dc_f_bus, at.dc_t_bus])
    if np.array_equal(buses.at(gen, "GEN_BUS"), np.r_[at.gen_bus, *dc_ends]) and grid.n_dcline:
        # As `solved_case` writes it: the ends of the DC lines follow the generators.
        gen, ends = gen.where(np.arange(grid.n_gen)), gen.where(np.arange(grid.n_gen, len(gen)))
        ends.require(buses.in_service(ends, "GEN_STATUS", "GEN_BUS"), _DC_OUT, "GEN_STATUS")
        flows = [-ends.finite("PG")[: grid.n_dcline], *np.split(ends.finite("QG"), 2)]
    elif "dcline" in case or grid.n_dcline:
        lines, on = _parts(_table(case, "dcline"), buses, dc_ends, "DC line", grid)
        lines.require(on, _DC_OUT, "BR_STATUS")
        flows = [lines.finite(column) for column in ("PF", "QF", "QT")]
    if grid.n_dcline:
        point |= {field: x / base for field, x in zip(POINT[3:], flows, strict=True)}

    gen, running = _parts(gen, buses, at.gen_bus[None], "generator", grid)
    point |= {x.lower(): gen.finite(x) * running / base for x in ("PG", "QG")}
    statuses = {
        "branch_status": _parts(branch, buses, np.array([at.f_bus, at.t_bus]), "branch", grid)[1],
        "gen_status": running,
    }
    buses.require_ties(branch)
    outages = {field: status[None] for field, status in statuses.items() if not status.all()}
    pd, qd = buses.load[:, None]
    loads = Loads(pd, qd, (name,), changes=Changes(**outages) if outages else None)
    return loads, {field: x[None] for field, x in point.items()}


class _BusRows:
    """The file's buses among the grid's. One of type 4 has no load, and nothing in service."""

    def __init__(self, bus: Table, grid: Grid) -> None:
        own = {number: k for k, number in enumerate(grid.bus_ids.tolist())}
        self._known = own | {old: own[new] for old, new in grid.origin.merged}
        if grid.bus_ids.min() < 1 and (bus["BUS_I"] >= 1).all():
            self._known = {number: k for k, number in enumerate(bus_numbers(grid).tolist())}
        self._rows, place = Buses(bus, Notes()), self.at(bus, "BUS_I")
        if len(absent := np.setdiff1d(np.arange(grid.n_bus), place)):
            raise DcpError(f"the bus table lacks bus {grid.bus_ids[absent[0]]} of {grid.name}")
        live = self._rows.table
        self._place = self.at(live, "BUS_I")
        live.require(self._place >= 0, f"{grid.name} has no such bus in service", "BUS_I")
        stays = (place >= 0) & (np.isin(place, self._place) | (grid.y_shunt[place] != 0))
        cause = f"isolated, but in {grid.name} it has a shunt or a tie, which cannot be taken out"
        bus.require(~stays | np.isin(bus.rows, live.rows), cause, "BUS_I")

        load = [np.bincount(self._place, live.finite(x), grid.n_bus) for x in ("PD", "QD")]
        self.load = np.array(load) / grid.base_mva
        given = live.finite("VM") * np.exp(1j * np.radians(live.finite("VA")))
        self.voltage = grid.vmax + 0j
        self.voltage[self._place] = given
        alike = abs(self.voltage[self._place] - given) <= _SAME_VOLTAGE
        live.require(alike, "its voltage differs from that of a bus that it is tied to", "VM", "VA")

    def at(self, table: Table, column: str) -> Array:
        """The grid's bus for each row, or -1."""
        return np.array([self._known.get(number, -1) for number in table[column].tolist()], int)

    def in_service(self, table: Table, status: str, *ends: str) -> Array:
        return np.isin(table.rows, self._rows.in_service(table, status, *ends).rows)

    def require_ties(self, branch: Table) -> None:
        """The buses that the grid has merged, and no others, must be joined without impedance."""
        branch = self._rows.in_service(branch, "BR_STATUS", "F_BUS", "T_BUS")
        group = self._rows.merged(branch.where(is_tie(branch))).positions(self._rows.table, "BUS_I")
        partner = np.zeros(self._place.max() + 1, int)
        partner[self._place] = group
        cause = "the grid has this bus tied to another, but no tie in service joins them"
        self._rows.table.require(partner[self._place] == group, cause, "BUS_I")


def _table(case: Struct, field: str) -> Table:
    if not isinstance(matrix := case.get(field), Matrix):
        raise DcpError(f"not a complete MATPOWER case: it has no {field} table")
    return Table.of(field, getattr(columns, field.upper()), matrix)


def _parts(
    table: Table, buses: _BusRows, wanted: Array, part: str, grid: Grid
) -> tuple[Table, Array]:
    """The row and the status of each of the grid's parts, whose buses are (ends, parts) `wanted`.

    The table may hold only those parts, or be the original with its rows out of service.
    """
    status, *ends = (
        ("GEN_STATUS", "GEN_BUS") if len(wanted) == 1 else ("BR_STATUS", "F_BUS", "T_BUS")
    )
    found, on = np.array([buses.at(table, x) for x in ends]), buses.in_service(table, status, *ends)
    if np.array_equal(found, wanted):
        return table, on
    rows = grid.ids(part) - 1
    matches = (rows >= 0) & (rows < len(table))
    matches[matches] = (found[:, rows[matches]] == wanted[:, matches]).all(axis=0)
    if not matches.all():
        raise DcpError(
            f"the {table.name} table does not hold {part} {rows[matches.argmin()] + 1} of the "
            "grid in that row; keep the rows of the case, in their order"
        )
    others = ~np.isin(table.rows, rows)
    if part == "branch":  # within one bus of the grid, a branch is a tie or a part of its shunt
        inner = others & (found[0] == found[1]) & (found[0] >= 0)
        table.require(on | ~inner | (table["BR_B"] == 0), _SHUNT_OUT, status)
        others &= ~inner
    table.require(~(others & on), f"in service, but {grid.name} has no such {part}", *ends)
    return table.where(rows), on[rows]


def _warn_of_differences(path: Path, grid: Grid) -> None:
    """The file's own network, limits and costs are not used, so say if they are others."""
    with suppress(DcpError):
        theirs = read_case(path).grid
        if theirs.topology != grid.topology:  # as under an outage
            return
        if names := [x for x in grid_differences(theirs, grid, 1e-7) if x not in ("pd", "qd")]:
            warnings.warn(
                f"{path}: differs from the run's grid in {', '.join(names[:4])}; the dispatch is "
                "judged on the run's grid",
                stacklevel=4,
            )
