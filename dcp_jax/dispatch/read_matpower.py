"""The loads, outages and dispatch in a solved MATPOWER case, for a grid that is already known."""

import warnings
from contextlib import suppress
from pathlib import Path

import numpy as np

from dcp_jax.cases import columns, read_case
from dcp_jax.cases.matlab.matfile import read_matfile
from dcp_jax.cases.matlab.script import read_script
from dcp_jax.cases.matlab.values import Matrix, Struct
from dcp_jax.cases.matpower import find_case, read_base
from dcp_jax.cases.table import Table
from dcp_jax.dispatch.matpower import bus_numbers
from dcp_jax.errors import DcpError
from dcp_jax.grid.changes import Changes
from dcp_jax.grid.model import Array, Grid
from dcp_jax.grid.storage import grid_differences
from dcp_jax.io.case_sizes import MAX_BYTES
from dcp_jax.io.text import read_bytes, read_text
from dcp_jax.loads import Loads


def read_solved_case(path: Path, grid: Grid) -> tuple[Loads, dict[str, Array]]:
    """One instance, and its voltage, pg and qg with a leading axis."""
    is_binary = ".mat" in path.name.lower()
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
    at, own = grid.topology, {number: k for k, number in enumerate(grid.bus_ids.tolist())}
    known = own | {old: own[new] for old, new in grid.origin.merged}
    if grid.bus_ids.min() < 1 and (bus["BUS_I"] >= 1).all():
        known = {number: k for k, number in enumerate(bus_numbers(grid).tolist())}

    def positions(table: Table, column: str) -> Array:
        return np.array([known.get(number, -1) for number in table[column].tolist()], int)

    bus.require(
        (positions(bus, "BUS_I") >= 0) | (bus["BUS_TYPE"] == columns.ISOLATED),
        f"{grid.name} has no such bus in service",
        "BUS_I",
    )
    bus = bus.where(positions(bus, "BUS_I") >= 0)
    first = np.unique(bus["BUS_I"], return_index=True)[1]
    bus.require(np.isin(np.arange(len(bus)), first), "an earlier row has this bus number", "BUS_I")
    place = positions(bus, "BUS_I")
    if len(absent := np.setdiff1d(np.arange(grid.n_bus), place)):
        raise DcpError(f"the bus table lacks bus {grid.bus_ids[absent[0]]} of {grid.name}")
    pd, qd = (np.bincount(place, bus.finite(x), grid.n_bus) / grid.base_mva for x in ("PD", "QD"))
    voltage = np.empty(grid.n_bus, complex)
    voltage[place] = bus.finite("VM") * np.exp(1j * np.radians(bus.finite("VA")))

    found = positions(gen, "GEN_BUS")[None]
    if np.array_equal(found[0], np.r_[at.gen_bus, at.dc_f_bus, at.dc_t_bus]):
        # As `solved_case` writes it: the ends of the DC lines follow the generators.
        gen = gen.where(np.arange(grid.n_gen))
    else:
        rows = _rows(gen, found, at.gen_bus[None], grid.gen_ids, "generator")
        others = (gen["GEN_STATUS"] > 0) & (found[0] >= 0) & ~np.isin(gen.rows, rows)
        gen.require(~others, f"in service, but {grid.name} has no such generator", "GEN_BUS")
        gen = gen.where(rows)
    found = np.array([positions(branch, "F_BUS"), positions(branch, "T_BUS")])
    rows = _rows(branch, found, np.array([at.f_bus, at.t_bus]), grid.branch_ids, "branch")
    statuses = {
        "branch_status": branch.where(rows).finite("BR_STATUS") > 0,
        "gen_status": gen.finite("GEN_STATUS") > 0,
    }
    outages = {field: status[None] for field, status in statuses.items() if not status.all()}
    pg, qg = (gen.finite(x) * statuses["gen_status"] / grid.base_mva for x in ("PG", "QG"))
    loads = Loads(pd[None], qd[None], (name,), changes=Changes(**outages) if outages else None)
    return loads, {"voltage": voltage[None], "pg": pg[None], "qg": qg[None]}


def _table(case: Struct, field: str) -> Table:
    if not isinstance(matrix := case.get(field), Matrix):
        raise DcpError(f"not a complete MATPOWER case: it has no {field} table")
    return Table.of(field, getattr(columns, field.upper()), matrix)


def _rows(table: Table, found: Array, wanted: Array, numbers: Array, part: str) -> Array:
    """The table's row for each of the grid's parts, whose buses are (ends, parts) `wanted`.

    The table may hold only those parts, or be the original with its rows out of service.
    """
    if np.array_equal(found, wanted):
        return np.arange(len(table))
    inside = (numbers >= 1) & (numbers <= len(table))
    matches = inside.copy()
    matches[inside] = (found[:, numbers[inside] - 1] == wanted[:, inside]).all(axis=0)
    if not matches.all():
        raise DcpError(
            f"the {table.name} table does not hold {part} {numbers[matches.argmin()]} of the run's "
            "grid in that row; keep the rows of the case that was trained on, in their order"
        )
    return numbers - 1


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
