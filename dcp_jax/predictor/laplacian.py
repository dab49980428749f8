"""Triangular solves with the Cholesky factor of the grid's admittance-weighted Laplacian."""

from dataclasses import dataclass
from functools import partial

import chex
import numpy as np
from jax import lax
from scipy.sparse import coo_array, eye_array, sparray, tril
from scipy.sparse.csgraph import depth_first_order
from scipy.sparse.linalg import splu

from dcp_jax import native
from dcp_jax.completion.portability import calls_kernels
from dcp_jax.grid.model import Array, Grid
from dcp_jax.xla.batching import run_folded
from dcp_jax.xla.indexing import add_rows, take_rows

GROUNDING = 0.1  # per unit
_STEP = 64  # entries of the factor per loop step


@dataclass(frozen=True, eq=False)
class Laplacian:
    """Laplacian + GROUNDING I = U D U^T, where U is unit lower triangular in elimination order."""

    rows: Array  # (steps, entries) buses; a step's entries do not depend on each other
    columns: Array
    values: Array  # of -U; 0 in padding
    scale: Array  # (buses, 1) D^(-1/2)
    order: Array  # (buses,) the last eliminated first, with every subtree contiguous


def laplacian_matrix(grid: Grid) -> sparray:
    n, f, t = grid.n_bus, grid.topology.f_bus, grid.topology.t_bus
    y = abs(grid.y_ft)
    entries = np.concatenate([y, y, -y, -y]), (np.r_[f, t, f, t], np.r_[f, t, t, f])
    return coo_array(entries, (n, n)) + GROUNDING * eye_array(n)


def factor_laplacian(grid: Grid) -> Laplacian:
    return factor_matrix(laplacian_matrix(grid))


def factor_matrix(matrix: sparray) -> Laplacian:
    """For any symmetric positive definite matrix."""
    n, matrix = matrix.shape[0], matrix.tocsc()
    factor = splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
    bus, lower = np.argsort(factor.perm_c), tril(factor.L, -1).tocsc().tocoo()

    level, parent = np.zeros(n, int), np.full(n + 1, n)
    for below, column in zip(lower.row.tolist(), lower.col.tolist(), strict=True):
        level[below] = max(level[below], level[column] + 1)
        parent[column] = min(parent[column], below)
    tree = coo_array((np.ones(n), (parent[:n], np.arange(n))), (n + 1, n + 1))
    order = depth_first_order(tree, n, return_predecessors=False)[1:]

    levels = (np.flatnonzero(level[lower.col] == k) for k in range(level.max() + 1))
    padded = [np.pad(e, (0, -len(e) % _STEP), constant_values=-1) for e in levels]
    steps = np.concatenate(padded).reshape(-1, _STEP)
    rows, columns = (np.append(bus[i], 0)[steps].astype(np.int32) for i in (lower.row, lower.col))
    scale = factor.U.diagonal()[factor.perm_c, None] ** -0.5
    return Laplacian(rows, columns, np.append(-lower.data, 0)[steps], scale, bus[order])


def _by_steps(x: Array, targets: Array, sources: Array, values: Array, reverse: bool) -> Array:
    def step(x: Array, entries: tuple) -> tuple[Array, None]:
        target, source, value = entries
        return add_rows(x, target, value[:, None] * take_rows(x, source)), None

    return lax.scan(step, x, (targets, sources, values), reverse=reverse)[0]


def _natively(x: Array, targets: Array, sources: Array, values: Array, reverse: bool) -> Array:
    used = np.flatnonzero(values)[:: -1 if reverse else 1]
    tables = targets.ravel()[used], sources.ravel()[used], values.ravel()[used, None]

    def solve(x: Array) -> Array:
        return native.call("dcp_half_solve", [x.shape], x, *tables, input_output_aliases={0: 0})[0]

    return run_folded(solve, x)


def half_solve(factor: Laplacian, x: Array, transposed: bool) -> Array:
    """C^-1 x, or C^-T x, for (buses, columns) and C = U D^(1/2)."""
    chex.assert_shape(x, (len(factor.scale), None))
    # A derivative of any order is another solve. Plain autodiff would touch the whole array at
    # every step.
    return lax.custom_linear_solve(
        partial(_product, factor, transposed),
        x,
        lambda _, x: _solved(factor, transposed, x),
        lambda _, x: _solved(factor, not transposed, x),
    )


def _entries(factor: Laplacian, transposed: bool) -> tuple[Array, Array, Array]:
    ends = (factor.columns, factor.rows) if transposed else (factor.rows, factor.columns)
    return *ends, factor.values


def _solved(factor: Laplacian, transposed: bool, x: Array) -> Array:
    sweep = _natively if calls_kernels() and x.dtype == np.float64 else _by_steps
    x = sweep(x * factor.scale if transposed else x, *_entries(factor, transposed), transposed)
    return x if transposed else x * factor.scale


def _product(factor: Laplacian, transposed: bool, x: Array) -> Array:
    """C x, or C^T x"""
    targets, sources, values = map(np.ravel, _entries(factor, transposed))
    x = x if transposed else x / factor.scale
    x = add_rows(x, targets, -values[:, None] * take_rows(x, sources))
    return x / factor.scale if transposed else x
