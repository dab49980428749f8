"""What generators and DC lines contribute to the bound: their best response to the prices.

The grid's arrays and the multipliers have a trailing batch axis, of length 1 where shared.
"""

from dataclasses import replace

import numpy as np

from dcp_jax.completion.capability import OwnPrices, own_prices
from dcp_jax.completion.projection import price_limits, reactive_sources
from dcp_jax.completion.ties import tied_limits
from dcp_jax.duals import DualPrediction
from dcp_jax.grid.invariants import checked_grid
from dcp_jax.grid.model import Array, Cost, DcLines, Generators, Grid
from dcp_jax.kinks import positive_part
from dcp_jax.xla.indexing import sum_rows, take_rows
from dcp_jax.xla.staging import never, xp

Units = Generators | DcLines


def finite(limit: Array, otherwise: Array = 0.0) -> Array:
    """The limit, with infinities replaced."""
    return xp.where(xp.isinf(limit), otherwise, limit)


def cost_at(cost: Cost, p: Array) -> Array:
    bends = (cost.kink * xp.maximum(p[:, None] - cost.knot, 0)).sum(axis=1)
    return cost.c0 + (cost.c1 + cost.c2 * p) * p + bends


def _side_by_side(*blocks: Array) -> Array:
    """Blocks of (units, columns, ...) joined, each with the widest batch axis among them."""
    batch = np.broadcast_shapes(*(x.shape[2:] for x in blocks))
    return xp.concatenate([xp.broadcast_to(x, x.shape[:2] + batch) for x in blocks], axis=1)


def finite_range(units: Units) -> tuple[Array, Array]:
    """Finite limits that hold a best response to every projected price, for costs with c2 = 0."""
    knot = units.cost.knot
    low = xp.minimum(finite(units.pmax).clip(max=0), knot.min(axis=1, initial=0.0))
    high = xp.maximum(finite(units.pmin).clip(0), knot.max(axis=1, initial=0.0))
    return finite(units.pmin, low), finite(units.pmax, high)


def _pieces(units: Units) -> tuple[Array, Array]:
    """The ends of the costs' linear pieces, in order, and their slopes. No change moves a knot."""
    cost = units.cost
    low, high = (limit[:, None] for limit in finite_range(units))
    order = xp.argsort(cost.knot, axis=1)
    knot, kink = (xp.take_along_axis(x, order, axis=1) for x in (cost.knot, cost.kink))
    ends = _side_by_side(low, xp.clip(knot, low, high), high)
    return ends, xp.cumsum(_side_by_side(cost.c1[:, None], kink), axis=1)


def segments(units: Units) -> tuple[Array, Array]:
    """(length, slope), each (units, kinks + 1, ...), of the linear pieces of the costs."""
    ends, slope = _pieces(units)
    return ends[:, 1:] - ends[:, :-1], slope


def _moves(units: Units) -> tuple[Array, Array, Array, Array]:
    """(start, down, up, slope): the output nearest 0, and how far each piece leads from it.

    Counting from there, a large limit enters the sums only at prices that drive the unit to it.
    """
    ends, slope = _pieces(units)
    start = xp.clip(0.0, ends[:, :1], ends[:, -1:])
    below, above = xp.minimum(ends, start), xp.maximum(ends, start)
    return start[:, 0], below[:, :-1] - below[:, 1:], above[:, 1:] - above[:, :-1], slope


def _most_earned(price: Array, low: Array, high: Array, softness: Array | None) -> Array:
    """max over x in [low, high] of price x."""
    if softness is None:
        return xp.maximum(price * low, price * high)
    return price * low + positive_part((high - low) * price, softness)


def _quadratic_response(units: Units, price: Array) -> Array:
    curvature = xp.where(units.cost.c2 > 0, 2 * units.cost.c2, 1.0)
    return xp.clip((price - units.cost.c1) / curvature, units.pmin, units.pmax)


def least_net_cost(units: Units, price: Array, softness: Array | None) -> Array:
    """min over p in [pmin, pmax] of cost(p) - price p."""
    start, down, up, slope = _moves(units)
    if not never(units.cost.c2 > 0):  # a parabola's huge limits must not overflow the unused sum
        straight = units.cost.c2[:, None] == 0
        down, up = xp.where(straight, down, 0.0), xp.where(straight, up, 0.0)
    profit = _most_earned(price[:, None] - slope, down, up, softness).sum(axis=1)
    piecewise = cost_at(units.cost, start) - price * start - profit
    if never(units.cost.c2 > 0):
        return piecewise
    p, cost = _quadratic_response(units, price), units.cost
    return xp.where(cost.c2 > 0, cost.c0 + (cost.c1 - price + cost.c2 * p) * p, piecewise)


def _own_prices(grid: Grid, y: DualPrediction, softness: Array | None = None) -> OwnPrices:
    lam_p, lam_q = (take_rows(lam, grid.topology.gen_bus) for lam in (y.lam_p, y.lam_q))
    return own_prices(grid.gen, lam_p, lam_q, softness)


def _dc_prices(grid: Grid, y: DualPrediction) -> tuple[Array, Array]:
    return take_rows(y.lam_p, grid.topology.dc_f_bus), take_rows(y.lam_p, grid.topology.dc_t_bus)


