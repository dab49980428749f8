"""The dual objective. The grid's arrays and the multipliers have a trailing batch axis."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dcp_jax.completion.projection import reactive_sources
from dcp_jax.completion.units import dispatch_magnitude, dispatch_value, finite, finite_range
from dcp_jax.duals import DualPrediction
from dcp_jax.grid.model import Array, Grid
from dcp_jax.kinks import positive_part
from dcp_jax.limits import Multipliers
from dcp_jax.limits.bus_currents import current_magnitude, secant
from dcp_jax.xla.indexing import add_rows, sum_rows
from dcp_jax.xla.staging import constant, xp

ROUNDING = 2.0**-47  # 64 units of roundoff, relative to the magnitudes that are added up


def voltage_price(grid: Grid, mu: Array, softness: Array | None = None) -> Array:
    """(batch,) sum over buses of max(mu vmax^2, mu vmin^2)."""
    low, high = grid.vmin**2, grid.vmax**2
    return sum_rows(mu * low + positive_part((high - low) * mu, softness))


def load_value(y: DualPrediction, pd: Array, qd: Array) -> Array:
    """(batch,) lam_p . pd + lam_q . qd: without rho_bus, the only term that depends on the load."""
    return sum_rows(y.lam_p * pd + y.lam_q * qd)


def power_scale(grid: Grid) -> Array:
    """The most power that a bus's lam can be multiplied by, but for DC lines' active power."""
    at, square = grid.topology, grid.vmax**2
    admittance = abs(grid.y_ff) + abs(grid.y_ft) + abs(grid.y_tf) + abs(grid.y_tt)
    branch = admittance * (square[at.f_bus] + square[at.t_bus]) / 4
    source, qmin, qmax = reactive_sources(grid)
    low, high = finite_range(grid.gen)
    bus = abs(grid.y_shunt) * square
    for where, power in (
        (at.f_bus, branch),
        (at.t_bus, branch),
        (at.gen_bus, abs(low) + abs(high)),
        (source, abs(finite(qmin)) + abs(finite(qmax))),
    ):
        bus = bus + add_rows(np.zeros((grid.n_bus, *power.shape[1:])), where, power)
    return bus


def limit_magnitude(multipliers: Multipliers) -> Array:
    """The most that the multipliers' terms and charges can add up to, whatever their signs."""
    family, at, values = multipliers
    v_f, v_t = at.grid.vmax[at.f_bus], at.grid.vmax[at.t_bus]
    total = 0.0
    for term, x in zip(family.terms(at), values, strict=True):
        own = (abs(c) * v**2 for c, v in ((term.ff, v_f), (term.tt, v_t)) if c is not None)
        mutual = 2 * (abs(term.ft.real) + abs(term.ft.imag)) * v_f * v_t
        total += abs(x) * (sum(own) + mutual + abs(family.allowance(at)))
    return total


class Completed(NamedTuple):
    """Projected multipliers, and a mu that makes S semidefinite."""

    y: DualPrediction
    limits: Sequence[Multipliers]  # those of `y` that may differ from 0
    mu: Array  # (buses, batch)
    price: Array  # (batch,) of mu, and of rho_bus at this load


def objective(
    grid: Grid, done: Completed, pd: Array, qd: Array, softness: Array | None = None
) -> Array:
    """(batch,) the dual objective, with each kink rounded off by `softness` $/h."""
    earned = load_value(done.y, pd, qd) + dispatch_value(grid, done.y, softness)
    return earned - sum(sum_rows(x.charge(softness)) for x in done.limits) - done.price


def rounding_margin(grid: Grid, done: Completed, pd: Array, qd: Array) -> Array:
    """(batch,) an allowance for rounding, so that huge multipliers cannot cancel into a gain."""
    prices = (abs(done.y.lam_p) + abs(done.y.lam_q)) * (power_scale(grid) + abs(pd) + abs(qd))
    parts = prices + abs(done.mu) * grid.vmax**2, *map(limit_magnitude, done.limits)
    if (rho := done.y.rho_bus) is not None:
        parts += (4 * rho * current_magnitude(grid) + 4 * secant(grid, rho, pd, qd)[0],)
    magnitude = sum(map(sum_rows, parts)) + dispatch_magnitude(grid, done.y)
    return constant(ROUNDING * magnitude)


def safe_bound(grid: Grid, done: Completed, pd: Array, qd: Array) -> Array:
    """(batch,) the objective less the rounding margin; -inf unless it is finite."""
    bound = objective(grid, done, pd, qd) - rounding_margin(grid, done, pd, qd)
    return xp.where(xp.isfinite(bound), bound, -np.inf)
