"""From tables to a grid. Every format but the datasets' comes through here, for the same checks."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from dcp_jax.cases.branches import admittances, angle_limits, is_tie, ratings
from dcp_jax.cases.buses import Buses
from dcp_jax.cases.costs import Costs
from dcp_jax.cases.report import Notes
from dcp_jax.cases.table import Table
from dcp_jax.cases.units import dc_lines, generators
from dcp_jax.grid import Grid, Origin, Topology


@dataclass(frozen=True)
class Tables:
    """The parts in service, in MATPOWER's columns and units (MW, degrees).

    Some columns go beyond MATPOWER's: a branch's `C_RATING_A` (a limit on current, in MVA at
    1 p.u.) and pandapower's `branch_g` and its kin. A DC line's `PMIN` and `PMAX` limit the power
    drawn at its from bus, and its reactive limits the power injected.
    """

    base: float
    buses: Buses
    gen: Table
    branch: Table
    dcline: Table
    gencost: Table  # these two keep the rows out of service too
    dclinecost: Table
    sloped_limits: bool = False  # whether capability curves and constant power factors apply


def assemble(tables: Tables, name: str, costs: Costs, notes: Notes) -> Grid:
    """Check the tables, merge the buses that ties join, and convert to per unit."""
    base, buses, branch = tables.base, tables.buses, tables.branch
    tie = is_tie(branch)
    buses = buses.merged(branch.where(tie))
    smax, imax = ratings(branch, notes)
    rated = np.isfinite(smax) | np.isfinite(imax)
    branch.note(notes.applied, tie, "zero impedance; the two buses are merged")
    branch.note(
        notes.warnings,
        tie & rated,
        "the rating of a zero-impedance tie is left out; bounds stay valid but may be weaker",
    )

    y = admittances(branch, tie)
    bus = buses.table
    y_shunt = (buses.total(bus.finite("GS")) + 1j * buses.total(bus.finite("BS"))) / base
    f_bus, t_bus = buses.positions(branch, "F_BUS"), buses.positions(branch, "T_BUS")
    loop = f_bus == t_bus
    np.add.at(y_shunt, f_bus[loop], y[:, loop].sum(axis=0))
    branch.note(
        notes.warnings, loop & ~tie, "joins a bus to itself; read as a shunt, without its limits"
    )
    branch, y = branch.where(~loop), np.ascontiguousarray(y[:, ~loop])

    vmin, vmax = buses.voltage_limits()
    angmin, angmax = angle_limits(branch, notes)
    return Grid(
        pd=buses.total(bus.finite("PD")) / base,
        qd=buses.total(bus.finite("QD")) / base,
        y_shunt=y_shunt,
        vmin=vmin,
        vmax=vmax,
        y_ff=y[0],
        y_ft=y[1],
        y_tf=y[2],
        y_tt=y[3],
        smax=smax[~loop] / base,
        imax=imax[~loop] / base if np.isfinite(imax[~loop]).any() else None,
        angmin=angmin,
        angmax=angmax,
        gen=generators(tables.gen, tables.gencost, base, costs, tables.sloped_limits, notes),
        dcline=dc_lines(tables.dcline, tables.dclinecost, base, costs, notes),
        topology=Topology(
            bus_ids=buses.numbers,
            f_bus=f_bus[~loop],
            t_bus=t_bus[~loop],
            gen_bus=buses.positions(tables.gen, "GEN_BUS"),
            dc_f_bus=buses.positions(tables.dcline, "F_BUS"),
            dc_t_bus=buses.positions(tables.dcline, "T_BUS"),
        ),
        base_mva=base,
        name=name,
        origin=Origin(
            branch_rows=branch.numbers,
            gen_rows=tables.gen.numbers,
            dcline_rows=tables.dcline.numbers,
            areas=buses.areas(),
            merged=buses.merged_numbers(),
            merged_loads=buses.merged_loads(base),
            base_kv=buses.base_kv(),
            **_names(bus=buses.kept, branch=branch, gen=tables.gen),
        ),
    )


def _names(**tables: Table) -> dict[str, Any]:
    """The fields of `Origin` that hold names, from the rows that the grid has."""
    fields: dict[str, Any] = {"other_names": ()}
    for kind, table in tables.items():
        if (names := table.names) is None:
            continue
        if any(own := tuple(names[row] for row in table.rows)):
            fields[f"{kind}_names"] = own
        part = "generator" if kind == "gen" else kind
        others = np.delete(np.arange(len(names)), table.rows).tolist()
        fields["other_names"] += tuple(
            (part, int(table.ids[row]), names[row]) for row in others if names[row]
        )
    return fields
