"""From a solver's multipliers to a bound, or to a proof of infeasibility, whatever its status."""

from dataclasses import replace

import jax
import numpy as np

from dcp_jax.completion import complete_dual, largest_cost
from dcp_jax.duals import Dual, DualPrediction
from dcp_jax.grid.model import Array, Grid
from dcp_jax.solvers.solution import Model, Solution
from dcp_jax.verify import verify_dual, verify_ray

# The grid is an argument, so every solver of one grid shares one compilation.
_complete = jax.jit(complete_dual)


def _completed(grid: Grid, prediction: DualPrediction, pd: Array, qd: Array) -> Dual:
    with jax.enable_x64(True):
        return jax.tree.map(np.asarray, _complete(grid, prediction, pd, qd))


def certified(grid: Grid, model: Model, solution: Solution, pd: Array, qd: Array) -> Solution:
    """The solution with its `dual` and `certified_bound`, if its multipliers give them."""
    if solution.prediction is None:
        return solution
    dual = _completed(grid, solution.prediction, pd, qd)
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


def checked_ray(grid: Grid, y: DualPrediction | None, pd: Array, qd: Array) -> Dual | None:
    """The multipliers as a ray whose largest price is 1, if `verify_ray` accepts that."""
    if y is None or not 0 < (size := np.abs([y.lam_p, y.lam_q]).max()) < np.inf:
        return None
    ray = _completed(without_costs(grid), jax.tree.map(lambda x: x / size, y), pd, qd)
    return ray if verify_ray(grid, ray, pd, qd).ok else None


def without_costs(grid: Grid) -> Grid:
    gen, dcline = (
        replace(units, cost=jax.tree.map(np.zeros_like, units.cost))
        for units in (grid.gen, grid.dcline)
    )
    return replace(grid, gen=gen, dcline=dcline)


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
