"""Projection of a prediction onto the multipliers for which the dual objective is finite."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dcp_jax.completion.capability import unlimited_outputs
from dcp_jax.duals import DualPrediction
from dcp_jax.grid.model import Array, Grid
from dcp_jax.limits import Multipliers, bus_currents, with_multipliers
from dcp_jax.xla.indexing import lower_rows
from dcp_jax.xla.staging import never, xp


def _allowed(grid: Grid, bus: Array, low: Array, high: Array) -> tuple[Array, Array]:
    """Per bus, the intersection of its devices' intervals."""
    free = np.full((grid.n_bus, *[1] * (low.ndim - 1)), np.inf)
    return -lower_rows(free, bus, -low), lower_rows(free, bus, high)


def price_limits(grid: Grid) -> tuple[Array, Array]:
    """Per bus, the lam_p beyond which a generator without a limit would earn without limit."""
    gen, linear = grid.gen, grid.gen.cost.c2 == 0
    last_slope = gen.cost.c1 + gen.cost.kink.sum(axis=1)
    falls, rises = unlimited_outputs(gen)
    low = xp.where(linear & falls, gen.cost.c1, -np.inf)
    high = xp.where(linear & rises, last_slope, np.inf)
    return _allowed(grid, grid.topology.gen_bus, low, high)


def reactive_sources(grid: Grid) -> tuple[Array, Array, Array]:
    """(bus, qmin, qmax) of the generators, followed by both ends of the DC lines."""
    at, gen, dc = grid.topology, grid.gen, grid.dcline

    def joined(*limits: Array) -> Array:
        batch = np.broadcast_shapes(*(x.shape[1:] for x in limits))
        return xp.concatenate([xp.broadcast_to(x, (len(x), *batch)) for x in limits])

    return (
        np.concatenate([at.gen_bus, at.dc_f_bus, at.dc_t_bus]),
        joined(gen.qmin, dc.qmin_fr, dc.qmin_to),
        joined(gen.qmax, dc.qmax_fr, dc.qmax_to),
    )


def reactive_price_limits(grid: Grid) -> tuple[Array, Array]:
    bus, qmin, qmax = reactive_sources(grid)
    low, high = xp.where(xp.isinf(qmin), 0, -np.inf), xp.where(xp.isinf(qmax), 0, np.inf)
    return _allowed(grid, bus, low, high)


def _clip(x: Array, low: Array, high: Array) -> Array:
    if never(low > -np.inf) and never(high < np.inf):
        return x
    return xp.where(x < low, low, xp.where(x > high, high, x))


def project(
    grid: Grid, y: DualPrediction, limits: Sequence[Multipliers], softness: Array | None = None
) -> tuple[DualPrediction, list[Multipliers]]:
    """Clip the prices of `y`, and project the multipliers of `limits`, which replace its own."""
    limits = [multipliers.projected(softness) for multipliers in limits]
    lam_p = _clip(y.lam_p, *price_limits(grid))
    lam_q = _clip(y.lam_q, *reactive_price_limits(grid))
    rho_bus = None if y.rho_bus is None else bus_currents.allowed(grid, y.rho_bus)
    return with_multipliers(replace(y, lam_p=lam_p, lam_q=lam_q, rho_bus=rho_bus), limits), limits
