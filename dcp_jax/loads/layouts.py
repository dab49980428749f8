"""Tables with a row per instance (wide), or per instance and bus (long)."""

import re
from collections import Counter
from collections.abc import Container, Sequence
from dataclasses import dataclass, replace

import numpy as np

from dcp_jax.errors import DcpError
from dcp_jax.grid import Grid
from dcp_jax.grid.changes import CHANGE_FIELDS
from dcp_jax.io.checks import check_size, naming, warn
from dcp_jax.loads import names
from dcp_jax.loads.change_columns import change_positions, column_changes
from dcp_jax.loads.checks import checked_loads
from dcp_jax.loads.csv_body import Body, filled_rows
from dcp_jax.loads.csv_header import Header, Labels, LoadFormat, Source
from dcp_jax.loads.names import Quantity
from dcp_jax.loads.parts import PartNames
from dcp_jax.loads.sets import Floats, Loads
from dcp_jax.loads.spread import Sites, spread


@dataclass(frozen=True)
class LoadTable:
    source: Source
    header: Header
    grid: Grid
    load_format: LoadFormat

    @property
    def where(self) -> str:
        return self.source.where(max(1, self.header.line))

    def numbered(self, cells: Sequence[str]) -> list[str]:
        """The `plain` names of columns or rows, with numbers for the names of the grid's parts."""
        with naming(self.where):
            return PartNames(self.grid).header(cells, self.load_format.load_labels is not None)

    def ignore(self, columns: Sequence[int]) -> None:
        cells = [self.header.cells[column].strip() for column in columns]
        if named := [repr(cell[:40]) for cell in cells if not names.is_index(names.plain(cell))]:
            warn(self.source.path, f"ignoring column {names.some(named)}")


class Assembly:
    """Makes `Loads` from a table of quantities, which it checks before any values are read."""

    def __init__(
        self, table: LoadTable, quantities: Sequence[Quantity], labels: Labels | None, kind: str
    ) -> None:
        self._path, self._grid = table.source.path, table.grid
        self._is_load = np.array([q.scope != "row" for q in quantities], bool)
        loads = [q for q in quantities if q.scope != "row"]
        if not loads:
            raise DcpError(f"{table.where}: no {kind} holds a load")
        self._spread = spread(table.grid, loads, labels, table.where, kind)
        self._changed = [q for q in quantities if q.scope == "row"]
        self._positions = change_positions(table.grid, self._changed, table.where)
        self.nominal = np.zeros(len(quantities))
        self.nominal[self._is_load] = self._spread.nominal

    def __call__(self, values: Floats, ids: Sequence[str], cost: Floats | None = None) -> Loads:
        """`values` is (instances, quantities). Instances with an empty id are numbered."""
        path, grid = self._path, self._grid
        check_size(path, len(values), grid.n_bus)
        changed = values[:, ~self._is_load]
        changes = column_changes(path, grid, self._changed, self._positions, changed)
        with np.errstate(over="ignore", invalid="ignore"):
            pd, qd = self._spread(values[:, self._is_load] if self._changed else values)
        if self._spread.note:
            warn(path, self._spread.note)
        if "" in ids:
            ids = [name or str(k) for k, name in enumerate(ids, 1)]
        return checked_loads(path, grid, Loads(pd, qd, tuple(ids), cost, changes=changes))


def named_quantities(
    cells: Sequence[str],
    named: Sequence[str],
    where: str,
    kind: str = "column",
    skip: Container[int] = (),
) -> dict[int, Quantity]:
    """The loads and changes among some cells, which read as `named`, by their position."""
    per_bus = any(map(names.is_bus_load, named))
    found: dict[Quantity | str, int] = {}
    for k, name in enumerate(named):
        try:
            role = None if k in skip else names.quantity(name, per_bus)
        except ValueError as error:
            raise DcpError(f"{where}: {kind} {cells[k].strip()[:40]!r} {error}") from error
        key = role or ("cost" if names.is_cost(name) else "id" if name == "id" else None)
        if key in found:
            both = f"{kind}s {found[key] + 1} and {k + 1} are both {cells[k].strip()[:40]!r}"
            raise DcpError(f"{where}: {both}")
        if key:
            found[key] = k
    quantities = {k: role for role, k in found.items() if isinstance(role, Quantity)}
    if any(q.scope not in ("total", "row") for q in quantities.values()):  # a total is their sum
        return {k: q for k, q in quantities.items() if q.scope != "total"}
    return quantities


