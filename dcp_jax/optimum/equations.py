"""The AC equations, for NumPy and for JAX. All arrays may share a trailing batch axis."""

import numpy as np

from dcp_jax.grid.model import Array, Grid
from dcp_jax.primal import Primal
from dcp_jax.xla.indexing import add_rows, take_rows
from dcp_jax.xla.staging import constant, xp


def squared(x: Array) -> Array:
    return x.real**2 + x.imag**2


def at_ends(grid: Grid, at_buses: Array) -> tuple[Array, Array]:
    """(branches,) the values at the from ends, and at the to ends."""
    return take_rows(at_buses, grid.topology.f_bus), take_rows(at_buses, grid.topology.t_bus)


def end_flows(grid: Grid, voltage: Array) -> tuple[Array, Array]:
    """(ends,) the current and the power into each from end, and then into each to end."""
    v_f, v_t = at_ends(grid, voltage)
    current = xp.concatenate([grid.y_ff * v_f + grid.y_ft * v_t, grid.y_tf * v_f + grid.y_tt * v_t])
    return current, xp.concatenate([v_f, v_t]) * current.conj()


def lacking_power(grid: Grid, x: Primal, power: Array, load: Array) -> Array:
    """(buses,) complex: what is taken from each bus, less what its units give."""
    at, dc = grid.topology, grid.dcline
    buses = np.r_[at.f_bus, at.t_bus, at.gen_bus, at.dc_f_bus, at.dc_t_bus]
    at_dc_ends = x.p_dc - 1j * x.q_dc_fr, dc.loss0 - (1 - dc.loss1) * x.p_dc - 1j * x.q_dc_to
    taken = xp.concatenate([power, -x.pg - 1j * x.qg, *at_dc_ends])
    return add_rows(load + x.w * grid.y_shunt.conj(), buses, taken)


def nearest_turn(grid: Grid, difference: Array) -> Array:
    """(branches,) angle differences, moved by whole turns to lie nearest the middle of their limits
    or, if one is absent, nearest the angle at which the branch carries no current."""
    low, high = constant(grid.angmin), constant(grid.angmax)
    idle = xp.clip(xp.angle(constant(-grid.y_tt * grid.y_tf.conj())), low, high)
    both = xp.isfinite(high - low)
    centre = (xp.where(both, low, idle) + xp.where(both, high, idle)) / 2
    return difference + 2 * np.pi * xp.rint((centre - constant(difference)) / (2 * np.pi))
