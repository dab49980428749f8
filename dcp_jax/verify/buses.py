"""Multipliers on the currents into buses that have no DC line, and no generator without limits.

Such a bus injects s, its generation less its load, and |s| is at most the distance R from the load
to the farthest corner of the generators' summed limits. So rho (|(Y V)_i|^2 - R^2 / |V_i|^2) is at
most 0 at every feasible point where V_i is not 0.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from dcp_jax.duals import Dual
from dcp_jax.grid.model import Array, Grid
from dcp_jax.verify.rounding import EPS, lowered
from dcp_jax.verify.units import boxed_generators, finite


class Squares(NamedTuple):
    """The sum of rho |(Y V)_i|^2 as a Hermitian matrix, and the sizes of its entries' terms."""

    diagonal: Array  # (2, buses) the values, and their sizes
    rows: Array  # (entries,) above the diagonal
    columns: Array
    mutual: Array  # (2, entries)


def has_limited_injection(grid: Grid) -> Array:
    """(buses,) where a multiplier is allowed."""
    at = grid.topology
    sources = np.concatenate([at.gen_bus[~boxed_generators(grid)], at.dc_f_bus, at.dc_t_bus])
    return (np.bincount(sources, minlength=grid.n_bus) == 0) & (grid.vmin > 0)


def squared_currents(grid: Grid, dual: Dual) -> Squares:
    n, f, t = grid.n_bus, grid.topology.f_bus, grid.topology.t_bus
    if (rho := dual.rho_bus) is None or not rho.any():
        return Squares(np.zeros((2, n)), f[:0], f[:0], np.zeros((2, 0)))
    i, j = np.r_[np.arange(n), f, f, t, t], np.r_[np.arange(n), f, t, f, t]
    y = np.r_[grid.y_shunt, grid.y_ff, grid.y_ft, grid.y_tf, grid.y_tt]
    used = rho[i] != 0

    def product(entries: Array, weight: Array) -> sparse.csr_array:
        rows = sparse.csr_array((entries[used], (i[used], j[used])), (n, n))
        return sparse.csr_array(rows.conj().T @ (sparse.diags_array(weight) @ rows))

    # An entry of Y is itself a rounded sum, so its size counts once for each of its row's terms.
    values, sizes = product(y, rho), product(abs(y), abs(rho) * np.bincount(i))
    upper = sparse.triu(sizes, 1, "coo")
    mutual = values[upper.row, upper.col] if upper.nnz else upper.data
    diagonal = np.array([values.diagonal().real, sizes.diagonal()])
    return Squares(diagonal, upper.row, upper.col, np.array([mutual, upper.data]))


def _farthest(grid: Grid, limits: Array, load: Array) -> Array:
    """(..., buses) at least |generation - load|, but for two roundings of the result itself.

    A sum of limits may cancel against the load, so its own error is added.
    """
    bus, ends = grid.topology.gen_bus, finite(limits)
    low, high, size = (np.bincount(bus, x, grid.n_bus) for x in (*ends, abs(ends).sum(axis=0)))
    error = EPS * np.bincount(bus, minlength=grid.n_bus) * size
    return np.maximum(abs(low - load), abs(high - load)) + error


def voltage_terms(grid: Grid, dual: Dual, pd: Array, qd: Array) -> Array:
    """(..., buses) at most the least of -mu_w w - rho R^2 / w between the limits of w.

    That function is concave, so its least value is at a limit.
    """
    rho, gen, at_limits = np.asarray(dual.rho_bus), grid.gen, []
    # Elsewhere a limit may be so large that the sums overflow.
    limits = np.where(rho[grid.topology.gen_bus] != 0, [gen.pmin, gen.pmax, gen.qmin, gen.qmax], 0)
    p, q = _farthest(grid, limits[:2], pd), _farthest(grid, limits[2:], qd)
    for v in (grid.vmin, grid.vmax):
        divisor = np.where((rho != 0) & (v > 0), v, np.inf)
        charge = sum(rho * (x / divisor) * (x / divisor) for x in (p, q))
        at_limits.append(lowered(-dual.mu_w * v**2) + lowered(-charge))
    return lowered(np.minimum(*at_limits))


def current_charge(grid: Grid, dual: Dual, pd: Array, qd: Array) -> Array:
    """(..., buses) how much lower the voltages' terms are than with no rho, up to rounding."""
    plain = replace(dual, rho_bus=np.zeros(grid.n_bus))
    return voltage_terms(grid, plain, pd, qd) - voltage_terms(grid, dual, pd, qd)