def read_wide(
    table: LoadTable, rows: int, extra: re.Pattern[str] | None
) -> tuple[Loads, dict[str, Floats]]:
    """The loads, and the columns whose names match `extra`. There are at most `rows` instances."""
    named = table.numbered(table.header.cells)
    extras = {k: name for k, name in enumerate(named) if extra and extra.fullmatch(name)}
    if repeated := [name for name, count in Counter(extras.values()).items() if count > 1]:
        raise DcpError(f"{table.where}: two columns are both {repeated[0]!r}")
    quantities = named_quantities(table.header.cells, named, table.where, skip=extras)
    assemble = Assembly(table, list(quantities.values()), table.load_format.load_labels, "column")
    cost = next((k for k, name in enumerate(named) if names.is_cost(name)), None)
    rest = sorted(set(range(len(named))) - {*quantities, *extras, cost})
    keys = [named.index("id")] if "id" in named else time_columns(table, rest)
    table.ignore(sorted(set(rest) - set(keys)))
    check_size(table.source.path, rows, table.grid.n_bus)

    numeric = sorted([*quantities, *extras])
    is_extra, nominal = np.isin(numeric, list(extras)), np.zeros(len(numeric))
    nominal[~is_extra] = assemble.nominal
    changes = {k: CHANGE_FIELDS[q.field] for k, q in quantities.items() if q.scope == "row"}
    statuses = frozenset(k for k, field in changes.items() if field.kind == "status")
    cells = Body(table.source, table.header, numeric, keys, cost, statuses).read(nominal.tolist())
    values = cells.values[:, ~is_extra] if extras else cells.values
    times = tuple(named[k] for k in keys)
    loads = replace(
        assemble(values, joined_ids(times, cells.texts), cells.cost), time_columns=times
    )
    return loads, dict(zip(extras.values(), cells.values[:, is_extra].T, strict=True))


def read_long(table: LoadTable) -> Loads:
    """Rows with the same time belong to one instance, in order of first appearance."""
    named = [names.plain(cell) for cell in table.header.cells]
    labels, scopes = table.load_format.load_labels, [names.label_scope(name) for name in named]
    scope: str = next((scope for scope in ("bus", "area") if scope in scopes), "number")
    if scope != "number":
        label = scopes.index(scope)
    else:  # gridfm-datakit's scenarios, whose "load" counts the buses by rising number
        label, labels = named.index("load"), labels or "ranks"
    powers = named_quantities(table.header.cells, named, table.where, skip=[label])
    if odd := [table.header.cells[k].strip() for k, q in powers.items() if q.scope != "total"]:
        raise DcpError(
            f"{table.where}: column {odd[0][:40]!r} needs a table with a row per instance"
        )
    if "status" in named:
        raise DcpError(
            f"{table.where}: column status is not applied; write 0 for a load that is off"
        )
    rest = [k for k in range(len(named)) if k not in powers and k != label]
    keys = sorted({*time_columns(table, rest), *(k for k in rest if named[k] == "id")})
    ignored = sorted(set(rest) - set(keys))
    unknown = [k for k in ignored if not (names.is_attribute(named[k]) or names.is_index(named[k]))]
    if unknown and not keys:
        raise DcpError(
            f"{table.where}: if column {table.header.cells[unknown[0]].strip()[:40]!r} tells the "
            "instances apart, name it time or scenario; otherwise remove it"
        )
    table.ignore(ignored)

    numeric = sorted([label, *powers])
    body = Body(table.source, table.header, numeric, keys)
    cells = body.read()
    numbers, site = np.unique(
        whole_numbers(body, cells.values[:, numeric.index(label)]), return_inverse=True
    )
    quantities = [Quantity(q.field, scope, n) for q in powers.values() for n in numbers.tolist()]
    assemble = Assembly(table, quantities, labels, "row for")
    order: dict[str, int] = {}
    columns = tuple(named[k] for k in keys)
    times = joined_ids(columns, cells.texts) or ["1"] * len(site)
    instance = np.array([order.setdefault(time, len(order)) for time in times])
    if "" in order:
        raise DcpError(f"{body.where(times.index(''))}: the time is empty; repeat it in every row")
    _require_each_once(body, instance, site, list(order), numbers, named[label])
    values = np.empty((len(order), len(powers), len(numbers)))
    values[instance, :, site] = np.delete(cells.values, numeric.index(label), axis=1)
    if labels != table.load_format.load_labels:
        _refuse_case_order(table, numbers[values.any(axis=(0, 1))])
    return replace(assemble(values.reshape(len(order), -1), list(order)), time_columns=columns)


