"""From the tables of a MATPOWER case, however they were stored, to a grid."""

import re
from dataclasses import replace

import numpy as np

from dcp_jax.cases import columns, exports
from dcp_jax.cases.assemble import Tables, assemble
from dcp_jax.cases.buses import Buses
from dcp_jax.cases.costs import Costs
from dcp_jax.cases.fields import check_other_fields
from dcp_jax.cases.matlab.script import read_script
from dcp_jax.cases.matlab.values import Matrix, Opaque, Struct
from dcp_jax.cases.report import Notes
from dcp_jax.cases.table import Table
from dcp_jax.cases.units import dc_losses, has_constant_power_factor
from dcp_jax.errors import DcpError
from dcp_jax.grid import Grid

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
# PowerModels names the columns of a further table in a comment on the line above it.
_NAMED_COLUMNS = re.compile(r"%column_names%([^%\n]*)\n\s*\w+\.(branch_\w+)")
_PGLIB = "pglib_opf_"
CURRENT_WARNING = (
    "c_rating_a limits the current at both ends of a branch, beside any rate_a; MATPOWER and "
    "PowerModels' plain solve_opf ignore it, so their costs can lie below these bounds"
)


def read_matpower(text: str, name: str, costs: Costs, notes: Notes) -> Grid:
    """The grid of a MATPOWER text file."""
    script = read_script(text, columns.INDEX_FUNCTIONS)
    notes.applied.extend(script.applied)
    case = find_case(script.variables, script.outputs)
    headers = {field: header for header, field in _NAMED_COLUMNS.findall(text)}
    for field, header in headers.items():
        names, matrix = header.split(), case.get(field)
        if "c_rating_a" in names and isinstance(matrix, Matrix):
            if np.any(matrix.widths != len(names)):
                raise DcpError(f"field {field[:63]} needs the {len(names)} columns that it names")
            if len(names) == 1:
                del case[field]
            k = names.index("c_rating_a")
            case["c_rating_a"] = Matrix.of(matrix.values[:, k : k + 1])
    return build_grid(case, name, costs, notes, f"function mpc = {_PGLIB}" in text)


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


def build_grid(case: Struct, name: str, costs: Costs, notes: Notes, pglib: bool = False) -> Grid:
    """Check the case and drop what is out of service. `pglib` marks one of PGLib's cases."""
    export = exports.is_export(case)
    if export:
        case = exports.without_gaps(case, notes)
    for field in ("bus", "gen", "branch", "baseMVA"):
        if field not in case:
            raise DcpError(f"not a complete MATPOWER case: it has no {field} field")
    base = read_base(case["baseMVA"], "baseMVA")
    tables = _tables(case, notes)
    buses = Buses(tables["bus"], notes)
    check_other_fields(case, buses, notes)
    branch = _with_current_ratings(case, exports.with_extras(case, tables["branch"]), notes)
    # MATPOWER multiplies a branch's admittance by its status, and PowerModels does not.
    branch.require(np.isin(branch["BR_STATUS"], (0, 1)), "the status is not 0 or 1", "BR_STATUS")
    gen = buses.in_service(notes.switched(tables["gen"], "GEN_STATUS"), "GEN_STATUS", "GEN_BUS")
    branch = buses.in_service(branch, "BR_STATUS", "F_BUS", "T_BUS")
    dcline = buses.in_service(tables["dcline"], "BR_STATUS", "F_BUS", "T_BUS")
    if export:
        branch = exports.as_runopp_reads(buses.table, branch, notes)
    # No case of PGLib has a capability curve, so one that does was edited for MATPOWER.
    pglib = (pglib or name.startswith(_PGLIB)) and not np.any(gen["PC1"] < gen["PC2"])
    # runopp and PGLib's model leave a dispatchable load's power factor free. With it held, a
    # bound could exceed their costs.
    if export or pglib:
        tied = has_constant_power_factor(gen.limits("PMIN", "PMAX"), gen.limits("QMIN", "QMAX"))
        model = "runopp" if export else "PGLib's model"
        gen.note(notes.left_out, tied, f"MATPOWER's constant power factor, which {model} lacks")
    cost_tables = tables["gencost"], tables["dclinecost"]
    parts = Tables(base, buses, gen, branch, _dc_limits(dcline, notes), *cost_tables)
    grid = assemble(replace(parts, sloped_limits=not (export or pglib)), name, costs, notes)
    _warn_of_plain_runopf(case, grid, tables["gen"], dcline, notes)
    return grid


def _with_current_ratings(case: Struct, branch: Table, notes: Notes) -> Table:
    rating = case.get("c_rating_a")
    if rating is None:
        return branch
    if not (isinstance(rating, Matrix) and rating.values.size == len(branch)):
        raise DcpError(f"c_rating_a needs one number for each of the {len(branch)} branches")
    notes.warnings.append(CURRENT_WARNING)
    return branch.with_columns(C_RATING_A=rating.values.ravel())


