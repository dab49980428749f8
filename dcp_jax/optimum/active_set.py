"""Which limits bind at a solver's optimum. Arrays are NumPy's, with a trailing batch axis.

An interior method leaves a trace of a multiplier on every limit, and of a slack. The larger of the
two decides, with costs in typical prices.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from dcp_jax.completion.capability import own_prices
from dcp_jax.duals import DualPrediction
from dcp_jax.grid.model import Array, Grid
from dcp_jax.optimum.conditions import OUTPUTS, ActiveSet, limits, without_kinks
from dcp_jax.optimum.equations import at_ends, end_flows
from dcp_jax.primal import Primal


def find_active_set(grid: Grid, x: Primal, y: DualPrediction) -> tuple[Array, ActiveSet]:
    """The unknowns of conditions.py, with 0 for a multiplier that is let go, and what is held."""
    z = {"log_size": np.log(x.w) / 2, "angle": np.angle(x.voltage), "lam_p": y.lam_p}
    z |= {"lam_q": y.lam_q} | {name: getattr(x, name) for name in OUTPUTS}
    on = _on_network(grid, x, y) | _paid_to_units(grid, x, y)
    kinks = _kinks(grid.gen, x.pg, on["on_pg"]), _kinks(grid.dcline, x.p_dc, on["on_p_dc"])
    grid = without_kinks(grid, *kinks)
    for name, cost, p in (("on_pg", grid.gen.cost, x.pg), ("on_p_dc", grid.dcline.cost, x.p_dc)):
        on[name] = on[name] - cost.c1 - 2 * cost.c2 * p
    sides = {}
    for name, (low, value, high) in limits(grid, z, x, end_flows(grid, x.voltage)[1]).items():
        upper = on[name] > 0
        slack = np.where(upper, high - value, value - low)
        sides[name] = np.where(upper, 1, -1) * ((abs(on[name]) > slack) | (low >= high))
    if (lines := grid.gen.capability) is not None:  # a fixed power factor holds at no price too
        fixed = (lines.low == lines.high) & (lines.low_slope == lines.high_slope)
        sides["on_high_line"] |= fixed & (sides["on_low_line"] == 0)
    unknowns = np.concatenate([*z.values(), *(on[name] * (sides[name] != 0) for name in sides)])
    return unknowns, ActiveSet(np.concatenate([*sides.values()], dtype=np.int8), *kinks)


def _on_network(grid: Grid, x: Primal, y: DualPrediction) -> dict[str, Array]:
    """The inverse of `from_polar`, exact at the limits that bind."""
    w_f, w_t = at_ends(grid, x.w)
    assert y.mu_angle_max is not None  # a solver gives every field
    found = {
        "on_voltage": 2 * x.w * y.mu_w,
        "on_angle": (y.mu_angle_max - y.mu_angle_min) * np.sqrt(w_f * w_t),
        "on_power": np.r_[abs(y.nu_p_fr + 1j * y.nu_q_fr), abs(y.nu_p_to + 1j * y.nu_q_to)],
    }
    if grid.imax is not None:
        twice = 2 * np.where(grid.imax < np.inf, grid.imax, 0.0)
        found["on_current"] = np.r_[twice * y.mu_current_fr / w_f, twice * y.mu_current_to / w_t]
    return found


def _paid_to_units(grid: Grid, x: Primal, y: DualPrediction) -> dict[str, Array]:
    """The multipliers of capability lines, and what each output earns after those."""
    at, gen = grid.topology, grid.gen
    if gen.capability is not None:  # `own_prices` wants a finite box, and only what is near counts
        gen = replace(gen, pmin=np.maximum(gen.pmin, x.pg - 1), pmax=np.minimum(gen.pmax, x.pg + 1))
        gen = replace(gen, qmin=np.maximum(gen.qmin, x.qg - 1), qmax=np.minimum(gen.qmax, x.qg + 1))
    own = own_prices(gen, y.lam_p[at.gen_bus], y.lam_q[at.gen_bus], None)
    return {
        "on_pg": own.p,
        "on_p_dc": (1 - grid.dcline.loss1) * y.lam_p[at.dc_t_bus] - y.lam_p[at.dc_f_bus],
        "on_qg": own.q,
        "on_q_dc_fr": y.lam_q[at.dc_f_bus],
        "on_q_dc_to": y.lam_q[at.dc_t_bus],
    } | ({} if own.mu_min is None else {"on_low_line": -own.mu_min, "on_high_line": own.mu_max})


def _kinks(units: Any, p: Array, paid: Array) -> Array:
    """A knot holds an output whose price lies between the slopes on its two sides."""
    knot, kink = units.cost.knot, units.cost.kink
    if not knot.size:
        return np.zeros((*knot.shape[:2], p.shape[-1]), np.int8)
    order = np.argsort(knot, axis=1)
    risen = np.take_along_axis(np.take_along_axis(kink, order, 1).cumsum(1), order.argsort(1), 1)
    beyond = (p + paid - units.cost.c1 - 2 * units.cost.c2 * p)[:, None] - knot - risen
    side = np.where(beyond >= 0, 1, np.where(beyond > -kink, 0, -1))
    side = np.where(knot >= units.pmax[:, None], -1, side)
    return np.where(knot <= units.pmin[:, None], 1, side).astype(np.int8)
