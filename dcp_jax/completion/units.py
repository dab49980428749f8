"""What generators and DC lines contribute to the bound: their best response to the prices.

The grid's arrays and the multipliers have a trailing batch axis.
"""

import jax
import jax.numpy as jnp
import numpy as np

from dcp_jax.completion.projection import price_limits, reactive_sources
from dcp_jax.duals import DualPrediction
from dcp_jax.grid.model import Array, Cost, DcLines, Generators, Grid
from dcp_jax.kinks import positive_part
from dcp_jax.xla.indexing import sum_rows, take_rows
from dcp_jax.xla.staging import array_module, never


def finite(limit: Array, otherwise: Array = 0.0) -> Array:
    """The limit, with infinities replaced."""
    xp = array_module(limit, otherwise)
    return xp.where(xp.isinf(limit), otherwise, limit)


def cost_at(cost: Cost, p: Array) -> Array:
    bends = (cost.kink * (p[:, None] - cost.knot).clip(0)).sum(axis=1)
    return cost.c0 + (cost.c1 + cost.c2 * p) * p + bends


def finite_range(units: Generators | DcLines) -> tuple[Array, Array]:
    """Finite limits that hold a best response to every projected price, for costs with c2 = 0."""
    corners = array_module(units).concatenate(
        [finite(units.pmin)[:, None], finite(units.pmax)[:, None], units.cost.knot], axis=1
    )
    return finite(units.pmin, corners.min(axis=1)), finite(units.pmax, corners.max(axis=1))


def segments(units: Generators | DcLines) -> tuple[Array, Array]:
    """(length, slope), each (units, kinks + 1, ...), of the linear pieces of the costs."""
    xp, cost = array_module(units), units.cost
    low, high = (limit[:, None] for limit in finite_range(units))
    order = xp.argsort(cost.knot, axis=1)
    knot, kink = (xp.take_along_axis(x, order, axis=1) for x in (cost.knot, cost.kink))
    ends = xp.concatenate([low, xp.clip(knot, low, high), high], axis=1)
    rises = xp.concatenate([cost.c1[:, None], kink], axis=1)
    return xp.diff(ends, axis=1), xp.cumsum(rises, axis=1)


def _quadratic_response(units: Generators | DcLines, price: Array) -> Array:
    curvature = array_module(units).where(units.cost.c2 > 0, 2 * units.cost.c2, 1.0)
    return jnp.clip((price - units.cost.c1) / curvature, units.pmin, units.pmax)


def least_net_cost(units: Generators | DcLines, price: Array, softness: Array | None) -> Array:
    """min over p in [pmin, pmax] of cost(p) - price p."""
    low, _ = finite_range(units)
    length, slope = segments(units)
    profit = positive_part(length * (price[:, None] - slope), softness).sum(axis=1)
    piecewise = cost_at(units.cost, low) - price * low - profit
    if never(units.cost.c2 > 0):
        return piecewise
    p, cost = _quadratic_response(units, price), units.cost
    return jnp.where(cost.c2 > 0, cost.c0 + (cost.c1 + cost.c2 * p - price) * p, piecewise)


def dispatch_value(grid: Grid, y: DualPrediction, softness: Array | None) -> Array:
    """(batch,) the generator and DC line terms of the bound; -inf if no price suits a bus."""
    at, dc = grid.topology, grid.dcline
    value = sum_rows(least_net_cost(grid.gen, take_rows(y.lam_p, at.gen_bus), softness))
    if grid.n_dcline:
        sent, received = take_rows(y.lam_p, at.dc_f_bus), take_rows(y.lam_p, at.dc_t_bus)
        net = least_net_cost(dc, (1 - dc.loss1) * received - sent, softness)
        value += sum_rows(net + dc.loss0 * received)
    bus, qmin, qmax = reactive_sources(grid)
    low, high = finite(qmin, finite(qmax)), finite(qmax, finite(qmin))
    lam_q = take_rows(y.lam_q, bus)
    value -= sum_rows(lam_q * low + positive_part((high - low) * lam_q, softness))
    lowest, highest = price_limits(grid)
    return jnp.where((lowest > highest).any(axis=0), -jnp.inf, value)


def limit_multipliers(grid: Grid, y: DualPrediction) -> tuple[Array, Array, Array, Array]:
    """(mu_pg_min, mu_pg_max, mu_qg_min, mu_qg_max): what prices exceed marginal costs by."""
    gen, cost = grid.gen, grid.gen.cost
    lam_p, lam_q = (take_rows(lam, grid.topology.gen_bus) for lam in (y.lam_p, y.lam_q))

    def marginal(p: Array, passed: Array) -> Array:
        return cost.c1 + 2 * cost.c2 * finite(p) + (cost.kink * passed).sum(axis=1)

    at_min = marginal(gen.pmin, cost.knot <= gen.pmin[:, None])
    at_max = marginal(gen.pmax, (cost.knot < gen.pmax[:, None]) | (cost.knot <= gen.pmin[:, None]))
    return (
        jnp.where(jnp.isinf(gen.pmin), 0.0, jnp.maximum(at_min - lam_p, 0)),
        jnp.where(jnp.isinf(gen.pmax), 0.0, jnp.maximum(lam_p - at_max, 0)),
        jnp.maximum(-lam_q, 0),
        jnp.maximum(lam_q, 0),
    )


def largest_cost(grid: Grid) -> float:
    """The cost of the dearest dispatch, rounded up: a bound above it proves a load infeasible."""
    total = size = 0.0
    for units in (grid.gen, grid.dcline):
        if not (np.isfinite(units.pmin).all() and np.isfinite(units.pmax).all()):
            return np.inf
        units = jax.device_get(units)
        ends = np.array([cost_at(units.cost, p) for p in (units.pmin, units.pmax)])
        total, size = total + ends.max(axis=0).sum(), size + np.abs(ends).sum()
    return float(total + 1e-12 * size)
