"""The corners of the dual objective, exact or rounded off for training.

A rounded corner lies above the exact one, by at most `softness`.
"""

from dcp_jax.grid.model import Array
from dcp_jax.xla.staging import xp


def magnitude(x: Array, softness: Array | None = None) -> Array:
    """|x|, with derivative 0 at 0."""
    return x * xp.sign(x) if softness is None else xp.sqrt(x * x + softness * softness)


def positive_part(x: Array, softness: Array | None = None) -> Array:
    """max(x, 0)"""
    return xp.maximum(x, 0.0) if softness is None else 0.5 * (x + magnitude(x, softness))


def norm(x: Array, y: Array, softness: Array | None = None) -> Array:
    """sqrt(x^2 + y^2), with derivative 0 at the origin."""
    square = x * x + y * y
    if softness is not None:
        return xp.sqrt(square + softness * softness)
    origin = square == 0
    return xp.where(origin, 0.0, xp.sqrt(xp.where(origin, 1.0, square)))
