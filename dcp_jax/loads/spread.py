"""From columns of loads, each for a bus, an area or the whole grid, to pd and qd at every bus."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array, diags_array, hstack

from dcp_jax.errors import DcpError
from dcp_jax.grid import Grid
from dcp_jax.loads.csv_header import Labels
from dcp_jax.loads.names import Quantity, some
from dcp_jax.loads.sets import Floats

_VALUES_PER_BLOCK = 2**16
_COUNTED_FROM: dict[Labels | None, int] = {"positions": 0, "ordinals": 1, "ranks": 0}


@dataclass(frozen=True)
class Sites:
    """The buses as the case file numbers them: buses that were merged each keep their own load."""

    numbers: list[int]
    buses: np.ndarray  # the position of each in the grid
    nominal: Floats  # (2, sites) pd and qd, per unit

    @classmethod
    def of(cls, grid: Grid) -> "Sites":
        positions = {int(number): k for k, number in enumerate(grid.bus_ids)}
        positions |= {old: positions[new] for old, new in grid.origin.merged if new in positions}
        sites = {number: k for k, number in enumerate(positions)}
        buses, nominal = np.array(list(positions.values())), np.zeros((2, len(sites)))
        for number, *load in grid.origin.merged_loads:
            if sites.get(number, 0) >= grid.n_bus:
                nominal[:, sites[number]] = load
        # The surviving number has the rest, so that the parts add up even in an edited grid.
        for part, whole in zip(nominal, (np.asarray(grid.pd), np.asarray(grid.qd)), strict=True):
            rest = whole - np.bincount(buses, part, grid.n_bus)
            part[: grid.n_bus] = np.where(abs(rest) > 1e-12 * abs(whole), rest, 0.0)
        return cls(list(positions), buses, nominal)


@dataclass(frozen=True)
class Spread:
    """An affine map from a table's load columns, in MW and MVAr, to a grid's pd and qd."""

    grid: Grid
    weights: csr_array  # (2 buses, columns)
    constant: Floats  # (buses,) the qd that no column sets, per unit
    nominal: Floats  # (columns,) what each would hold at the nominal load
    note: str  # what was assumed, if anything

    def __call__(self, values: Floats) -> tuple[Floats, Floats]:
        pd, qd = np.empty((2, len(values), self.grid.n_bus))
        step = max(1, _VALUES_PER_BLOCK // self.grid.n_bus)
        for block in (slice(start, start + step) for start in range(0, len(values), step)):
            both = (self.weights @ values[block].T) / self.grid.base_mva
            pd[block], qd[block] = both[: self.grid.n_bus].T, both[self.grid.n_bus :].T
        if self.constant.any():
            qd += self.constant
        return pd, qd


def spread(
    grid: Grid, columns: Sequence[Quantity], labels: Labels | None, where: str, kind: str
) -> Spread:
    """`kind` says, for messages, whether the file gives each quantity a column or a row."""
    sites = Sites.of(grid)
    guessed = labels is None and columns[0].scope == "number"
    scope, columns = _resolved(grid, sites, columns, labels, where)
    if problem := _problem(grid, sites, scope, columns, kind):
        raise DcpError(f"{where}: {problem}")
    owners = _owners(grid, sites, scope)
    groups = {number: k for k, number in enumerate(dict.fromkeys(owners))}
    group = np.array([groups[owner] for owner in owners])

    # shares[f, site] is the site's part of its group's pd (f = 0) or qd (f = 1).
    totals = np.array([np.bincount(group, part) for part in sites.nominal])
    sizes = np.array([np.bincount(group, abs(part)) for part in sites.nominal])
    usable = abs(totals) > 1e-6 * sizes
    field = np.array([column.field == "qd" for column in columns], int)
    own = np.array([groups[column.number] for column in columns])
    if scope != "bus" and not usable[field, own].all():
        column = columns[int(usable[field, own].argmin())]
        raise DcpError(
            f"{where}: {_name(column)} cannot be spread over buses, because their nominal "
            f"{column.field} adds up to zero; give a column for each bus"
        )
    divisors = np.where(usable, totals, np.inf)[:, group]
    shares = np.ones_like(divisors) if scope == "bus" else sites.nominal / divisors

    member = csr_array((np.ones(len(group)), (np.arange(len(group)), group)))[:, own]
    at_bus = csr_array((np.ones(len(group)), (sites.buses, np.arange(len(group)))))
    active, reactive = (member @ diags_array(1.0 * (field == f)) for f in (0, 1))
    constant = np.zeros(grid.n_bus)
    assumed = [f"the numbers that label the loads are read as {scope} numbers"] if guessed else []
    if scope != "bus":
        assumed.append(
            f"{'each area' if scope == 'area' else 'the total'} is spread by nominal shares"
        )
    if not field.any() and sites.nominal[1].any():
        reactive, shares[1] = active, sites.nominal[1] / divisors[0]
        constant = at_bus @ np.where(usable[0, group], 0.0, sites.nominal[1])
        if scope == "bus":
            ratios = np.asarray(grid.qd) / np.where(grid.pd != 0, grid.pd, np.inf)
            shares[1] = np.where(sites.nominal.any(axis=0), shares[1], ratios[sites.buses])
        assumed.append("no reactive load is given, so each bus keeps its nominal power factor")
    parts = [
        (at_bus @ diags_array(x) @ y).T for x, y in zip(shares, (active, reactive), strict=True)
    ]
    weights = csr_array(hstack(parts).T)
    return Spread(grid, weights, constant, grid.base_mva * totals[field, own], "; ".join(assumed))


def _resolved(
    grid: Grid, sites: Sites, columns: Sequence[Quantity], labels: Labels | None, where: str
) -> tuple[str, list[Quantity]]:
    """The one scope of all columns, and the columns with bare numbers given that scope."""
    scopes = {column.scope for column in columns}
    if len(scopes) > 1:
        raise DcpError(f"{where}: loads are given both by {' and by '.join(sorted(scopes))}")
    (scope,) = scopes
    if labels in _COUNTED_FROM and scope in ("bus", "number", "index"):
        order = sorted(sites.numbers) if labels == "ranks" else sites.numbers[: grid.n_bus]
        counted = dict(enumerate(order, _COUNTED_FROM[labels]))
        if outside := [column.number for column in columns if column.number not in counted]:
            span = f"{min(counted)} to {max(counted)}"
            raise DcpError(f"{where}: the buses' {labels} run from {span}, without {outside[0]}")
        return "bus", [Quantity(c.field, "bus", counted[c.number]) for c in columns]
    if scope not in ("number", "index"):
        return scope, list(columns)
    readings = {s: [column._replace(scope=s) for column in columns] for s in ("bus", "area")}
    if chosen := {"buses": "bus", "areas": "area"}.get(labels or ""):
        return chosen, readings[chosen]
    problems = {s: _problem(grid, sites, s, readings[s], "load") for s in readings}
    fitting = [s for s, problem in problems.items() if not problem]
    if len(fitting) == 1 and scope == "number":
        return fitting[0], readings[fitting[0]]
    numbers = some([str(number) for number in dict.fromkeys(c.number for c in columns)])
    cause = "; ".join(f"as {s} numbers, {problem}" for s, problem in problems.items() if problem)
    raise DcpError(
        f"{where}: say what the numbers {numbers} are, with --load-labels buses, areas, "
        "positions (of buses, from 0), ordinals (from 1) or ranks (by rising number, from 0)"
        + ("" if fitting else f" ({cause})")
    )


def _owners(grid: Grid, sites: Sites, scope: str) -> list[int]:
    """For each site, the number of the column that it would belong to."""
    if scope == "area" and grid.origin.areas:
        return [grid.origin.areas[bus] for bus in sites.buses]
    return sites.numbers if scope == "bus" else [0] * len(sites.numbers)


def _problem(grid: Grid, sites: Sites, scope: str, columns: Sequence[Quantity], kind: str) -> str:
    """Why the columns do not give the grid's whole load; empty if they do."""
    if scope == "area" and len(grid.origin.areas or ()) != grid.n_bus:
        return f"the areas of {grid.name} are unknown; give loads by bus"
    owners = _owners(grid, sites, scope)
    known = set(owners)
    if unknown := next((column for column in columns if column.number not in known), None):
        advice = ""
        if scope == "bus" and unknown.number == 0:
            advice = "; to count buses from 0, add --load-labels positions, or ranks if by number"
        elif scope == "bus" and unknown.number == grid.n_bus and 0 in known:
            advice = "; to count buses from 1, add --load-labels ordinals"
        return (
            f"{kind} {_name(unknown)!r} names {scope} {unknown.number}, which the grid lacks or "
            f"has out of service{advice}"
        )
    missing: list[str] = []
    for field, nominal in zip(("pd", "qd"), sites.nominal, strict=True):
        given = {column.number for column in columns if column.field == field}
        covered = np.array([owner in given for owner in owners])
        # Where only one of some merged buses has load, any of their numbers can stand for it.
        single = np.bincount(sites.buses, nominal != 0) == 1
        covered |= (single & (np.bincount(sites.buses, covered) > 0))[sites.buses]
        if given or field == "pd":
            absent = dict.fromkeys(owners[k] for k in np.flatnonzero((nominal != 0) & ~covered))
            missing += [_name(Quantity(field, scope, number)) for number in absent]
    each = "area" if scope == "area" else "bus"
    needs = f"every {each} with nominal load in {grid.name} needs one"
    return f"no {kind} {some(missing)}; {needs}" if missing else ""


def _name(column: Quantity) -> str:
    suffixes = {"bus": column.number, "area": f"area_{column.number}", "total": "total"}
    return f"{column.field}_{suffixes[column.scope]}"
