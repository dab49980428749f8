"""Current ratings, the limits on current that power ratings imply, and lifted nonlinear cuts.

Each is an inequality g(V) <= 0 at a branch, with g a constant plus a Hermitian form in the two
voltages. docs/verification.md says why they hold at every feasible point.
"""

from typing import NamedTuple

import numpy as np

from dcp_jax.duals import Dual
from dcp_jax.grid.model import Array, Grid
from dcp_jax.verify.units import finite


class Form(NamedTuple):
    """constant + at_from |V_f|^2 + at_to |V_t|^2 + 2 Re(mutual conj(V_f) V_t), for each branch."""

    constant: Array
    at_from: Array
    at_to: Array
    mutual: Array


class Added(NamedTuple):
    """The sum of multiplier times g. Each coefficient is within STEPS EPS times its size."""

    value: Form
    size: Form


def where_present(grid: Grid) -> dict[str, Array]:
    """For each multiplier, the branches that have its inequality."""
    at, rated = grid.topology, (grid.smax > 0) & (grid.smax < np.inf)
    return {
        "mu_current_fr": grid.current_limits < np.inf,
        "mu_current_to": grid.current_limits < np.inf,
        "rho_fr": rated & (grid.vmin[at.f_bus] > 0),
        "rho_to": rated & (grid.vmin[at.t_bus] > 0),
        "mu_cut_min": grid.convex_angle_limits,
        "mu_cut_max": grid.convex_angle_limits,
    }


def added_terms(grid: Grid, dual: Dual) -> Added:
    """What these inequalities add to the Lagrangian."""
    total = np.zeros((2, 4, grid.n_branch), complex)
    for name, present in where_present(grid).items():
        multiplier = getattr(dual, name)
        k = np.flatnonzero(present & (multiplier != 0))
        family = _cut if name.startswith("mu_cut") else _current
        total[:, :, k] += family(grid, name, k, multiplier[k])
    value, size = total
    return Added(Form(*value.real)._replace(mutual=value[3]), Form(*size.real))


def _current(grid: Grid, name: str, k: Array, multiplier: Array) -> Array:
    """|I|^2 <= imax^2, or |I|^2 / smax^2 + w / (lo hi) <= 1 / lo + 1 / hi, at one end.

    The multiplier meets one limit at a time, since the square of a limit could underflow.
    """
    at_from = name.endswith("_fr")
    if name.startswith("rho"):
        bus = (grid.topology.f_bus if at_from else grid.topology.t_bus)[k]
        vmin, vmax = grid.vmin[bus], grid.vmax[bus]
        weight, over_lo = multiplier / grid.smax[k] / grid.smax[k], multiplier / vmin / vmin
        constant, own = -over_lo - multiplier / vmax / vmax, over_lo / vmax / vmax
    else:
        imax = finite(grid.current_limits[k])
        weight, constant, own = multiplier, -multiplier * imax * imax, np.zeros(len(k))
    # The current is a V_f + b V_t.
    a, b = (grid.y_ff[k], grid.y_ft[k]) if at_from else (grid.y_tf[k], grid.y_tt[k])
    form = Form(
        constant,
        (weight * a.conj() * a).real + (own if at_from else 0.0),
        (weight * b.conj() * b).real + (0.0 if at_from else own),
        weight * a.conj() * b,
    )
    return np.array([form, np.abs(form)])


def _cut(grid: Grid, name: str, k: Array, multiplier: Array) -> Array:
    """c (x_f x_t (o_f o_t - x_f x_t) + x_t s_t w_f + x_f s_f w_t) <= s_f s_t Re(W exp(-j phi))

    Here x is the voltage limit at which the cut is taken, o is the other, and s is their sum.
    """
    ends = np.array([grid.topology.f_bus[k], grid.topology.t_bus[k]])
    limits = (grid.vmax, grid.vmin) if name == "mu_cut_max" else (grid.vmin, grid.vmax)
    (x_f, x_t), (o_f, o_t) = (limit[ends] for limit in limits)
    s_f, s_t = x_f + o_f, x_t + o_t
    c = np.cos((grid.angmax[k] - grid.angmin[k]) / 2)
    phi = (grid.angmax[k] + grid.angmin[k]) / 2
    corner, other = x_f * x_t, o_f * o_t
    at_from, at_to, mutual = x_t * s_t, x_f * s_f, s_f * s_t / 2
    form = Form(c * corner * (other - corner), c * at_from, c * at_to, -mutual * np.exp(1j * phi))
    # The errors in c and phi are absolute, so the sizes take 1 for c, and are doubled.
    size = Form(corner * (other + corner), at_from, at_to, mutual)
    return multiplier * np.array([form, 2 * np.array(size)])