def dispatch_value(grid: Grid, y: DualPrediction, softness: Array | None) -> Array:
    """(batch,) the generator and DC line terms of the bound; -inf if no price suits a bus."""
    dc, own = grid.dcline, _own_prices(grid, y, softness)
    value = sum_rows(least_net_cost(grid.gen, own.p, softness))
    if grid.n_dcline:
        if softness is not None:  # a kink that the projection stays clear of needs no rounding
            low, high = tied_limits(grid)
            pmin, pmax = xp.where(low, -np.inf, dc.pmin), xp.where(high, np.inf, dc.pmax)
            dc = replace(dc, pmin=pmin, pmax=pmax)
        sent, received = _dc_prices(grid, y)
        net = least_net_cost(dc, (1 - dc.loss1) * received - sent, softness)
        value += sum_rows(net + dc.loss0 * received)
    bus, qmin, qmax = reactive_sources(grid)
    low, high = finite(qmin, finite(qmax)), finite(qmax, finite(qmin))
    lam_q = take_rows(y.lam_q, bus)
    if own.constant is not None:
        value += sum_rows(own.constant)
        at_dc_lines = xp.broadcast_to(lam_q[grid.n_gen :], (2 * grid.n_dcline, own.q.shape[1]))
        lam_q = xp.concatenate([own.q, at_dc_lines])
    value -= sum_rows(_most_earned(lam_q, low, high, softness))
    lowest, highest = price_limits(grid)
    return xp.where((lowest > highest).any(axis=0), -np.inf, value)


def _cost_magnitude(cost: Cost, start: Array, extent: Array) -> Array:
    """Of the terms in a cost, for outputs up to `extent` in size."""
    bends = (cost.kink * (extent[:, None] + abs(cost.knot))).sum(axis=1)
    return abs(cost.c0) + abs(cost.c1) * extent + cost.c2 * start * start + bends


def dispatch_magnitude(grid: Grid, y: DualPrediction) -> Array:
    """(batch,) the size of the costs, capability terms and DC-line terms in `dispatch_value`.

    The rounding margin is a share of it. Prices times generators' limits are not included.
    """
    gen, dc, (low, high) = grid.gen, grid.dcline, finite_range(grid.gen)
    nearest = xp.clip(0.0, low, high)
    total = _cost_magnitude(gen.cost, nearest, abs(low) + abs(high)).sum(axis=0)
    if gen.capability is not None:
        total = total + sum_rows(_own_prices(grid, y).magnitude)
    if not grid.n_dcline:
        return total
    (sent, received), (start, down, up, slope) = _dc_prices(grid, y), _moves(dc)
    price, size = (1 - dc.loss1) * received - sent, abs(sent) + abs(received)
    # A limit counts only if rounding leaves it in doubt that the line stays away from it.
    doubt = 2.0**-50 * (size + abs(dc.cost.c1) + dc.cost.kink.sum(axis=1))
    least, most = price - doubt, price + doubt
    lengths = up * (most[:, None] >= slope) - down * (least[:, None] <= slope)
    curved = sum(abs(_quadratic_response(dc, x)) for x in (least, most))
    extent = xp.where(dc.cost.c2 > 0, curved, abs(start) + lengths.sum(axis=1))
    return total + sum_rows(
        size * (extent + abs(dc.loss0)) + _cost_magnitude(dc.cost, start, extent)
    )


def unit_multipliers(grid: Grid, y: DualPrediction) -> dict[str, Array | None]:
    """The generators' fields of `Dual`. A limit is worth the price less the marginal cost."""
    gen, cost, own = grid.gen, grid.gen.cost, _own_prices(grid, y)

    def marginal(p: Array, passed: Array) -> Array:
        return cost.c1 + 2 * cost.c2 * finite(p) + (cost.kink * passed).sum(axis=1)

    at_min = marginal(gen.pmin, cost.knot <= gen.pmin[:, None])
    at_max = marginal(gen.pmax, (cost.knot < gen.pmax[:, None]) | (cost.knot <= gen.pmin[:, None]))
    return {
        "mu_pg_min": xp.where(xp.isinf(gen.pmin), 0.0, xp.maximum(at_min - own.p, 0)),
        "mu_pg_max": xp.where(xp.isinf(gen.pmax), 0.0, xp.maximum(own.p - at_max, 0)),
        "mu_qg_min": xp.maximum(-own.q, 0),
        "mu_qg_max": xp.maximum(own.q, 0),
        "mu_capability_min": own.mu_min,
        "mu_capability_max": own.mu_max,
    }


def largest_cost(grid: Grid) -> float:
    """The cost of the dearest dispatch, rounded up: a bound above it proves a load infeasible."""
    grid, total, size = checked_grid(grid, widen=True), 0.0, 0.0
    with np.errstate(all="ignore"):  # a limit that is infinite, or overflows, gives inf below
        for units in (grid.gen, grid.dcline):
            ends = np.array([cost_at(units.cost, p) for p in (units.pmin, units.pmax)])
            extent = abs(units.pmin) + abs(units.pmax)
            total += ends.max(axis=0).sum()
            size += _cost_magnitude(units.cost, extent, extent).sum()
        largest = float(total + 1e-12 * size)
    return largest if np.isfinite(largest) else np.inf
