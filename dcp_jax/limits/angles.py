"""Limits on the angle of W = V_f conj(V_t)."""

from collections.abc import Sequence

from dcp_jax.grid.model import Array
from dcp_jax.limits.family import Inequality, Term
from dcp_jax.limits.sides import Sides
from dcp_jax.xla.staging import xp


def angle_range(at: Sides) -> tuple[Array, Array]:
    """(angmin, angmax), or zeros where they span over 180 degrees and so are not convex."""
    grid, k = at.grid, at.branch
    convex = grid.convex_angle_limits[k]
    return xp.where(convex, grid.angmin[k], 0.0), xp.where(convex, grid.angmax[k], 0.0)


class Angles(Inequality):
    """The half-planes -Im(W exp(-j angmin)) <= 0 and Im(W exp(-j angmax)) <= 0."""

    name, limit = "angles", "angle limit"
    fields = (("mu_angle_min", "mu_angle_max"),)

    def exists(self, at: Sides) -> Array:
        return at.grid.convex_angle_limits[at.branch]

    def terms(self, at: Sides) -> Sequence[Term]:
        angle = at.pick(*angle_range(at))
        return [Term(None, None, at.pick(-0.5, 0.5) * (1j * xp.cos(angle) - xp.sin(angle)))]

    def allowance(self, at: Sides) -> Array:
        return 0.0

    def stake(self, at: Sides) -> Array:
        low, high = angle_range(at)
        return ((high - low) / 2).clip(1e-3)

    def pull(self, at: Sides, flow: Array | None) -> Sequence[Array]:
        return [1.0]
