"""The limits of a branch that are linear in w = |V|^2 at its ends and W = V_f conj(V_t).

docs/verification.md says why each holds at every feasible AC point. They are written here from
their definitions, apart from the completion and the verifier, so that a solve tests both.
"""

from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from scipy import sparse

from dcp_jax.formulation import Model
from dcp_jax.formulation.network import spread
from dcp_jax.grid.model import Array, Grid

_LEAST_RATING = 1e-3  # per unit; a row is scaled as if its rating were no smaller


@dataclass(frozen=True)
class BranchRows:
    """at_from w_f + at_to w_t + Re(across W) <= limit, on some branches.

    A solver is given the inequality times `scale`, which brings its slack to about 1.
    """

    branches: Array  # (rows,)
    at_from: Array  # (rows,)
    at_to: Array
    across: Array  # complex
    limit: Array
    scale: Array

    def rows(self, grid: Grid, products: sparse.csr_array) -> sparse.csr_array:
        """The scaled left side, given the map from a model's variables to w and then to W."""
        at, k = grid.topology, self.branches
        weights = self.scale[:, None] * np.c_[self.at_from, self.at_to, self.across]
        columns = np.c_[at.f_bus[k], at.t_bus[k], grid.n_bus + k]
        terms = weights.ravel(), columns.ravel(), 3 * np.arange(len(k) + 1)
        return (sparse.csr_array(terms, (len(k), products.shape[0])) @ products).real

    def multipliers(self, grid: Grid, of_rows: Array) -> Array:
        """(branches,) those of the inequality as defined, from those of the scaled rows."""
        return spread(self.scale * of_rows, self.branches, grid.n_branch)


Inequalities: TypeAlias = dict[str, BranchRows]  # by the field of `DualPrediction` that prices it


def inequalities(grid: Grid, model: Model) -> Inequalities:
    """What a relaxation holds besides the power balance, boxes, and limits on apparent power."""
    with np.errstate(all="ignore"):  # on the branches where an inequality does not exist
        found = _angle_limits(grid)
        if grid.imax is not None:
            found |= _current_ratings(grid)
        if model == "sdp+":
            found |= _implied_currents(grid) | _lifted_cuts(grid)
    return found


def _where(exists: Array, *terms: Array) -> BranchRows:
    picked = (np.broadcast_to(term, exists.shape)[exists] for term in terms)
    return BranchRows(np.flatnonzero(exists), *picked)


def _angle_limits(grid: Grid) -> Inequalities:
    """Im(W exp(-j angmin)) >= 0 >= Im(W exp(-j angmax))."""
    exists = grid.convex_angle_limits
    return {
        "mu_angle_min": _where(exists, 0.0, 0.0, 1j * np.exp(-1j * grid.angmin), 0.0, 1.0),
        "mu_angle_max": _where(exists, 0.0, 0.0, -1j * np.exp(-1j * grid.angmax), 0.0, 1.0),
    }


def _squared_current(a: Array, c: Array) -> tuple[Array, Array, Array]:
    """The coefficients of |a V_f + c V_t|^2."""
    return np.abs(a) ** 2, np.abs(c) ** 2, 2 * a * c.conj()


def _current_ratings(grid: Grid) -> Inequalities:
    """|I|^2 <= imax^2 at each end."""
    imax = grid.current_limits
    limit, scale = imax**2, np.maximum(imax, _LEAST_RATING) ** -2
    ends = {"mu_current_fr": (grid.y_ff, grid.y_ft), "mu_current_to": (grid.y_tf, grid.y_tt)}
    return {
        name: _where(np.isfinite(limit), *_squared_current(*y), limit, scale)
        for name, y in ends.items()
    }


def _implied_currents(grid: Grid) -> Inequalities:
    """|I|^2 / smax^2 + w / (lo hi) <= 1 / lo + 1 / hi at each end, where lo <= w <= hi."""
    found = {}
    for name, bus, a, c in (
        ("rho_fr", grid.topology.f_bus, grid.y_ff, grid.y_ft),
        ("rho_to", grid.topology.t_bus, grid.y_tf, grid.y_tt),
    ):
        lo, hi = grid.vmin[bus] ** 2, grid.vmax[bus] ** 2
        at_from, at_to, across = _squared_current(a / grid.smax, c / grid.smax)
        (at_from if name == "rho_fr" else at_to)[:] += 1 / (lo * hi)
        exists = (grid.smax > 0) & np.isfinite(grid.smax) & (lo > 0)
        scale = lo * np.minimum(grid.smax / _LEAST_RATING, 1.0) ** 2
        found[name] = _where(exists, at_from, at_to, across, 1 / lo + 1 / hi, scale)
    return found


def _lifted_cuts(grid: Grid) -> Inequalities:
    """The lifted nonlinear cuts of Coffrin, Hijazi and Van Hentenryck (arXiv:1512.04644)."""
    f, t = grid.topology.f_bus, grid.topology.t_bus
    sum_f, sum_t = grid.vmin[f] + grid.vmax[f], grid.vmin[t] + grid.vmax[t]
    cosine = np.cos((grid.angmax - grid.angmin) / 2)
    across = -sum_f * sum_t * np.exp(-0.5j * (grid.angmax + grid.angmin))
    span = grid.vmax[f] * grid.vmax[t] - grid.vmin[f] * grid.vmin[t]
    return {
        name: _where(
            grid.convex_angle_limits,
            v[t] * cosine * sum_t,
            v[f] * cosine * sum_f,
            across,
            sign * v[f] * v[t] * cosine * span,
            1 / np.maximum(sum_f * sum_t, 1.0),
        )
        for name, v, sign in (("mu_cut_min", grid.vmin, -1), ("mu_cut_max", grid.vmax, 1))
    }
