"""Limits on the current into a branch end: a rating of its own, or what the power rating implies.

A relaxation without them can burn power in a branch, by a current that its flows do not explain.
"""

from collections.abc import Sequence

import numpy as np

from dcp_jax.grid.model import Array
from dcp_jax.limits.family import Findings, Inequality, Term
from dcp_jax.limits.sides import Sides
from dcp_jax.xla.staging import xp

# How much faster than a thermal multiplier these are trained. Taking over from one gains little
# for each step of the way, so they have far to go on a weak gradient.
_PACE = 4.0


def _squared_current(at: Sides, rating: Array = 1.0) -> Term:
    """|a V_f + c V_t|^2 / rating^2"""
    a, c = (y * (1 / rating) for y in at.admittances)
    return Term(a.real**2 + a.imag**2, c.real**2 + c.imag**2, a.conj() * c)


def _pull(at: Sides, flow: Array | None, rating: Array = 1.0) -> Sequence[Array]:
    """Near `flow`, a price on |I|^2 / rating^2 acts as a thermal multiplier -2 flow / rating^2."""
    return () if flow is None else [-2 * flow / rating**2 * abs(at.grid.y_ft[at.branch])]


class CurrentRatings(Inequality):
    """|I|^2 <= imax^2, which is part of the AC problem itself."""

    name, limit = "ratings", "current rating"
    fields = (("mu_current_fr", "mu_current_to"),)
    is_rating = True

    def predicted(self, found: Findings, branches: int) -> Array:
        return np.union1d(found.standing_out[self.name], found.near_imax)

    def exists(self, at: Sides) -> Array:
        return at.grid.current_limits[at.branch] < float("inf")

    def terms(self, at: Sides) -> Sequence[Term]:
        return [_squared_current(at)]

    def allowance(self, at: Sides) -> Array:
        imax = at.grid.current_limits[at.branch]
        return xp.where(self.exists(at), imax, 0.0) ** 2

    def stake(self, at: Sides) -> Array:
        return self.allowance(at).clip(1e-18)

    def unit(self, at: Sides) -> Array:
        # At the limit, a multiplier m makes the next unit of flow cost 2 m imax.
        return _PACE / 2 * self.stake(at) ** -0.5

    def pull(self, at: Sides, flow: Array | None) -> Sequence[Array]:
        return _pull(at, flow)


class ImpliedCurrents(Inequality):
    """|I|^2 / smax^2 + w / (lo hi) <= 1 / lo + 1 / hi, for lo = vmin^2 <= w <= hi = vmax^2.

    It holds at every feasible AC point: |I|^2 w = |S|^2 <= smax^2, and between lo and hi the convex
    1 / w lies below its secant, 1 / lo + 1 / hi - w / (lo hi).
    """

    name, limit = "currents", "rating"
    fields = (("rho_fr", "rho_to"),)
    is_rating = True
    strengthens = True

    def predicted(self, found: Findings, branches: int) -> Array:
        return found.loaded

    def exists(self, at: Sides) -> Array:
        smax = at.grid.smax[at.branch]
        return (smax > 0) & (smax < float("inf")) & (at.grid.vmin[at.bus] > 0)

    def _limits(self, at: Sides) -> list[Array]:
        """[smax, lo, hi], or ones where there is no inequality."""
        grid, exists = at.grid, self.exists(at)
        limits = grid.smax[at.branch], grid.vmin[at.bus] ** 2, grid.vmax[at.bus] ** 2
        return [xp.where(exists, x, 1.0) for x in limits]

    def terms(self, at: Sides) -> Sequence[Term]:
        smax, lo, hi = self._limits(at)
        (ff, tt, ft), own = _squared_current(at, smax), 1 / (lo * hi)
        return [Term(ff + at.pick(own, 0.0), tt + at.pick(0.0, own), ft)]

    def allowance(self, at: Sides) -> Array:
        _, lo, hi = self._limits(at)
        return 1 / lo + 1 / hi

    def stake(self, at: Sides) -> Array:
        return 1.0

    def unit(self, at: Sides) -> Array:
        return _PACE / 2 * self._limits(at)[0]

    def pull(self, at: Sides, flow: Array | None) -> Sequence[Array]:
        return _pull(at, flow, self._limits(at)[0])
