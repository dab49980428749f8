"""From a solver's multipliers to a bound, or to a proof of infeasibility, whatever its status."""

from dataclasses import replace

import numpy as np

from dcp_jax.certificates.rays import checked_ray
from dcp_jax.completion import complete_concrete, largest_cost
from dcp_jax.duals import Dual
from dcp_jax.grid.model import Array, Grid
from dcp_jax.solvers.solution import Model, Solution
from dcp_jax.verify import verify_dual


def certified(grid: Grid, model: Model, solution: Solution, pd: Array, qd: Array) -> Solution:
    """The solution with its `dual` and `certified_bound`, if its multipliers give them."""
    if solution.prediction is None:
        return solution
    dual = complete_concrete(grid, solution.prediction, pd, qd)
    if model == "soc" and solution.prediction.mu_w is not None:
        dual = _no_lower_than(grid, dual, solution.prediction.mu_w)
    check = verify_dual(grid, dual, pd, qd)
    if not check.ok:
        return solution
    if solution.status == "failed" and check.bound > largest_cost(grid):
        message = f"{solution.message}; proved by a bound above the largest cost"
        ray = checked_ray(grid, solution.prediction, pd, qd)
        return Solution("infeasible", solution.seconds, message, ray=ray)
    return replace(solution, dual=dual, certified_bound=check.bound)


def with_higher_bound(solution: Solution, weaker: Solution) -> Solution:
    """The solution, with the certificate of a weaker relaxation if that happens to be higher."""
    own, other = solution.certified_bound, weaker.certified_bound
    if solution.status == "infeasible" or other is None or (own is not None and own >= other):
        return solution
    return replace(solution, dual=weaker.dual, certified_bound=other)


def _no_lower_than(grid: Grid, dual: Dual, mu_w: Array) -> Dual:
    """Raise the voltage multipliers back to the solver's, which keeps S semidefinite.

    The completion lowers them as far as the SDP allows, which would credit the SOC relaxation
    with a bound above its own optimum.
    """
    mu_w = np.maximum(mu_w, dual.mu_w)
    low, high = np.maximum(-mu_w, 0.0), np.maximum(mu_w, 0.0)
    loss = (high - dual.mu_w_max) @ grid.vmax**2 - (low - dual.mu_w_min) @ grid.vmin**2
    s_diag = dual.s_diag + (mu_w - dual.mu_w)
    return replace(dual, bound=dual.bound - loss, mu_w_min=low, mu_w_max=high, s_diag=s_diag)
