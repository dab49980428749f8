"""The constraints and the objective of the dual problem, with its variables as they are given.

Each residual is relative to the magnitudes of the terms in its constraint.
"""

import numpy as np

from dcp_jax.duals import Dual
from dcp_jax.grid.model import Array, Grid
from dcp_jax.verify.buses import current_charge, has_limited_injection
from dcp_jax.verify.inequalities import Added, where_present
from dcp_jax.verify.matrix import Slack, row_scales
from dcp_jax.verify.rounding import relative
from dcp_jax.verify.units import (
    dc_line_terms,
    finite,
    least_net_cost,
    own_prices,
    reactive_terms,
    usable_lines,
)


def residuals(grid: Grid, dual: Dual, slack: Slack) -> dict[str, float]:
    """The worst residual of each kind of constraint, but for semidefiniteness."""
    mismatch = np.abs(slack.given - slack.entries)
    return {
        "active_generation": _active_generation(grid, dual),
        "reactive_generation": _reactive_generation(grid, dual),
        "branch_flow": _branch_flow(grid, dual),
        "thermal_cone": max(
            _in_cone(dual.nu_s_fr, dual.nu_p_fr, dual.nu_q_fr),
            _in_cone(dual.nu_s_to, dual.nu_p_to, dual.nu_q_to),
        ),
        "matrix": relative(mismatch, row_scales(slack)[slack.pattern.rows]),
        **signs(grid, dual),
    }


def _sums_to_zero(*terms: Array) -> float:
    return relative(np.abs(np.sum(terms, axis=0)), np.abs(terms).sum(axis=0))


def _in_cone(s: Array, p: Array, q: Array) -> float:
    norm = np.hypot(p, q)
    return relative(norm - s, norm + np.abs(s))


def _marginal_cost(grid: Grid, dual: Dual) -> tuple[Array, Array]:
    """The marginal cost that the multipliers imply for each generator, and its scale."""
    own = own_prices(grid, dual)
    scale = own.p_size + np.abs([dual.mu_pg_min, dual.mu_pg_max, grid.gen.cost.c1]).sum(axis=0)
    return own.p + dual.mu_pg_min - dual.mu_pg_max, scale


def _active_generation(grid: Grid, dual: Dual) -> float:
    """The marginal cost must be a slope that the cost has somewhere; a parabola has them all."""
    cost = grid.gen.cost
    marginal, scale = _marginal_cost(grid, dual)
    excess = np.maximum(cost.c1 - marginal, marginal - cost.c1 - cost.kink.sum(axis=1))
    return relative(np.where(cost.c2 > 0, 0.0, excess), scale)


def _reactive_generation(grid: Grid, dual: Dual) -> float:
    own = own_prices(grid, dual)
    scale = own.q_size + np.abs(dual.mu_qg_min) + np.abs(dual.mu_qg_max)
    return relative(np.abs(own.q + dual.mu_qg_min - dual.mu_qg_max), scale)


def _branch_flow(grid: Grid, dual: Dual) -> float:
    f_bus, t_bus = grid.topology.f_bus, grid.topology.t_bus
    return max(
        _sums_to_zero(dual.lam_p[f_bus], dual.lam_p_fr, -dual.nu_p_fr),
        _sums_to_zero(dual.lam_q[f_bus], dual.lam_q_fr, -dual.nu_q_fr),
        _sums_to_zero(dual.lam_p[t_bus], dual.lam_p_to, -dual.nu_p_to),
        _sums_to_zero(dual.lam_q[t_bus], dual.lam_q_to, -dual.nu_q_to),
    )


def signs(grid: Grid, dual: Dual) -> dict[str, float]:
    """These involve no arithmetic, so they must hold exactly; the residuals are in $/h per unit."""
    gen, unlimited, no_angle = grid.gen, np.isinf(grid.smax), ~grid.convex_angle_limits
    lines = usable_lines(grid)
    present = where_present(grid)
    present |= {"mu_capability_min": lines.low > -np.inf, "mu_capability_max": lines.high < np.inf}
    present["rho_bus"] = has_limited_injection(grid)
    signed = [
        *(getattr(dual, name) for name in present),
        *(dual.mu_pg_min, dual.mu_pg_max, dual.mu_qg_min, dual.mu_qg_max),
        *(dual.mu_w_min, dual.mu_w_max, dual.mu_angle_min, dual.mu_angle_max),
    ]
    thermal = (dual.nu_s_fr, dual.nu_p_fr, dual.nu_q_fr, dual.nu_s_to, dual.nu_p_to, dual.nu_q_to)
    absent = [
        *(getattr(dual, name)[~where] for name, where in present.items()),
        *(dual.mu_pg_min[np.isinf(gen.pmin)], dual.mu_pg_max[np.isinf(gen.pmax)]),
        *(dual.mu_qg_min[np.isinf(gen.qmin)], dual.mu_qg_max[np.isinf(gen.qmax)]),
        *(dual.mu_angle_min[no_angle], dual.mu_angle_max[no_angle]),
        *(nu[unlimited] for nu in thermal),
    ]
    return {
        "negative_multiplier": float(np.max(-np.concatenate(signed), initial=0.0)),
        "absent_limit": float(np.max(np.abs(np.concatenate(absent)), initial=0.0)),
    }


def overclaim(
    grid: Grid, dual: Dual, added: Added, pd: Array, qd: Array, tolerance: float
) -> float:
    """How far `dual.bound` lies above the objective."""
    gen = grid.gen
    terms = np.concatenate(
        [
            *(pd * dual.lam_p, qd * dual.lam_q),
            *(grid.vmin**2 * dual.mu_w_min, -(grid.vmax**2) * dual.mu_w_max),
            *(finite(gen.pmin) * dual.mu_pg_min, -finite(gen.pmax) * dual.mu_pg_max),
            *(finite(gen.qmin) * dual.mu_qg_min, -finite(gen.qmax) * dual.mu_qg_max),
            -finite(grid.smax) * (dual.nu_s_fr + dual.nu_s_to),
            _conjugate_terms(grid, dual, tolerance),
            dc_line_terms(grid, dual.lam_p),
            reactive_terms(grid, dual.lam_q)[grid.n_gen :],
            own_prices(grid, dual).constants,
            added.value.constant,
            -current_charge(grid, dual, pd, qd),
        ]
    )
    return relative(dual.bound - terms.sum(), np.abs(terms).sum())


def _conjugate_terms(grid: Grid, dual: Dual, tolerance: float) -> Array:
    """The least of cost(p) - marginal p over all p: just c0 for a linear cost.

    The marginal cost is a difference of multipliers that may dwarf it, so it gets the benefit
    of the doubt within the tolerance.
    """
    cost = grid.gen.cost
    marginal, scale = _marginal_cost(grid, dual)
    doubt, anywhere = tolerance * scale, np.full(grid.n_gen, np.inf)
    marginal = np.clip(cost.c1, marginal - doubt, marginal + doubt)
    reach = np.max(np.abs(cost.knot), axis=1, initial=0.0)
    return least_net_cost(cost, -anywhere, anywhere, marginal) + 2 * doubt * reach