def _dc_limits(dcline: Table, notes: Notes) -> Table:
    """Restate MATPOWER's limits as `Tables` wants them."""
    loss0, loss1 = dc_losses(dcline)
    # In MATPOWER and PowerModels alike, a negative limit applies at the to end, which then sends.
    pmin, pmax = (
        np.where(limit < 0, (limit + loss0) / (1 - loss1), limit)
        for limit in (dcline.finite("PMIN"), dcline.finite("PMAX"))
    )
    # MATPOWER puts the reactive limits on the power injected and PowerModels on the power drawn.
    # A range that covers both gives a bound that holds for both.
    limits = np.array([dcline.limits("QMINF", "QMAXF"), dcline.limits("QMINT", "QMAXT")])
    dcline.note(
        notes.warnings,
        (limits[:, 0] != -limits[:, 1]).any(axis=0),
        "reactive limits widened to be symmetric, as MATPOWER and PowerModels give them opposite "
        "signs; bounds stay valid but may be weaker",
    )
    fr, to = np.abs(limits).max(axis=1)
    return dcline.with_columns(PMIN=pmin, PMAX=pmax, QMINF=-fr, QMAXF=fr, QMINT=-to, QMAXT=to)


def _warn_of_plain_runopf(
    case: Struct, grid: Grid, gen: Table, dcline: Table, notes: Notes
) -> None:
    """Say where MATPOWER, run without options, would drop something that can raise the cost."""
    line, cost = grid.dcline, grid.dcline.cost
    idle_cost = cost.c0 + (cost.kink * np.maximum(-cost.knot, 0)).sum(axis=1)
    # A line that can idle for free can do whatever its absence does.
    dcline.note(
        notes.warnings,
        (line.pmin > 0) | (line.pmax < 0) | (line.loss0 != 0) | (idle_cost > 0),
        "this DC line is modelled, as in PowerModels or after toggle_dcline; plain runopf ignores "
        "it, and as the line cannot idle for free, runopf's cost can lie below these bounds",
    )
    limited = np.isfinite(grid.angmin) | np.isfinite(grid.angmax)
    if _may_be_version_1(case, gen) and limited.any():
        notes.warnings.append(
            "the angle limits are enforced, as in PowerModels; with no version and fewer than 21 "
            "generator columns, MATPOWER reads the case as version 1, without them, so its cost "
            "can lie below these bounds. Add mpc.version = '2' to settle it"
        )


def read_base(value: object, field: str) -> float:
    if not (isinstance(value, Matrix) and value.values.size == 1):
        raise DcpError(f"{field} must be a single number")
    if not 1e-9 <= (base := value.values.item()) <= 1e9:
        raise DcpError(f"{field} must lie between 1e-9 and 1e9, not at {base:g}")
    return base


def _tables(case: Struct, notes: Notes) -> dict[str, Table]:
    tables = {name: _table(case, name, notes) for name in _LAYOUTS}
    tables |= {name: _named(case, tables[name], notes) for name in ("bus", "gen", "branch")}
    # Version 1 keeps a solution where version 2 has capability curves and angle limits.
    version = _version(case, tables["gen"], tables["branch"])
    if version == 1 or _may_be_version_1(case, tables["gen"]):
        tables["gen"] = _first_columns(tables["gen"], 10)
    if version == 1:
        tables["branch"] = _first_columns(tables["branch"], 11)
        notes.applied.append("read as version 1 of the format, which has no angle limits")
    return tables


def _named(case: Struct, table: Table, notes: Notes) -> Table:
    field = f"{table.name}_name"
    if not any(texts := getattr(case.get(field), "texts", ())):
        return table
    names = texts[:1] if len(table) == 1 else texts  # a single row may go on with type and fuel
    if len(names) == len(table):
        return table.with_names(names)
    notes.left_out.append(f"{field}: {len(names):,} names for {len(table):,} rows")
    return table


def _first_columns(table: Table, width: int) -> Table:
    old = table.matrix
    cut = Matrix(old.values[:, :width], np.minimum(old.widths, width), old.lines)
    return replace(table, matrix=cut)


def _may_be_version_1(case: Struct, gen: Table) -> bool:
    """MATPOWER's own test, for a case that states no version."""
    return "version" not in case and bool(np.all(gen.widths < 21))


def _version(case: Struct, gen: Table, branch: Table) -> int:
    version = case.get("version")
    if version is None:
        return 1 if _may_be_version_1(case, gen) and np.isin(branch.widths, (15, 17)).any() else 2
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
