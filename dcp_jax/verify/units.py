"""Generators and DC lines: what a unit contributes to the bound at given prices."""

from dataclasses import dataclass, replace

import numpy as np

from dcp_jax.duals import Dual
from dcp_jax.grid.model import Array, Capability, Cost, Grid
from dcp_jax.verify.rounding import EPS, STEPS, lowered, sum_down

FAR = 50.0  # per unit: from here up, the rounding in a term that holds a limit is worth avoiding


@dataclass(frozen=True)
class PriceLimits:
    """The prices per bus at which no unit with an infinite limit earns without bound."""

    low: Array
    high: Array

    def clip(self, price: Array) -> Array:
        return np.minimum(np.maximum(price, self.low), self.high)


def active_price_limits(grid: Grid) -> PriceLimits:
    gen, bus, cost = grid.gen, grid.topology.gen_bus, grid.gen.cost
    low, high = np.full(grid.n_bus, -np.inf), np.full(grid.n_bus, np.inf)
    sinks, sources = (np.isinf(limit) & (cost.c2 == 0) for limit in (gen.pmin, gen.pmax))
    # One ulp above the exact last slope would make the true bound -inf.
    last_slope = [sum_down(row) for row in np.column_stack([cost.c1, cost.kink])[sources]]
    np.maximum.at(low, bus[sinks], cost.c1[sinks])
    np.minimum.at(high, bus[sources], last_slope)
    return PriceLimits(low, high)


def without_idle_limits(grid: Grid, dual: Dual) -> Grid:
    """The grid less the large active-power limits that the dual puts no price on.

    A bound without a limit holds with it, and is spared the rounding of a product with the limit.
    """
    gen, plain = grid.gen, (dual.mu_capability_min == 0) & (dual.mu_capability_max == 0)
    plain &= np.asarray(dual.rho_bus)[grid.topology.gen_bus] == 0
    pmin = np.where(plain & (gen.pmin <= -FAR) & (dual.mu_pg_min == 0), -np.inf, gen.pmin)
    pmax = np.where(plain & (gen.pmax >= FAR) & (dual.mu_pg_max == 0), np.inf, gen.pmax)
    # A limit stays where prices would have to move by more than a few roundings without it.
    prices = active_price_limits(replace(grid, gen=replace(gen, pmin=pmin, pmax=pmax)))
    near = np.abs(prices.clip(dual.lam_p) - dual.lam_p) <= STEPS * EPS * np.abs(dual.lam_p)
    idle = (near & (prices.low <= prices.high))[grid.topology.gen_bus]
    pmin, pmax = np.where(idle, [pmin, pmax], [gen.pmin, gen.pmax])
    return replace(grid, gen=replace(gen, pmin=pmin, pmax=pmax))


def boxed_generators(grid: Grid) -> Array:
    """(generators,) true where all four limits are finite."""
    gen = grid.gen
    return np.isfinite([gen.pmin, gen.pmax, gen.qmin, gen.qmax]).all(axis=0)


def usable_lines(grid: Grid) -> Capability:
    """The capability lines that may have a multiplier: those of units with finite box limits."""
    lines = grid.gen.capability or Capability(-np.inf, 0.0, np.inf, 0.0)
    boxed = boxed_generators(grid)
    low, high = np.where(boxed, lines.low, -np.inf), np.where(boxed, lines.high, np.inf)
    return replace(lines, low=low, high=high)


@dataclass(frozen=True)
class ShiftedPrices:
    """What each generator is paid: its bus's prices, shifted by its capability lines."""

    p: Array  # (generators,)
    q: Array
    p_size: Array  # the summed magnitudes of the terms in p
    q_size: Array
    constants: Array  # (2 generators,) what the lines' offsets add to the Lagrangian
    error: Array  # (generators,) $/h: the most that rounding in the shift is worth


