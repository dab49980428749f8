"""The dual objective. The grid's arrays and the multipliers have a trailing batch axis."""

import jax.numpy as jnp
from jax import lax

from dcp_jax.completion.projection import reactive_sources
from dcp_jax.completion.units import dispatch_value, finite, finite_range
from dcp_jax.duals import DualPrediction
from dcp_jax.grid.model import Array, Grid
from dcp_jax.kinks import norm, positive_part
from dcp_jax.operators import Ends
from dcp_jax.xla.indexing import add_rows, sum_rows

_ROUNDING = 2.0**-47  # 64 units of roundoff, relative to the magnitudes that are added up


def voltage_price(grid: Grid, mu: Array, softness: Array | None = None) -> Array:
    """(batch,) sum over buses of max(mu vmax^2, mu vmin^2)."""
    low, high = grid.vmin**2, grid.vmax**2
    return sum_rows(mu * low + positive_part((high - low) * mu, softness))


def thermal_price(
    grid: Grid, y: DualPrediction, softness: Array | None = None, ends: Ends | None = None
) -> Array:
    """(batch,) sum over branch ends of smax |nu|."""

    def price(smax: Array, nu_p: Array, nu_q: Array) -> Array:
        return norm(smax * nu_p, smax * nu_q, softness)

    smax = finite(grid.smax)
    if ends is not None:
        return sum_rows(price(ends.pick(smax), ends.nu_p, ends.nu_q))
    return sum_rows(price(smax, y.nu_p_fr, y.nu_q_fr) + price(smax, y.nu_p_to, y.nu_q_to))


def load_value(y: DualPrediction, pd: Array, qd: Array) -> Array:
    """(batch,) lam_p . pd + lam_q . qd: the only term that depends on the load."""
    return sum_rows(y.lam_p * pd + y.lam_q * qd)


def _power_scales(grid: Grid) -> tuple[Array, Array]:
    """The most power that a bus's lam, and a branch's nu, can be multiplied by."""
    at, square = grid.topology, grid.vmax**2
    admittance = abs(grid.y_ff) + abs(grid.y_ft) + abs(grid.y_tf) + abs(grid.y_tt)
    branch = admittance * (square[at.f_bus] + square[at.t_bus]) / 4 + finite(grid.smax)
    source, qmin, qmax = reactive_sources(grid)
    dc = abs(grid.dcline.pmin) + abs(grid.dcline.pmax) + abs(grid.dcline.loss0)
    bus = abs(grid.y_shunt) * square
    for where, power in (
        (at.f_bus, branch),
        (at.t_bus, branch),
        (at.gen_bus, sum(map(abs, finite_range(grid.gen)))),
        (source, abs(finite(qmin)) + abs(finite(qmax))),
        (at.dc_f_bus, dc),
        (at.dc_t_bus, dc),
    ):
        bus = add_rows(bus, where, power)
    return bus, branch


def rounding_margin(
    grid: Grid, y: DualPrediction, mu: Array, pd: Array, qd: Array, ends: Ends | None = None
) -> Array:
    """(batch,) an allowance for rounding, so that huge multipliers cannot cancel into a gain."""
    bus, branch = _power_scales(grid)
    at_buses = (abs(y.lam_p) + abs(y.lam_q)) * (bus + abs(pd) + abs(qd)) + abs(mu) * grid.vmax**2
    if ends is None:
        thermal = (abs(y.nu_p_fr) + abs(y.nu_q_fr) + abs(y.nu_p_to) + abs(y.nu_q_to)) * branch
    else:
        thermal = (abs(ends.nu_p) + abs(ends.nu_q)) * ends.pick(branch)
    parts = at_buses, thermal, y.mu_angle_min, y.mu_angle_max
    return lax.stop_gradient(_ROUNDING * sum(sum_rows(x) for x in parts if x is not None))


def objective(
    grid: Grid,
    y: DualPrediction,
    price: Array,
    pd: Array,
    qd: Array,
    softness: Array | None = None,
    ends: Ends | None = None,
) -> Array:
    """(batch,) the dual objective of projected multipliers whose voltage price is `price`."""
    earned = load_value(y, pd, qd) + dispatch_value(grid, y, softness)
    return earned - thermal_price(grid, y, softness, ends) - price


def safe_bound(
    grid: Grid,
    y: DualPrediction,
    mu: Array,
    price: Array,
    pd: Array,
    qd: Array,
    ends: Ends | None = None,
) -> Array:
    """(batch,) the objective less the rounding margin; -inf unless it is finite."""
    value = objective(grid, y, price, pd, qd, ends=ends)
    bound = value - rounding_margin(grid, y, mu, pd, qd, ends)
    return jnp.where(jnp.isfinite(bound), bound, -jnp.inf)
