"""Tables with a row per bus and a column per instance, and tables of nothing but numbers."""

import numpy as np

from dcp_jax.errors import DcpError
from dcp_jax.io.checks import warn
from dcp_jax.loads import names
from dcp_jax.loads.csv_body import TOTAL, Body
from dcp_jax.loads.layouts import Assembly, LoadTable, named_quantities, whole_numbers
from dcp_jax.loads.names import Quantity
from dcp_jax.loads.sets import Floats, Loads
from dcp_jax.loads.spread import Sites


def read_transposed(table: LoadTable) -> Loads:
    """One column labels the rows, by number or by names such as pd_3; the header holds the ids."""
    cells, path = table.header.cells, table.source.path
    named = [names.plain(cell) for cell in cells]
    scopes = [names.label_scope(name) for name in named]
    scope = next((scope for scope in ("bus", "area") if scope in scopes), "number")
    label = scopes.index(scope) if scope in scopes else max(0, table.header.margin - 1)
    described = [k for k, name in enumerate(named) if k != label and names.is_attribute(name)]
    times = sorted(set(range(len(cells))) - {label, *described})
    if not times:
        raise DcpError(f"{path}: holds no instances")
    if len(times) > 1 and TOTAL.fullmatch(cells[times[-1]]):
        raise DcpError(f"{table.where}: the last column is a summary, not an instance; remove it")
    table.ignore(described)

    body = Body(table.source, table.header, times, [label])
    read = body.read()
    rows = [
        f"{scope} {text}" if scope != "number" and text.isdecimal() else text
        for text in map(names.plain, read.texts[0])
    ]
    quantities = named_quantities(rows, table.numbered(rows), str(path), "row")
    costs = [k for k, name in enumerate(rows) if names.is_cost(names.plain(name))]
    if unknown := [k for k in range(len(rows)) if k not in quantities and k not in costs]:
        raise DcpError(
            f"{body.where(unknown[0])}: {rows[unknown[0]][:40]!r} is neither the number of a bus "
            "or an area, nor a name such as pd_<bus number>"
        )
    assemble = Assembly(table, list(quantities.values()), table.load_format.load_labels, "row")
    cost = read.values[costs[0]] if costs else None
    return assemble(read.values[list(quantities)].T, [cells[k].strip() for k in times], cost)


def read_bare(table: LoadTable, reactive: LoadTable | None) -> Loads:
    """Active power at every bus in the case's order; `reactive` is a second file like it."""
    path, labels = table.source.path, table.load_format.load_labels
    body, values = _numbers(table)
    if labels in (None, "none"):
        by_bus = _rows_are_buses(table, values)
        places = [("bus", int(number)) for number in table.grid.bus_ids]
        warn(
            path,
            f"no header: read as MW, a {'row' if by_bus else 'column'} per bus in the case's order",
        )
        start, labels = 0, None
    else:  # with a row per instance, the labels would have been taken for the header
        places = [("number", int(number)) for number in whole_numbers(body, values[:, 0])]
        if len(set(places)) < len(places):
            raise DcpError(f"{path}: the first column has the same number twice")
        by_bus, start = True, 1
    parts = {"pd": values}
    if reactive is not None:
        parts["qd"] = _numbers(reactive)[1]
        same = parts["qd"].shape == values.shape
        if not (same and np.array_equal(parts["qd"][:, :start], values[:, :start])):
            raise DcpError(f"{reactive.source.path}: its rows or columns are not those of {path}")
    quantities = [Quantity(field, *place) for field in parts for place in places]
    columns = np.hstack([part[:, start:].T if by_bus else part for part in parts.values()])
    return Assembly(table, quantities, labels, "row")(columns, ())


def _numbers(table: LoadTable) -> tuple[Body, Floats]:
    body = Body(table.source, table.header, range(len(table.header.cells)))
    return body, body.read().values


def _rows_are_buses(table: LoadTable, values: Floats) -> bool:
    path, grid, stated = table.source.path, table.grid, table.load_format.load_rows
    if grid.origin.merged:
        raise DcpError(f"{path}: {grid.name} has merged buses, so loads need their bus numbers")
    if table.load_format.load_labels is None:
        _refuse_labels(table, values)
    sizes = {"buses": values.shape[0], "instances": values.shape[1]}
    stated = stated or ("buses" if path.suffix.lower() == ".pd" else None)
    fitting = [
        rows for rows, size in sizes.items() if size == grid.n_bus and stated in (None, rows)
    ]
    if not fitting:
        raise DcpError(
            f"{path}: found no header, and {values.shape[0]:,} rows of {values.shape[1]:,} numbers "
            f"do not give each of the {grid.n_bus:,} buses a value; name the columns "
            "pd_<bus number>, area_<number> or total"
        )
    if len(fitting) > 1:
        raise DcpError(
            f"{path}: a square table with no header; say what its rows are, with --load-rows "
            "buses or --load-rows instances"
        )
    return fitting == ["buses"]


def _refuse_labels(table: LoadTable, values: Floats) -> None:
    """Refuse a first row or column that may be the numbers of buses or areas, not loads."""
    grid = table.grid
    known = {*Sites.of(grid).numbers, *(grid.origin.areas or ()), *range(grid.n_bus)}
    for what, flag, edge in (
        ("row", "", values[0]),
        ("column", " --load-rows buses", values[:, 0]),
    ):
        numbers = set(edge[: len(known) + 1].tolist())
        if len(numbers) == len(edge) > 1 and numbers <= known:
            raise DcpError(
                f"{table.source.path}: if the first {what} labels the loads, add{flag} "
                "--load-labels buses, areas, positions or ordinals; if it holds loads, "
                "--load-labels none"
            )
