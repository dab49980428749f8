"""From the tables of a MATPOWER case, however they were stored, to a grid."""

from dataclasses import replace

import numpy as np

from dcp_jax.cases import columns, pandapower
from dcp_jax.cases.branches import admittances, angle_limits, thermal_limits
from dcp_jax.cases.buses import Buses, areas, voltage_limits
from dcp_jax.cases.fields import check_other_fields
from dcp_jax.cases.matlab.values import Matrix, Opaque, Struct
from dcp_jax.cases.report import Notes
from dcp_jax.cases.table import Table
from dcp_jax.cases.units import dc_lines, generators
from dcp_jax.errors import DcpError
from dcp_jax.grid import Grid, Origin, Topology

# Each table's columns, and the lengths that its rows have in the format; the first is the least.
_LAYOUTS = {
    "bus": (columns.BUS, (13, 17)),
    "gen": (columns.GEN, (10, 21, 25)),
    "branch": (columns.BRANCH, (11, 13, 17, 21)),
    "dcline": (columns.DCLINE, (17, 23)),
    "gencost": (columns.COST, (4,)),
    "dclinecost": (columns.COST, (4,)),
}
_VERSION_1_OUTPUTS = ("baseMVA", "bus", "gen", "branch", "areas", "gencost")


def find_case(variables: Struct, outputs: list[str]) -> Struct:
    """The case among a file's variables: what its function returns, or the struct with buses."""
    if len(outputs) > 1:
        named = zip(_VERSION_1_OUTPUTS, outputs, strict=False)
        return {field: variables[v] for field, v in named if v in variables} | {"version": "1"}
    structs = {name: v for name, v in variables.items() if isinstance(v, dict)}
    cases = [name for name, struct in structs.items() if "bus" in struct]
    if outputs:
        if outputs[0] not in structs:
            raise DcpError(f"not a MATPOWER case: its result, {outputs[0][:63]}, is not a struct")
        return structs[outputs[0]]
    if len(cases) > 1:
        raise DcpError(f"holds several cases, such as {cases[0]!a} and {cases[1]!a}; keep one")
    return structs[cases[0]] if cases else variables


def build_grid(case: Struct, name: str, linear: bool, notes: Notes) -> Grid:
    """Check the case, drop what is out of service, and convert the rest to per unit."""
    pandapower.refuse_incomplete(case)
    for field in ("bus", "gen", "branch", "baseMVA"):
        if field not in case:
            raise DcpError(f"not a complete MATPOWER case: it has no {field} field")
    base = read_base(case["baseMVA"], "baseMVA")
    tables = _tables(case, notes)
    buses = Buses(tables["bus"], notes)
    check_other_fields(case, buses, notes)
    if not len(tables["gencost"]):
        raise DcpError("no cost table (gencost): this is power flow data, with no cost to bound")
    # MATPOWER multiplies a branch's admittance by its status, and PowerModels does not.
    status = tables["branch"]["BR_STATUS"]
    tables["branch"].require(np.isin(status, (0, 1)), "the status is not 0 or 1", "BR_STATUS")
    bus = buses.table
    gen = buses.in_service(tables["gen"], "GEN_STATUS", "GEN_BUS")
    branch = buses.in_service(tables["branch"], "BR_STATUS", "F_BUS", "T_BUS")
    dcline = buses.in_service(tables["dcline"], "BR_STATUS", "F_BUS", "T_BUS")
    pandapower.warn_of_differences(case, bus, branch, notes)

    y = admittances(branch, pandapower.branch_extras(case, branch))
    y_shunt = (bus.finite("GS") + 1j * bus.finite("BS")) / base
    loop = branch["F_BUS"] == branch["T_BUS"]
    np.add.at(y_shunt, buses.positions(branch.where(loop), "F_BUS"), y[:, loop].sum(axis=0))
    branch.note(notes.warnings, loop, "joins a bus to itself; read as a shunt, without its limits")
    branch, y = branch.where(~loop), np.ascontiguousarray(y[:, ~loop])

    vmin, vmax = voltage_limits(bus, "VMIN", "VMAX")
    angmin, angmax = angle_limits(branch, notes)
    return Grid(
        pd=bus.finite("PD") / base,
        qd=bus.finite("QD") / base,
        y_shunt=y_shunt,
        vmin=vmin,
        vmax=vmax,
        y_ff=y[0],
        y_ft=y[1],
        y_tf=y[2],
        y_tt=y[3],
        smax=thermal_limits(branch, notes) / base,
        angmin=angmin,
        angmax=angmax,
        gen=generators(gen, tables["gencost"], base, linear, notes),
        dcline=dc_lines(dcline, tables["dclinecost"], base, linear, notes),
        topology=Topology(
            bus_ids=bus["BUS_I"],
            f_bus=buses.positions(branch, "F_BUS"),
            t_bus=buses.positions(branch, "T_BUS"),
            gen_bus=buses.positions(gen, "GEN_BUS"),
            dc_f_bus=buses.positions(dcline, "F_BUS"),
            dc_t_bus=buses.positions(dcline, "T_BUS"),
        ),
        base_mva=base,
        name=name,
        origin=Origin(
            branch_rows=branch.numbers,
            gen_rows=gen.numbers,
            dcline_rows=dcline.numbers,
            areas=areas(bus),
        ),
    )


