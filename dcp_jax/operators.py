"""The linear map from multipliers to the matrix of the dual's semidefinite constraint."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.experimental.sparse import BCOO

from dcp_jax.duals import DualPrediction
from dcp_jax.grid.model import Array, Grid
from dcp_jax.grid.topology import Topology
from dcp_jax.limits import Multipliers, multipliers_of
from dcp_jax.limits.bus_currents import Stars, stars_at
from dcp_jax.xla.indexing import add_rows, take_rows
from dcp_jax.xla.staging import xp


class Hermitian(NamedTuple):
    """diag(diagonal) + B + B^H, where each branch adds real + j imag to B[f, t]."""

    diagonal: Array  # (buses, ...)
    real: Array  # (branches, ...)
    imag: Array  # (branches, ...)


def flow_multipliers(grid: Grid, y: DualPrediction) -> tuple[Array, Array, Array, Array]:
    """The multipliers of Ohm's law, nu - lam[bus], as (p_fr, q_fr, p_to, q_to)."""
    f, t = grid.topology.f_bus, grid.topology.t_bus
    lam_p, lam_q = xp.asarray(y.lam_p), xp.asarray(y.lam_q)
    return (
        y.nu_p_fr - take_rows(lam_p, f),
        y.nu_q_fr - take_rows(lam_q, f),
        y.nu_p_to - take_rows(lam_p, t),
        y.nu_q_to - take_rows(lam_q, t),
    )


def _times(y: Array, p: Array, q: Array) -> tuple[Array, Array]:
    """The real and imaginary part of y (p + j q)."""
    return p * y.real - q * y.imag, p * y.imag + q * y.real


def network_matrix(grid: Grid, y: DualPrediction, limits: Sequence[Multipliers]) -> Hermitian:
    """S_hat = -A_R - j A_I at mu_w = 0, so that V^H S_hat V is the Lagrangian's network term.

    Only the prices are read from `y`; `limits` are projected.
    """
    f, t = grid.topology.f_bus, grid.topology.t_bus
    own = add_rows(
        add_rows(grid.y_shunt + np.zeros(grid.y_ff.shape[1:]), f, grid.y_ff), t, grid.y_tt
    )
    diagonal, _ = _times(own, y.lam_p, y.lam_q)
    forward = _times(grid.y_ft / 2, take_rows(y.lam_p, f), take_rows(y.lam_q, f))
    backward = _times(grid.y_tf / 2, take_rows(y.lam_p, t), take_rows(y.lam_q, t))
    matrix = Hermitian(xp.asarray(diagonal), forward[0] + backward[0], forward[1] - backward[1])
    return _with_limits(grid, matrix, limits)


def _with_limits(grid: Grid, matrix: Hermitian, limits: Sequence[Multipliers]) -> Hermitian:
    """Scatters are slow, so multipliers that cover every branch are first summed per branch."""
    diagonal, real, imag = matrix
    at_from: list[Array] = []
    at_to: list[Array] = []
    for family, at, values in limits:
        pairs = list(zip(family.terms(at), values, strict=True))
        ff = [term.ff * x for term, x in pairs if term.ff is not None]
        tt = [term.tt * x for term, x in pairs if term.tt is not None]
        on_real = sum(term.ft.real * x for term, x in pairs)
        on_imag = sum(term.ft.imag * x for term, x in pairs)
        if at.whole:
            at_from, at_to = at_from + ff, at_to + tt
            real, imag = real + on_real, imag + on_imag
        else:
            diagonal = _add_all(_add_all(diagonal, at.f_bus, ff), at.t_bus, tt)
            real, imag = add_rows(real, at.branch, on_real), add_rows(imag, at.branch, on_imag)
    diagonal = _add_all(diagonal, grid.topology.f_bus, at_from)
    return Hermitian(_add_all(diagonal, grid.topology.t_bus, at_to), real, imag)


def _add_all(array: Array, rows: Array, values: list[Array]) -> Array:
    return add_rows(array, rows, sum(values)) if values else array


def with_bus_currents(grid: Grid, matrix: Hermitian, stars: Stars, rho: Array) -> Hermitian:
    """The matrix on `stars.links`, with the terms of (buses, ...) multipliers at those stars."""
    on_nodes, on_pairs = stars.terms(grid, rho[stars.buses])
    return Hermitian(
        add_rows(matrix.diagonal, stars.bus, on_nodes),
        xp.concatenate([matrix.real, on_pairs.real]),
        xp.concatenate([matrix.imag, on_pairs.imag]),
    )


def matrix_of(
    grid: Grid, y: DualPrediction, buses: Array | None = None
) -> tuple[Topology, Hermitian]:
    """S of a projected prediction, and its links. `rho_bus` is read at `buses`, by default all."""
    at, matrix = grid.topology, network_matrix(grid, y, multipliers_of(grid, y))
    if y.rho_bus is not None:
        stars = stars_at(at, buses)
        at, matrix = stars.links, with_bus_currents(grid, matrix, stars, y.rho_bus)
    return at, matrix if y.mu_w is None else matrix._replace(diagonal=matrix.diagonal + y.mu_w)


def _sparse(at: Topology, diagonal: Array, forward: Array, backward: Array) -> BCOO:
    buses, f, t = np.arange(at.n_bus), at.f_bus, at.t_bus
    indices = np.stack([np.concatenate([buses, f, t]), np.concatenate([buses, t, f])], axis=1)
    values = jnp.concatenate([diagonal, forward, backward])
    return BCOO((values, jnp.asarray(indices)), shape=(at.n_bus, at.n_bus))


def A_R(grid: Grid, prediction: DualPrediction) -> BCOO:
    """The paper's symmetric operator, as a sparse (buses, buses) matrix: S = -A_R - j A_I."""
    at, (diagonal, real, _) = matrix_of(grid, prediction)
    return _sparse(at, -diagonal, -real, -real)


def A_I(grid: Grid, prediction: DualPrediction) -> BCOO:
    """The paper's skew-symmetric operator, as a sparse (buses, buses) matrix."""
    at, (diagonal, _, imag) = matrix_of(grid, prediction)
    return _sparse(at, jnp.zeros_like(diagonal), -imag, imag)
