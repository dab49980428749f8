"""The rule that repairs a pivot, and what a factorization under it returns."""

from typing import NamedTuple

import jax.numpy as jnp

from dcp_jax.grid.model import Array
from dcp_jax.kinks import positive_part

_TINY = 1e-60  # keeps the pivot of an empty column positive and its derivative finite


class PivotRule(NamedTuple):
    """A pivot is raised to at least kappa times the norm of the column below it."""

    kappa: Array  # (buses or 1, batch or 1) positive
    softness: Array | None = None  # (1,) rounds the corner of the rule off, upwards


class Factor(NamedTuple):
    columns: Array  # what the method that factored keeps for its `pull_back`; the batch is last
    mu: Array  # (buses, batch) makes the matrix plus diag(mu) semidefinite


def repaired_pivot(natural: Array, square: Array, kappa: Array, softness: Array | None) -> Array:
    """`square` is the squared norm of the column below the pivot."""
    floor = kappa * jnp.sqrt(square + _TINY)
    return floor + positive_part(natural - floor, softness)
