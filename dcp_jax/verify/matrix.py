"""The matrix S: rebuilt from the multipliers, and bounded below through a factorization."""

from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from dcp_jax.duals import Dual
from dcp_jax.grid.model import Array, Grid
from dcp_jax.grid.topology import Topology
from dcp_jax.verify.buses import squared_currents
from dcp_jax.verify.inequalities import Added, Form
from dcp_jax.verify.rounding import EPS, STEPS, TINY

# Diagonal shifts to try, relative to the rows' sizes. Those past the tolerance only tell how
# far from semidefinite a matrix is.
SHIFTS = (1e-15, 3e-14, 1e-12, 1e-10, 1e-8, 1e-6, 1e-4, 1e-2, 1.0)


@dataclass(frozen=True)
class Sparsity:
    """Where S's entries lie in compressed columns, with the buses in a fill-reducing order."""

    order: Array  # (buses,) the bus in each row
    degree: Array  # (buses,) branch ends at each bus
    rows: Array  # (entries,)
    starts: Array  # (buses + 1,)
    slot: Array  # (buses + 2 branches,) the entry of each S[i, i], S[f, t] and S[t, f]

    def gather(self, diagonal: Array, branch: Array) -> Array:
        """The entries of diag(diagonal) + B + B^H."""
        values = np.concatenate([diagonal, branch, branch.conj()])
        return np.bincount(self.slot, values.real) + 1j * np.bincount(self.slot, values.imag)

    def matrix(self, entries: Array) -> sparse.csc_array:
        return sparse.csc_array((entries, self.rows, self.starts), (len(self.order),) * 2)


@dataclass(frozen=True)
class Slack:
    """S as computed, in the layout of `pattern`."""

    pattern: Sparsity
    entries: Array  # (entries,) complex
    sizes: Array  # (entries,) the summed magnitudes of the terms in each entry
    given: Array  # (entries,) as the dual states them


def _factor(matrix: sparse.csc_array, ordering: str) -> Any:
    options = {"SymmetricMode": True, "Equil": False}
    return splu(matrix, ordering, diag_pivot_thresh=0.0, relax=1, panel_size=1, options=options)


@lru_cache(maxsize=8)
def _pattern(topology: Topology) -> Sparsity:
    n, buses = topology.n_bus, np.arange(topology.n_bus)
    i = np.concatenate([buses, topology.f_bus, topology.t_bus])
    j = np.concatenate([buses, topology.t_bus, topology.f_bus])
    degree = np.bincount(i[n:], minlength=n)
    laplacian = sparse.csc_array((np.where(i == j, degree[i] + 1.0, -1.0), (i, j)))
    position = _factor(laplacian, "MMD_AT_PLUS_A").perm_c.astype(np.int64)
    keys, slot = np.unique(position[j] * n + position[i], return_inverse=True)
    starts = np.searchsorted(keys, n * np.arange(n + 1))
    return Sparsity(np.argsort(position), degree, np.int32(keys % n), np.int32(starts), slot)