def read_base(value: object, field: str) -> float:
    if not (isinstance(value, Matrix) and value.values.size == 1):
        raise DcpError(f"{field} must be a single number")
    if not 1e-9 <= (base := value.values.item()) <= 1e9:
        raise DcpError(f"{field} must lie between 1e-9 and 1e9, not at {base:g}")
    return base


def _tables(case: Struct, notes: Notes) -> dict[str, Table]:
    tables = {name: _table(case, name, notes) for name in _LAYOUTS}
    if _version(case, tables["gen"], tables["branch"]) == 1:
        # Version 1 keeps a solution where version 2 has capability curves and angle limits.
        for name, width in (("gen", 10), ("branch", 11)):
            old = tables[name].matrix
            cut = Matrix(old.values[:, :width], np.minimum(old.widths, width), old.lines)
            tables[name] = replace(tables[name], matrix=cut)
        notes.applied.append("read as version 1 of the format, which has no angle limits")
    return tables


def _version(case: Struct, gen: Table, branch: Table) -> int:
    version = case.get("version")
    if version is None:
        return 1 if np.all(gen.widths < 21) and np.isin(branch.widths, (15, 17)).any() else 2
    if isinstance(version, Matrix) and version.values.size == 1:
        version = f"{version.values.item():g}"
    if not (isinstance(version, str) and version.strip() in ("1", "2")):
        raise DcpError("field version: only versions '1' and '2' of the MATPOWER format are read")
    return int(version)


def _table(case: Struct, name: str, notes: Notes) -> Table:
    matrix = case.get(name, Matrix.of(np.zeros((0, 0))))
    if not isinstance(matrix, Matrix):
        found = f", not {matrix.kind}" if isinstance(matrix, Opaque) else ""
        raise DcpError(f"field {name} must be a table of real numbers{found}")
    names, lengths = _LAYOUTS[name]
    table = Table.of(name, names, matrix)
    widths = table.widths
    if np.any(short := widths < lengths[0]):
        k = int(np.argmax(short))
        raise table.error(k, f"has {widths[k]} of the {lengths[0]} columns that it needs")
    if len(table) and names is not columns.COST:
        # MATLAB refuses ragged rows, so they come from editing by hand, where slips are likely.
        usual = np.bincount(widths).argmax()
        joined = (widths >= widths.min() + lengths[0]) & ~np.isin(widths, lengths)
        table.require(~joined, "long enough to be two rows; is a line end or semicolon missing?")
        odd = widths != usual
        table.note(notes.warnings, odd, f"not {usual} columns like the rest; read from the left")
    return table
