"""The linear map from multipliers to the matrix of the dual's semidefinite constraint."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.experimental.sparse import BCOO

from dcp_jax.duals import DualPrediction
from dcp_jax.grid.model import Array, Grid
from dcp_jax.xla.indexing import add_rows, take_rows
from dcp_jax.xla.staging import array_module


class Hermitian(NamedTuple):
    """diag(diagonal) + B + B^H, where each branch adds real + j imag to B[f, t]."""

    diagonal: Array  # (buses, ...)
    real: Array  # (branches, ...)
    imag: Array  # (branches, ...)


class Ends(NamedTuple):
    """The only thermal multipliers of a prediction that may differ from 0.

    A proxy has few, and a function that is given them does not read all the zeros.
    """

    index: Array  # (ends,) positions in [from ends, to ends]
    nu_p: Array  # (ends, ...)
    nu_q: Array

    def pick(self, at_fr: Array, at_to: Array | None = None) -> Array:
        """Of values per branch, those at these ends. By default both ends have the same."""
        xp = array_module(at_fr, self.index)
        return xp.concatenate([at_fr, at_fr if at_to is None else at_to])[self.index]


def flow_multipliers(grid: Grid, y: DualPrediction) -> tuple[Array, Array, Array, Array]:
    """The multipliers of Ohm's law, nu - lam[bus], as (p_fr, q_fr, p_to, q_to)."""
    f, t = grid.topology.f_bus, grid.topology.t_bus
    lam_p, lam_q = jnp.asarray(y.lam_p), jnp.asarray(y.lam_q)
    return (
        y.nu_p_fr - take_rows(lam_p, f),
        y.nu_q_fr - take_rows(lam_q, f),
        y.nu_p_to - take_rows(lam_p, t),
        y.nu_q_to - take_rows(lam_q, t),
    )


def _times(y: Array, p: Array, q: Array) -> tuple[Array, Array]:
    """The real and imaginary part of y (p + j q)."""
    return p * y.real - q * y.imag, p * y.imag + q * y.real


def _off_diagonal(grid: Grid, p_fr: Array, q_fr: Array, p_to: Array, q_to: Array) -> tuple:
    """The real and imaginary part of (y_ft (p_fr + j q_fr) + conj(y_tf (p_to + j q_to))) / 2."""
    forward, backward = _times(grid.y_ft / 2, p_fr, q_fr), _times(grid.y_tf / 2, p_to, q_to)
    return forward[0] + backward[0], forward[1] - backward[1]


def network_matrix(grid: Grid, y: DualPrediction, ends: Ends | None = None) -> Hermitian:
    """S_hat = -A_R - j A_I at mu_w = 0, so that V^H S_hat V is the Lagrangian's network term."""
    f, t = grid.topology.f_bus, grid.topology.t_bus
    own = add_rows(add_rows(grid.y_shunt, f, grid.y_ff), t, grid.y_tt)
    diagonal, _ = _times(own, y.lam_p, y.lam_q)
    if ends is None:
        diagonal = add_rows(diagonal, f, -_times(grid.y_ff, y.nu_p_fr, y.nu_q_fr)[0])
        diagonal = add_rows(diagonal, t, -_times(grid.y_tt, y.nu_p_to, y.nu_q_to)[0])
        real, imag = _off_diagonal(grid, *(-x for x in flow_multipliers(grid, y)))
    else:
        nu, branch = (-ends.nu_p, -ends.nu_q), ends.index % grid.n_branch
        near, _ = _times(ends.pick(grid.y_ff, grid.y_tt), *nu)
        far = _times(ends.pick(grid.y_ft, grid.y_tf) / 2, *nu)
        turn = ends.pick(np.ones(grid.y_ft.shape), -np.ones(grid.y_ft.shape))
        prices = (take_rows(lam, bus) for bus in (f, t) for lam in (y.lam_p, y.lam_q))
        real, imag = _off_diagonal(grid, *prices)
        diagonal = add_rows(diagonal, ends.pick(f, t), near)
        real, imag = add_rows(real, branch, far[0]), add_rows(imag, branch, turn * far[1])
    for sign, mu, limit in ((1, y.mu_angle_max, grid.angmax), (-1, y.mu_angle_min, grid.angmin)):
        if mu is not None:
            angle = jnp.where(grid.convex_angle_limits, limit, 0.0)
            real -= 0.5 * sign * mu * jnp.sin(angle)
            imag += 0.5 * sign * mu * jnp.cos(angle)
    return Hermitian(jnp.asarray(diagonal), real, imag)


def _sparse(grid: Grid, diagonal: Array, forward: Array, backward: Array) -> BCOO:
    buses, f, t = np.arange(grid.n_bus), grid.topology.f_bus, grid.topology.t_bus
    indices = np.stack([np.concatenate([buses, f, t]), np.concatenate([buses, t, f])], axis=1)
    values = jnp.concatenate([diagonal, forward, backward])
    return BCOO((values, jnp.asarray(indices)), shape=(grid.n_bus, grid.n_bus))


def A_R(grid: Grid, prediction: DualPrediction) -> BCOO:
    """The paper's symmetric operator, as a sparse (buses, buses) matrix: S = -A_R - j A_I."""
    diagonal, real, _ = network_matrix(grid, prediction)
    if prediction.mu_w is not None:
        diagonal += prediction.mu_w
    return _sparse(grid, -diagonal, -real, -real)


def A_I(grid: Grid, prediction: DualPrediction) -> BCOO:
    """The paper's skew-symmetric operator, as a sparse (buses, buses) matrix."""
    diagonal, _, imag = network_matrix(grid, prediction)
    return _sparse(grid, jnp.zeros_like(diagonal), -imag, imag)