def rebuild(grid: Grid, dual: Dual, added: Added) -> Slack:
    """The S for which V^H S V is the part of the Lagrangian that depends on the voltages."""
    n, f_bus, t_bus = grid.n_bus, grid.topology.f_bus, grid.topology.t_bus
    lam = dual.lam_p + 1j * dual.lam_q
    at_from = lam[f_bus] - (dual.nu_p_fr + 1j * dual.nu_q_fr)
    at_to = lam[t_bus] - (dual.nu_p_to + 1j * dual.nu_q_to)
    angmin, angmax = np.where(grid.convex_angle_limits, [grid.angmin, grid.angmax], 0.0)
    own = np.concatenate([dual.mu_w, lam * grid.y_shunt, at_from * grid.y_ff, at_to * grid.y_tt])
    bus = np.concatenate([np.arange(n), np.arange(n), f_bus, t_bus])
    mutual = 0.5 * np.array(
        [
            at_from * grid.y_ft,
            (at_to * grid.y_tf).conj(),
            1j * dual.mu_angle_max * np.exp(1j * angmax),
            -1j * dual.mu_angle_min * np.exp(1j * angmin),
        ]
    )
    squares = squared_currents(grid, dual)
    links = np.append(f_bus, squares.rows), np.append(t_bus, squares.columns)
    pattern = _pattern(replace(grid.topology, f_bus=links[0], t_bus=links[1]))

    def with_squares(diagonal: Array, branch: Array, k: int) -> Array:
        return pattern.gather(diagonal + squares.diagonal[k], np.append(branch, squares.mutual[k]))

    def gather(own: Array, mutual: Array, form: Form, k: int) -> Array:
        own = own + np.concatenate([np.zeros(2 * n), form.at_from, form.at_to])
        return with_squares(np.bincount(bus, own), mutual.sum(axis=0) + form.mutual, k)

    entries = gather(own.real, mutual, added.value, 0)
    sizes = gather(np.abs(own), np.abs(mutual), added.size, 1).real
    return Slack(pattern, entries, sizes, with_squares(dual.s_diag, dual.s_branch, 0))


def row_scales(slack: Slack) -> Array:
    """(buses,) in the pattern's order. The mean allows for an eigenvalue's global error."""
    sums = np.bincount(slack.pattern.rows, slack.sizes)
    return sums + sums.mean() + TINY


def semidefinite_deficit(slack: Slack, vmax: Array) -> tuple[float, float]:
    """The least shift tried that makes S positive definite, and a `deficit` in $/h.

    V^H S V >= -deficit for the exact S and every V with |V| <= vmax.
    """
    pattern = slack.pattern
    scales = np.zeros(len(slack.entries))
    scales[pattern.slot[pattern.order]] = row_scales(slack)
    for shift in SHIFTS:
        try:
            factors = _factor(pattern.matrix(slack.entries + shift * scales), "NATURAL")
        except RuntimeError:  # an exactly zero pivot
            continue
        pivots = factors.U.diagonal().real
        if (pivots > 0).all() and np.array_equal(factors.perm_r, np.arange(len(pivots))):
            # Small pivots drive L and (D^-1 U)^H apart. Their mean cancels that to first order.
            lower = (factors.L + _scale_columns(factors.U.conj().T, 1 / pivots)) / 2
            return shift, _deficit(slack, lower, pivots, vmax[pattern.order])
    return np.inf, np.inf


def _scale_columns(matrix: sparse.sparray, weights: Array) -> sparse.csc_array:
    scaled = sparse.csc_array(matrix, copy=True)
    scaled.data *= np.repeat(weights, np.diff(scaled.indptr))
    return scaled


def _deficit(slack: Slack, lower: sparse.csc_array, pivots: Array, vmax: Array) -> float:
    """S = L D L^H + R for any L and D >= 0, so V^H S V >= -vmax^T |R| vmax.

    Nothing here trusts the factorization. |R| is at most the computed residual, plus the rounding
    in S and in L D L^H; an entry that sums k terms is off by (k + STEPS) EPS times their sizes.
    """
    pattern = slack.pattern
    residual = pattern.matrix(slack.entries) - _scale_columns(lower, pivots) @ lower.conj().T
    terms_of_s = pattern.degree[pattern.order] + STEPS
    in_s = (terms_of_s * vmax) @ (pattern.matrix(slack.sizes) @ vmax)
    # Entry (i, j) sums at most min(k_i, k_j) <= sqrt(k_i k_j) terms, for rows of k entries.
    terms_of_product = np.bincount(lower.tocsc().indices, minlength=len(vmax)) + STEPS
    in_product = pivots @ (abs(lower).T @ (np.sqrt(terms_of_product) * vmax)) ** 2
    computed = vmax @ (abs(residual) @ vmax)
    return float((1 + (2 * len(vmax) + STEPS) * EPS) * computed + EPS * (in_s + in_product))