def own_prices(grid: Grid, dual: Dual) -> ShiftedPrices:
    """With mu_max (q - high - high_slope p) + mu_min (low + low_slope p - q) in the Lagrangian."""
    gen, bus, lines = grid.gen, grid.topology.gen_bus, usable_lines(grid)
    at_low, at_high = np.array([dual.mu_capability_min, dual.mu_capability_max])
    p = np.array([dual.lam_p[bus], at_high * lines.high_slope, -at_low * lines.low_slope])
    q = np.array([dual.lam_q[bus], -at_high, at_low])
    p_size, q_size = np.abs(p).sum(axis=0), np.abs(q).sum(axis=0)
    worth = p_size * np.maximum(-gen.pmin, gen.pmax) + q_size * np.maximum(-gen.qmin, gen.qmax)
    error = np.where((at_low != 0) | (at_high != 0), STEPS * EPS * worth, 0.0)
    constants = np.concatenate([at_low * finite(lines.low), -at_high * finite(lines.high)])
    return ShiftedPrices(p.sum(axis=0), q.sum(axis=0), p_size, q_size, constants, error)


def reactive_sources(grid: Grid) -> tuple[Array, Array, Array]:
    """The bus and both limits of every generator and DC-line end."""
    topology, gen, dc = grid.topology, grid.gen, grid.dcline
    return (
        np.concatenate([topology.gen_bus, topology.dc_f_bus, topology.dc_t_bus]),
        np.concatenate([gen.qmin, dc.qmin_fr, dc.qmin_to]),
        np.concatenate([gen.qmax, dc.qmax_fr, dc.qmax_to]),
    )


def reactive_price_limits(grid: Grid) -> PriceLimits:
    bus, qmin, qmax = reactive_sources(grid)
    low, high = np.full(grid.n_bus, -np.inf), np.full(grid.n_bus, np.inf)
    low[bus[np.isinf(qmin)]] = 0.0
    high[bus[np.isinf(qmax)]] = 0.0
    return PriceLimits(low, high)


def finite(limit: Array) -> Array:
    """A limit as a coefficient of the objective: an infinite one has a zero multiplier."""
    return np.where(np.isinf(limit), 0.0, limit)


def least_net_cost(cost: Cost, lower: Array, upper: Array, price: Array) -> Array:
    """At most the exact minimum of cost(p) - price p on [lower, upper], where that is finite.

    The minimum lies at a limit, a knot or the parabola's vertex. Rounding the vertex moves the
    value by order EPS^2 c2 p^2, far less than the allowance for evaluating it.
    """
    slope = cost.c1 - price
    vertex = np.divide(-slope, 2 * cost.c2, out=np.zeros_like(slope), where=cost.c2 > 0)
    corners = np.vstack([finite(lower), finite(upper), cost.knot.T])
    p = np.clip(np.where(cost.c2 > 0, vertex, corners), lower, upper)
    curved = cost.c2 * p * p
    for knot, kink in zip(cost.knot.T, cost.kink.T, strict=True):
        curved += kink * np.maximum(p - knot, 0.0)
    size = np.abs(cost.c0) + np.abs(slope * p) + curved
    error = (STEPS + cost.knot.shape[1]) * EPS * size
    return np.min(cost.c0 + slope * p + curved - error, axis=0)


def dc_line_terms(grid: Grid, lam_p: Array) -> Array:
    """At most the exact least value of each DC line's active-power terms."""
    dc = grid.dcline
    at_from, at_to = lam_p[grid.topology.dc_f_bus], lam_p[grid.topology.dc_t_bus]
    delivered, lost = at_to * (1 - dc.loss1), at_to * dc.loss0
    # The least net cost is concave in the price, so an end of the price's range is the worst.
    price, doubt = delivered - at_from, 3 * EPS * (np.abs(delivered) + np.abs(at_from))
    net = [least_net_cost(dc.cost, dc.pmin, dc.pmax, price + side * doubt) for side in (-1, 1)]
    return np.concatenate([np.minimum(*net), lowered(lost)])


def least_reactive_cost(qmin: Array, qmax: Array, price: Array) -> Array:
    """The least of -price q, at a price for which that is finite."""
    return -price * finite(np.where(price > 0, qmax, qmin))


def reactive_terms(grid: Grid, lam_q: Array) -> Array:
    """The least of -lam_q q for each of `reactive_sources`, at prices within their limits."""
    bus, qmin, qmax = reactive_sources(grid)
    return least_reactive_cost(qmin, qmax, lam_q[bus])
