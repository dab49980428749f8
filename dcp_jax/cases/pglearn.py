"""The grid of a PGLearn dataset, from its case.json: per unit, radians, and positions from 1."""

from pathlib import Path
from typing import Any

import numpy as np

from dcp_jax.cases.buses import voltage_limits
from dcp_jax.cases.costs import no_costs
from dcp_jax.cases.mapping import to_value
from dcp_jax.cases.matlab.values import Matrix
from dcp_jax.cases.matpower import read_base
from dcp_jax.cases.report import Notes
from dcp_jax.cases.table import Table
from dcp_jax.errors import DcpError
from dcp_jax.grid import Cost, DcLines, Generators, Grid, Origin, Topology

_BLOCK = ("ff", "ft", "tf", "tt")
_BUS = ("vmin", "vmax", "gs", "bs")
_GEN = ("pgmin", "pgmax", "qgmin", "qgmax", "c0", "c1", "c2", "gen_status")
_BRANCH = ("bus_fr", "bus_to", "smax", "dvamin", "dvamax", "branch_status")
_BRANCH_ADMITTANCES = tuple(part + ends for part in "gb" for ends in _BLOCK)
# JSON has no infinity, so Julia writes null for it.
_NULL = dict.fromkeys(("pgmin", "qgmin", "dvamin"), -np.inf)
_NULL |= dict.fromkeys(("pgmax", "qgmax", "dvamax", "smax"), np.inf)


def find_case_json(folder: Path) -> Path | None:
    paths = (folder / f"case.json{packing}" for packing in ("", ".gz", ".bz2"))
    return next((path for path in paths if path.is_file()), None)


def read_pglearn(document: dict[str, Any], name: str, notes: Notes) -> Grid:
    """The grid that PGLearn solved. Its buses are numbered 1, 2, ... in the file's order."""
    data = document.get("data", document)
    bus, load = _table(data, "bus", _BUS), _table(data, "load", ("pd", "qd"))
    load_bus = _owners(data, "bus_loads", len(bus), len(load))
    gen = _table(data, "generator", _GEN)
    gen_bus = _owners(data, "bus_gens", len(bus), len(gen))
    gen = _in_service(gen, "gen_status", notes)
    branch = _table(data, "branch", _BRANCH + _BRANCH_ADMITTANCES)
    branch = _in_service(branch, "branch_status", notes)
    ids = np.arange(1, len(bus) + 1)
    f_bus, t_bus = branch["bus_fr"], branch["bus_to"]
    joins = np.isin(f_bus, ids) & np.isin(t_bus, ids) & (f_bus != t_bus)
    branch.require(joins, "does not join two buses", "bus_fr", "bus_to")
    branch.require(branch["smax"] > 0, "the rating is not positive", "smax")
    y_ff, y_ft, y_tf, y_tt = (branch.finite(f"g{k}") + 1j * branch.finite(f"b{k}") for k in _BLOCK)
    vmin, vmax = voltage_limits(bus, "vmin", "vmax")
    angmin, angmax = branch.limits("dvamin", "dvamax")
    none: Any = np.zeros(0)
    return Grid(
        pd=np.bincount(load_bus, load.finite("pd"), len(bus)).astype(float),
        qd=np.bincount(load_bus, load.finite("qd"), len(bus)).astype(float),
        y_shunt=bus.finite("gs") + 1j * bus.finite("bs"),
        vmin=vmin,
        vmax=vmax,
        y_ff=y_ff,
        y_ft=y_ft,
        y_tf=y_tf,
        y_tt=y_tt,
        smax=branch["smax"],
        angmin=angmin,
        angmax=angmax,
        gen=_generators(gen, notes),
        dcline=DcLines(none, none, none, none, none, none, none, none, no_costs(0)),
        topology=Topology(ids, f_bus - 1, t_bus - 1, gen_bus[gen.rows], none, none),
        base_mva=read_base(to_value("base_mva", data.get("base_mva")), "base_mva"),
        name=name,
        origin=Origin(branch_rows=branch.numbers, gen_rows=gen.numbers, dcline_rows=()),
    )


def _generators(gen: Table, notes: Notes) -> Generators:
    # The file lists quadratic terms, but PGLearn's objective omits them. Kept, they would lift
    # bounds above the dataset's own optimal costs.
    c2 = gen.finite("c2")
    gen.note(notes.warnings, c2 != 0, "quadratic cost term dropped, as in PGLearn's own solves")
    cost = Cost(gen.finite("c0"), gen.finite("c1"), np.zeros(len(gen)), *np.zeros((2, len(gen), 0)))
    return Generators(*gen.limits("pgmin", "pgmax"), *gen.limits("qgmin", "qgmax"), cost)


def is_pglearn(document: dict[str, Any]) -> bool:
    data = document.get("data", document)
    return isinstance(data, dict) and "bus_loads" in data


def _table(data: dict[str, Any], name: str, columns: tuple[str, ...]) -> Table:
    values: list[np.ndarray] = []
    for column in columns:
        entries = data.get(column)
        if not isinstance(entries, list) or any(isinstance(x, list) for x in entries):
            raise DcpError(f"field {column} must be a list of numbers")
        matrix = to_value(column, [_NULL.get(column, np.nan) if x is None else x for x in entries])
        if not isinstance(matrix, Matrix):
            raise DcpError(f"field {column} must be a list of numbers")
        if values and len(entries) != len(values[0]):
            raise DcpError(f"fields {columns[0]} and {column} differ in length")
        values.append(matrix.values.ravel())
    return Table.of(name, columns, Matrix.of(np.column_stack(values)))


def _in_service(table: Table, status: str, notes: Notes) -> Table:
    table.require(np.isin(table[status], (0, 1)), "the status is not true or false", status)
    table.note(notes.left_out, table[status] == 0, "out of service")
    return table.where(table[status] == 1)


def _owners(data: dict[str, Any], field: str, buses: int, count: int) -> np.ndarray:
    """(count,) the bus of each load or generator, from the lists of them at each bus."""
    groups = data.get(field)
    if isinstance(groups, list) and all(isinstance(group, list) for group in groups):
        members = [k if type(k) is int else 0 for group in groups for k in group]
        if len(groups) == buses > 0 and sorted(members) == list(range(1, count + 1)):
            return np.repeat(np.arange(buses), list(map(len, groups)))[np.argsort(members)]
    raise DcpError(f"field {field} needs a list for each bus, which share the numbers 1 to {count}")