def _refuse_case_order(table: LoadTable, loaded: np.ndarray) -> None:
    """gridfm-datakit scales nominal loads, so its zeros show if it kept the case file's order."""
    sites = Sites.of(table.grid)
    nominal = np.abs(sites.nominal).sum(axis=0) > 0
    if nominal[loaded].all() and not nominal[np.argsort(sites.numbers)][loaded].all():
        raise DcpError(
            f"{table.where}: column load seems to count buses in the case file's order; if so, add "
            "--load-labels positions, or else --load-labels ranks for a count by rising number"
        )


def whole_numbers(body: Body, labels: Floats) -> np.ndarray:
    bad = (labels != np.round(labels)) | (labels < 0) | (labels > 2**53)
    if bad.any():
        row = int(bad.argmax())
        raise DcpError(f"{body.where(row)}: {labels[row]:g} is not the number of a bus or an area")
    return labels.astype(np.int64)


def _require_each_once(
    body: Body,
    instance: np.ndarray,
    site: np.ndarray,
    ids: list[str],
    numbers: np.ndarray,
    what: str,
) -> None:
    firsts = np.unique(instance * len(numbers) + site, return_index=True)[1]
    if len(firsts) < len(site):
        row = int(np.setdiff1d(np.arange(len(site)), firsts)[0])
        raise DcpError(
            f"{body.where(row)}: a second row for {what} {numbers[site[row]]} at "
            f"{ids[instance[row]][:40]!r}; add up a bus's loads, and where the clocks change, give "
            "times with their offset"
        )
    if len(site) < len(ids) * len(numbers):
        short = int(np.bincount(instance).argmin())
        absent = np.delete(numbers, site[instance == short])[0]
        raise DcpError(
            f"{body.source.path}: {ids[short][:40]!r} has no row for {what} {absent}, which other "
            "instances have; write 0 for no load"
        )


def time_columns(table: LoadTable, columns: list[int]) -> list[int]:
    """Those that hold a time or a part of one; failing that, a data frame's index of labels."""
    _, row = next(filled_rows(table.source, table.header), (0, []))
    if not row:
        raise DcpError(f"{table.source.path}: holds no instances")
    first = {k: row[k].strip() for k in columns if k < len(row)}
    named = {k: names.plain(table.header.cells[k]) for k in first}
    margin = table.header.margin
    named = {k: name for k, name in named.items() if name or k < margin}
    times = [k for k, name in named.items() if names.is_time(name, first[k])]
    indices = [k for k, name in named.items() if names.is_index(name)]
    return times or [k for k in indices if not names.is_row_count(first[k])]


def joined_ids(named: Sequence[str], columns: list[list[str]]) -> list[str]:
    """The columns joined by spaces, with a year, month and day as one date."""
    if {"year", "month", "day"} <= set(named):
        parts = [named.index(name) for name in ("year", "month", "day")]
        days = zip(*(columns[k] for k in parts), strict=True)
        dates = [f"{year}-{month.zfill(2)}-{day.zfill(2)}" for year, month, day in days]
        columns = [dates, *(column for k, column in enumerate(columns) if k not in parts)]
    if len(columns) == 1:
        return columns[0]
    return [" ".join(parts).strip() for parts in zip(*columns, strict=True)]
