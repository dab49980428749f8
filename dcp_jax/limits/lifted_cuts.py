"""The lifted nonlinear cuts of Coffrin, Hijazi and Van Hentenryck (arXiv:1512.04644)."""

from collections.abc import Sequence

import numpy as np

from dcp_jax.grid.model import Array
from dcp_jax.limits.angles import angle_range
from dcp_jax.limits.family import Findings, Inequality, Term
from dcp_jax.limits.sides import Sides
from dcp_jax.xla.staging import xp


class LiftedCuts(Inequality):
    """They stop W = V_f conj(V_t) from shrinking where its angle is limited to phi +- delta.

    Write v = |V|, s = vmin + vmax, m = vmin vmax, and b for vmin (lower cut) or vmax (upper cut).
    At a feasible AC point three things hold, for delta up to 90 degrees:

        Re(W exp(-j phi)) >= cos(delta) v_f v_t
        v_f v_t >= b_t v_f + b_f v_t - b_f b_t         since (v_f - b_f) (v_t - b_t) >= 0
        v >= (w + m) / s                               since (v - vmin) (v - vmax) <= 0

    The cut is their chain, times s_f s_t.
    """

    name, limit = "cuts", "angle limit"
    fields = (("mu_cut_min", "mu_cut_max"),)
    strengthens = True

    def predicted(self, found: Findings, branches: int) -> Array:
        tight = found.standing_out["angles"] % branches  # elsewhere a cut does not matter
        return np.append(tight, tight + branches)

    def exists(self, at: Sides) -> Array:
        return at.grid.convex_angle_limits[at.branch]

    def terms(self, at: Sides) -> Sequence[Term]:
        middle = sum(angle_range(at)) / 2
        (b_f, s_f), (b_t, s_t) = _corner(at, at.f_bus), _corner(at, at.t_bus)
        along, cosine = xp.cos(middle) + 1j * xp.sin(middle), _cosine(at)
        return [Term(cosine * b_t * s_t, cosine * b_f * s_f, -0.5 * s_f * s_t * along)]

    def allowance(self, at: Sides) -> Array:
        (b_f, s_f), (b_t, s_t) = _corner(at, at.f_bus), _corner(at, at.t_bus)
        return _cosine(at) * b_f * b_t * (b_f * b_t - (s_f - b_f) * (s_t - b_t))

    def stake(self, at: Sides) -> Array:
        return 4.02 - 4 * _cosine(at)


def _corner(at: Sides, bus: Array) -> tuple[Array, Array]:
    """(b, s) at these buses."""
    vmin, vmax = at.grid.vmin[bus], at.grid.vmax[bus]
    return at.pick(vmin, vmax), vmin + vmax


def _cosine(at: Sides) -> Array:
    low, high = angle_range(at)
    return xp.cos((high - low) / 2)
