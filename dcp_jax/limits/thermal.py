"""Thermal limits: |power into a branch end| <= smax."""

from collections.abc import Sequence

import numpy as np

from dcp_jax.grid.model import Array
from dcp_jax.kinks import norm
from dcp_jax.limits.family import Family, Findings, Term
from dcp_jax.limits.sides import Sides
from dcp_jax.xla.staging import xp


class Thermal(Family):
    """For any nu, -(nu_p p + nu_q q) <= smax |nu|, and the flows p and q are linear in W."""

    name, limit = "thermal", "rating"
    fields = ("nu_p_fr", "nu_p_to"), ("nu_q_fr", "nu_q_to")
    is_rating = True

    def predicted(self, found: Findings, branches: int) -> Array:
        own = found.standing_out[self.name]
        return np.union1d(own, found.loaded) if found.changing else own

    def exists(self, at: Sides) -> Array:
        return at.grid.smax[at.branch] < float("inf")

    def terms(self, at: Sides) -> Sequence[Term]:
        def term(nu: complex) -> Term:
            a, c = (-nu * y for y in at.admittances)
            ff = None if at.second is True else at.pick(a.real, 0.0)
            tt = None if at.second is False else at.pick(0.0, c.real)
            return Term(ff, tt, at.pick(c, a.conj()) / 2)

        return term(1), term(1j)

    def allowance(self, at: Sides) -> Array:
        return xp.where(self.exists(at), at.grid.smax[at.branch], 0.0)

    def size(self, values: Sequence[Array], softness: Array | None = None) -> Array:
        return norm(values[0], values[1], softness)

    def stake(self, at: Sides) -> Array:
        return self.allowance(at).clip(1e-9)

    def pull(self, at: Sides, flow: Array | None) -> Sequence[Array]:
        return [abs(at.grid.y_ft[at.branch]) * part for part in (1, 1j)]
