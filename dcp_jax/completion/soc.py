"""The SOC completion: S is a sum of rank-one 2 x 2 blocks, one per connected pair of buses."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from dcp_jax.completion.objective import voltage_price
from dcp_jax.grid.model import Array, Grid
from dcp_jax.grid.topology import Indices, Topology
from dcp_jax.kinks import norm
from dcp_jax.operators import Hermitian
from dcp_jax.xla.indexing import add_rows


class Pairs(NamedTuple):
    first: Indices  # (pairs,) the lower bus
    second: Indices
    of_branch: Indices  # (branches,)


def bus_pairs(topology: Topology) -> Pairs:
    ends = np.sort(np.stack([topology.f_bus, topology.t_bus]), axis=0)
    (first, second), of_branch = np.unique(ends, axis=1, return_inverse=True)
    return Pairs(first, second, of_branch)


def complete_voltages(
    grid: Grid, matrix: Hermitian, log_ratio: Array, softness: Array | None = None
) -> tuple[Array, Array]:
    """(mu, its price) when a block with off-diagonal s has the diagonal (|s| r, |s| / r)."""
    pairs = bus_pairs(grid.topology)
    orientation = np.sign(grid.topology.t_bus - grid.topology.f_bus)[:, None]
    real = add_rows(jnp.zeros_like(log_ratio), pairs.of_branch, matrix.real)
    imag = add_rows(jnp.zeros_like(log_ratio), pairs.of_branch, orientation * matrix.imag)
    size, ratio = norm(real, imag, softness), jnp.exp(log_ratio)
    mu = add_rows(add_rows(-matrix.diagonal, pairs.first, size * ratio), pairs.second, size / ratio)
    return mu, voltage_price(grid, mu, softness)
