"""The same linear systems with no compiler: the Hessian from a few products, and SciPy's LU."""

from collections.abc import Callable
from functools import partial

import jax.numpy as jnp
import numpy as np
from jax import lax
from scipy import sparse
from scipy.sparse.linalg import splu

from dcp_jax.formulation.units import select
from dcp_jax.grid.model import Array, Grid
from dcp_jax.optimum.callbacks import for_each_right
from dcp_jax.optimum.conditions import owners

# On the diagonal, as in native/ac/newton.h. They pick one solution where there are many.
_ON_VARIABLES, _ON_MULTIPLIERS = 1e-8, -1e-10


def solve_by_lu(grid: Grid, converged: Array, times: Callable, right: Array) -> Array:
    """`times` multiplies by the Hessian. One product gives all columns that share no row."""
    pattern = _pattern(grid)
    colors = _colors(pattern)
    products = lax.map(lambda k: times(1.0 * (colors == k)), jnp.arange(colors.max() + 1))
    row, column = pattern.tocoo().coords
    shift = [
        np.full(len(which), _ON_MULTIPLIERS if name.startswith(("lam_", "on_")) else _ON_VARIABLES)
        for name, (_, which) in owners(grid).items()
    ]
    entries = jnp.where(converged, products[colors[column], row], 0.0)
    entries += np.concatenate(shift)[row] * (row == column)
    return for_each_right(partial(_solve, row, column), grid.n_bus, right, entries)


def _solve(row: Array, column: Array, rights: Array, entries: Array) -> Array:
    factors = (splu(sparse.csc_array((x, (row, column)))) for x in entries)
    return np.array([lu.solve(x.T).T for lu, x in zip(factors, rights, strict=True)])


def _pattern(grid: Grid) -> sparse.csr_array:
    """Two unknowns meet only in the terms of one bus, one branch or one DC line."""
    at, n, m, lines = grid.topology, grid.n_bus, grid.n_branch, grid.n_dcline
    size = n + m + lines
    ends, links = (
        np.r_[at.f_bus, at.dc_f_bus, at.t_bus, at.dc_t_bus],
        np.tile(np.arange(n, size), 2),
    )
    terms = {
        "bus": select(np.arange(n), size) + select(ends, n).T @ select(links, size),
        "branch": select(n + np.arange(m), size),
        "dc": select(n + m + np.arange(lines), size),
        "gen": select(at.gen_bus, size),
    }
    member = sparse.vstack([terms[part].tocsr()[which] for part, which in owners(grid).values()])
    return (member @ member.T).tocsr()


def _colors(pattern: sparse.csr_array) -> Array:
    """Greedily, so that columns of one color share no row."""
    clash, colors = pattern @ pattern, np.full(pattern.shape[0], -1)
    for k, others in enumerate(np.split(clash.indices, clash.indptr[1:-1])):
        colors[k] = np.bincount(colors[others] + 1, minlength=len(others) + 2)[1:].argmin()
    return colors
