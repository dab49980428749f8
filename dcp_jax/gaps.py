"""How far a lower bound lies from a cost."""

import numpy as np

from dcp_jax.grid.model import Array

# A bound further above a known cost than solver tolerances explain is invalid.
TOLERANCE = 1e-6  # relative


def scale(cost: Array) -> Array:
    """What a gap is relative to: |cost|, but at least 1 $/h, so that a cost of 0 has a gap too."""
    return np.maximum(np.abs(cost), 1.0)


def gap(bound: Array, cost: Array) -> Array:
    return 100 * (cost - bound) / scale(cost)


def excess(bound: Array, cost: Array) -> Array:
    """How far the bound lies above the cost, relative to it; negative where it lies below."""
    return (bound - cost) / scale(cost)


def exceeds(bound: Array, cost: Array, tolerance: float = TOLERANCE) -> Array:
    """Where the bound lies above the cost by more than the tolerance; False where either is NaN."""
    return excess(bound, cost) > tolerance


def proven_gap(bound: Array, cost: Array, tolerance: float = TOLERANCE) -> Array:
    """The `gap` of a feasible cost. One below its bound by more than the tolerance has none."""
    return np.where(exceeds(bound, cost, tolerance), np.nan, np.maximum(gap(bound, cost), 0.0))[()]
