"""MATPOWER's cost rows as convex `Cost` curves."""

from dataclasses import replace
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from dcp_jax.cases.columns import COST, POLYNOMIAL, PW_LINEAR
from dcp_jax.cases.matlab.values import Matrix, to_value
from dcp_jax.cases.report import Notes
from dcp_jax.cases.table import LARGEST, Table
from dcp_jax.grid import Cost, Grid

# How far a piecewise-linear cost may be lowered to make it convex, as a share of its largest value.
_ROUNDING = 1e-5

# The case's own costs; those without their quadratic terms; or 1 $/h for each MW generated.
Costs: TypeAlias = Literal["file", "linear", "generation"]
Limits = tuple[np.ndarray, np.ndarray]


class _Curve(NamedTuple):
    c0: float
    c1: float
    knot: np.ndarray
    kink: np.ndarray
    lowered: bool


def cost_table(rows: list[list[float]], labels: list[str]) -> Table:
    """A table of cost rows that another format gave, which may differ in length."""
    matrix = to_value("cost", rows)
    assert isinstance(matrix, Matrix)
    return replace(Table.of("cost", COST, matrix), labels=labels)


def read_costs(table: Table, limits: Limits, base: float, linear: bool, notes: Notes) -> Cost:
    """The costs, per unit, of units whose output lies within `limits`, in MW."""
    model, count = table["MODEL"], table["NCOST"]
    piecewise = model == PW_LINEAR
    table.require(piecewise | (model == POLYNOMIAL), "the cost model is not 1 or 2", "MODEL")
    table.require((count >= 0) & (count == np.floor(count)), "not a count", "NCOST")
    table.require(~piecewise | (count >= 2), "a piecewise-linear cost needs two points", "NCOST")
    length = count * np.where(piecewise, 2, 1)
    table.require(table.widths >= 4 + length, "the row is too short for its count", "NCOST")
    data = table.matrix.values[table.rows, 4 : 4 + int(length.max(initial=0))]
    data = np.where(np.arange(data.shape[1]) < length[:, None], data, 0.0)
    table.require((np.abs(data) < LARGEST).all(axis=1), "a cost is not a finite number")

    power = np.where(piecewise, 0, count)[:, None] - 1 - np.arange(data.shape[1])  # falling
    cubic = ((power > 2) & (data != 0)).any(axis=1)
    table.require(~cubic, "costs of degree 3 or more are not modelled")
    c0, c1, c2 = (np.where(power == k, data, 0.0).sum(axis=1) for k in range(3))
    if linear:
        table.note(notes.applied, c2 != 0, "quadratic cost term dropped")
        c2 = np.zeros_like(c2)
    table.require(c2 >= 0, "non-convex cost: its quadratic coefficient is negative")
    curves = {
        k: _curve(table, k, data[k, : int(length[k])], limits[0][k], limits[1][k])
        for k in np.flatnonzero(piecewise).tolist()
    }
    most = max((len(curve.knot) for curve in curves.values()), default=0)
    knot, kink = np.zeros((2, len(table), most))
    lowered = np.zeros(len(table), dtype=bool)
    for k, curve in curves.items():
        c0[k], c1[k], lowered[k] = curve.c0, curve.c1, curve.lowered
        knot[k, : len(curve.knot)], kink[k, : len(curve.kink)] = curve.knot, curve.kink
    table.note(notes.applied, lowered, "cost lowered by a rounding error to make it convex")
    return Cost(c0, c1 * base, c2 * base**2, knot / base, kink * base)


def no_costs(units: int) -> Cost:
    return Cost(*np.zeros((3, units)), *np.zeros((2, units, 0)))


def generation_costs(units: int, base: float) -> Cost:
    return replace(no_costs(units), c1=np.full(units, base))


def with_costs(grid: Grid, costs: Costs) -> Grid:
    """Apply the choice of costs to a grid that was read with those of its file."""
    gen, line = grid.gen.cost, grid.dcline.cost
    if costs == "linear":
        gen, line = (replace(cost, c2=np.zeros_like(cost.c2)) for cost in (gen, line))
    elif costs == "generation":
        gen, line = generation_costs(grid.n_gen, grid.base_mva), no_costs(grid.n_dcline)
    return replace(grid, gen=replace(grid.gen, cost=gen), dcline=replace(grid.dcline, cost=line))


def leave_out_reactive_costs(table: Table, limits: Limits, linear: bool, notes: Notes) -> None:
    """Refuse reactive costs unless they are never negative: then a bound without them holds."""
    cost = read_costs(table, limits, 1.0, linear, Notes())
    table.require(
        _least(cost, limits) >= 0,
        "reactive power costs are not modelled, and this one can be negative, so a bound without "
        "it could be too high",
    )
    zero = (cost.c0 == 0) & (cost.c1 == 0) & (cost.c2 == 0) & ~cost.kink.any(axis=1)
    table.note(notes.left_out, zero, "reactive power cost of zero")
    table.note(notes.warnings, ~zero, "reactive power cost left out; bounds stay valid but weaker")


def _least(cost: Cost, limits: Limits) -> np.ndarray:
    """The minimum of each cost within its limits: at the vertex, or where the slope turns."""
    turns = cost.c1[:, None] + np.cumsum(cost.kink, axis=1) >= 0
    bottom = np.where(turns, cost.knot, np.inf).min(axis=1, where=cost.kink > 0, initial=np.inf)
    bottom = np.where(cost.c1 >= 0, -np.inf, bottom)
    bottom = np.where(cost.c2 > 0, -cost.c1 / (2 * cost.c2), bottom)
    p = np.clip(bottom, *np.clip(limits, -LARGEST, LARGEST))
    kinks = (cost.kink * np.maximum(p[:, None] - cost.knot, 0)).sum(axis=1)
    return cost.c0 + cost.c1 * p + cost.c2 * p**2 + kinks


def _curve(table: Table, k: int, numbers: np.ndarray, low: float, high: float) -> _Curve:
    """The convex curve through points, whose end segments go on without limit."""
    points = numbers.reshape(-1, 2)
    x, y = points[np.append(True, np.diff(points, axis=0).any(axis=1))].T  # less repeats
    if np.any(np.diff(x) <= 0):
        raise table.error(k, "the points of a piecewise-linear cost must rise in output")
    given = np.diff(y) / np.diff(x) if len(x) > 1 else np.zeros(1)
    slopes = np.maximum.accumulate(given)
    if high == np.inf:
        slopes = np.minimum(slopes, given[-1])
    shift = 0.0
    if np.any(slopes != given):
        # Both curves are straight between these places, so their difference peaks at one of them.
        excess = np.append(0.0, np.cumsum((slopes - given) * np.diff(x)))
        if -np.inf < low < x[0]:
            excess = np.append(excess, (slopes[0] - given[0]) * (low - x[0]))
        if x[-1] < high < np.inf:
            excess = np.append(excess, excess[len(x) - 1] + (slopes - given)[-1] * (high - x[-1]))
        crosses = low == -np.inf and slopes[0] < given[0]
        if crosses or not np.ptp(excess) <= _ROUNDING * np.abs(y).max():
            raise table.error(k, "non-convex cost: the slope of this piecewise-linear cost falls")
        shift = excess.max()
    kink = np.diff(slopes)
    c0 = y[0] - slopes[0] * x[0] - shift
    return _Curve(c0, slopes[0], x[1:-1][kink > 0], kink[kink > 0], bool(np.any(slopes != given)))
