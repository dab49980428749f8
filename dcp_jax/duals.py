"""Predicted and completed dual solutions, in $/h per unit with the paper's signs."""

from dataclasses import dataclass, fields

import jax

from dcp_jax.grid.model import Array


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class DualPrediction:
    """The free part of a dual solution. Any values are allowed: the completion projects them."""

    lam_p: Array  # (buses,) prices of active and reactive power
    lam_q: Array
    nu_p_fr: Array  # (branches,) thermal-limit multipliers
    nu_q_fr: Array
    nu_p_to: Array
    nu_q_to: Array
    mu_w: Array | None = None  # (buses,) voltage multipliers, upper less lower
    mu_angle_min: Array | None = None  # (branches,) angle-limit multipliers; negative counts as 0
    mu_angle_max: Array | None = None
    # (branches,) each; see `dcp_jax.limits` for the inequalities. None counts as 0.
    mu_current_fr: Array | None = None  # of the current ratings `grid.imax`
    mu_current_to: Array | None = None
    rho_fr: Array | None = None  # of the limits on current that `grid.smax` implies
    rho_to: Array | None = None
    mu_cut_min: Array | None = None  # of the lifted nonlinear cuts, at vmin and at vmax
    mu_cut_max: Array | None = None
    rho_bus: Array | None = None  # (buses,) of the limits on the currents into buses


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Dual:
    """A feasible point of the paper's Model 3, and its objective.

    With W = V_f conj(V_t), the angle limits add to the Lagrangian
    mu_angle_max Im(W exp(-j angmax)) - mu_angle_min Im(W exp(-j angmin)).

    lam_p + mu_pg_min - mu_pg_max is a generator's marginal cost at its best response to lam_p:
    the paper's c where the cost is linear.

    S has the grid's sparsity: S = diag(s_diag) + B + B^H, where B[f, t] is the sum of `s_branch`
    over the branches from f to t. With `rho_bus`, S also has Y^H diag(rho_bus) Y, and the bound is
    not affine in the load: use `Cuts` to carry it to other loads.
    """

    bound: Array  # () $/h; -inf when the prediction or the load is not finite
    lam_p: Array  # (buses,)
    lam_q: Array
    lam_p_fr: Array  # (branches,) nu_p_fr - lam_p[f], and likewise
    lam_q_fr: Array
    lam_p_to: Array
    lam_q_to: Array
    nu_s_fr: Array  # (branches,) 0 where the branch is unlimited
    nu_p_fr: Array
    nu_q_fr: Array
    nu_s_to: Array
    nu_p_to: Array
    nu_q_to: Array
    mu_pg_min: Array  # (generators,) 0 where the limit is infinite
    mu_pg_max: Array
    mu_qg_min: Array
    mu_qg_max: Array
    mu_w_min: Array  # (buses,)
    mu_w_max: Array
    mu_angle_min: Array  # (branches,) 0 outside `grid.convex_angle_limits`
    mu_angle_max: Array
    s_diag: Array  # (buses,) real
    s_branch: Array  # (branches,) complex
    # As in the prediction, projected. None where the prediction had None.
    mu_current_fr: Array | None = None
    mu_current_to: Array | None = None
    rho_fr: Array | None = None
    rho_to: Array | None = None
    mu_cut_min: Array | None = None
    mu_cut_max: Array | None = None
    # (generators,) of the lower and upper line of `grid.gen.capability`; None without it.
    mu_capability_min: Array | None = None
    mu_capability_max: Array | None = None
    rho_bus: Array | None = None  # (buses,) as in the prediction, projected

    @property
    def mu_w(self) -> Array:
        return self.mu_w_max - self.mu_w_min

    @property
    def prediction(self) -> DualPrediction:
        """The free part, which completes to this dual again."""
        return DualPrediction(**{f.name: getattr(self, f.name) for f in fields(DualPrediction)})
