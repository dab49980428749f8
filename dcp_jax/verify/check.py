"""Check a dual solution and recompute its bound."""

from dataclasses import dataclass, replace

import jax
import numpy as np

from dcp_jax.duals import Dual
from dcp_jax.grid.changes import Changes, check_changes
from dcp_jax.grid.invariants import checked_grid
from dcp_jax.grid.model import Array, Grid
from dcp_jax.verify import units
from dcp_jax.verify.buses import voltage_terms
from dcp_jax.verify.changes import changed_problem, in_service
from dcp_jax.verify.constraints import overclaim, residuals
from dcp_jax.verify.inequalities import Added, added_terms
from dcp_jax.verify.matrix import rebuild, semidefinite_deficit
from dcp_jax.verify.reading import read_array, read_dual, restricted
from dcp_jax.verify.rounding import EPS, STEPS, TINY, lowered, relative, sum_down

TOLERANCE = 1e-12  # relative to the magnitudes of a constraint's terms
EXACT = ("negative_multiplier", "absent_limit")  # constraints that get no tolerance


@dataclass(frozen=True)
class Verification:
    """The verdict on a dual solution."""

    ok: bool
    bound: float  # $/h; at most the AC optimum in exact arithmetic, and -inf unless ok
    violations: dict[str, float]  # each kind of constraint that fails, with its worst residual


def verify_dual(
    grid: Grid, dual: Dual, pd: Array, qd: Array, changes: Changes | None = None
) -> Verification:
    """Check every constraint of the dual problem for one instance, and recompute the bound.

    The result's bound does not rest on the tolerance: it is the Lagrangian bound of the dual's
    multipliers, less a bound on all rounding and on whatever S lacks of being semidefinite.

    Args:
        grid: the grid. One that breaks an invariant raises `DcpError`.
        dual: one completed dual solution, of NumPy or JAX arrays.
        pd, qd: (buses,) the load, per unit.
        changes: those of this instance. They are applied here without `apply_changes`.
    """
    grid = checked_grid(grid, widen=True)
    dual, pd, qd = read_dual(grid, dual), read_array(grid, "pd", pd), read_array(grid, "qd", qd)
    with np.errstate(all="ignore"):  # an overflow ends as a violation
        excess = 0.0
        if changes is not None:
            changes = check_changes(grid, changes)
            dual = restricted(dual, *in_service(grid, changes))
            grid, excess = changed_problem(grid, changes, pd)
        if not all(np.isfinite(values).all() for values in (pd, qd, *jax.tree.leaves(dual))):
            return Verification(False, -np.inf, {"not_finite": np.inf})
        terms, found = _examine(grid, dual, pd, qd)
        bound = sum_down(np.append(terms, [-excess, -TINY]))
    violations = {k: v for k, v in found.items() if not v <= (0 if k in EXACT else TOLERANCE)}
    if not violations and not np.isfinite(bound):
        violations = {"not_finite": np.inf}
    return Verification(not violations, -np.inf if violations else bound, violations)


def verify_ray(
    grid: Grid, ray: Dual, pd: Array, qd: Array, changes: Changes | None = None
) -> Verification:
    """Check a proof that no operating point serves the load: the result is `ok` only if it is one.

    A ray is a dual solution of the grid with all costs zero. A feasible point would cost 0 there,
    so a positive bound rules one out. `ray.bound` is ignored: one ray may rule out many loads.
    """
    grid = checked_grid(grid, widen=True)
    unclaimed = replace(read_dual(grid, ray), bound=-1e300)
    check = verify_dual(without_costs(grid), unclaimed, pd, qd, changes)
    if check.ok and not check.bound > 0:
        return Verification(False, -np.inf, {"not_positive": -check.bound})
    return check


def without_costs(grid: Grid) -> Grid:
    gen = replace(grid.gen, cost=jax.tree.map(np.zeros_like, grid.gen.cost))
    dcline = replace(grid.dcline, cost=jax.tree.map(np.zeros_like, grid.dcline.cost))
    return replace(grid, gen=gen, dcline=dcline)


def safe_prices(grid: Grid, dual: Dual) -> tuple[Dual, bool]:
    """Infinite limits confine the prices exactly. The nearest that obey, and whether any do."""
    active, reactive = units.active_price_limits(grid), units.reactive_price_limits(grid)
    safe = replace(dual, lam_p=active.clip(dual.lam_p), lam_q=reactive.clip(dual.lam_q))
    return safe, bool((active.low <= active.high).all())


def _examine(grid: Grid, dual: Dual, pd: Array, qd: Array) -> tuple[Array, dict[str, float]]:
    """The terms of the bound, and the worst residual of each kind of constraint."""
    grid = units.without_idle_limits(grid, dual)
    safe, has_prices = safe_prices(grid, dual)
    moved = np.hypot(safe.lam_p - dual.lam_p, safe.lam_q - dual.lam_q)
    unbounded = relative(moved, np.hypot(dual.lam_p, dual.lam_q) + np.abs(safe.lam_p))
    added = added_terms(grid, dual)
    slack = rebuild(grid, safe, added)
    shift, deficit = semidefinite_deficit(slack, grid.vmax)
    found = {
        **residuals(grid, dual, slack),
        "unbounded_unit": unbounded if has_prices else np.inf,
        "semidefinite": shift,
        "objective": overclaim(grid, dual, added, pd, qd, TOLERANCE),
    }
    return np.append(lagrangian_terms(grid, safe, added, pd, qd), -deficit), found


def lagrangian_terms(grid: Grid, dual: Dual, added: Added, pd: Array, qd: Array) -> Array:
    """The terms of the bound, each at most its exact value."""
    gen, smax = grid.gen, units.finite(grid.smax)
    own = units.own_prices(grid, dual)
    products = [
        pd * dual.lam_p,
        qd * dual.lam_q,
        units.least_reactive_cost(gen.qmin, gen.qmax, own.q),
        units.reactive_terms(grid, dual.lam_q)[grid.n_gen :],
        -smax * np.hypot(dual.nu_p_fr, dual.nu_q_fr),
        -smax * np.hypot(dual.nu_p_to, dual.nu_q_to),
        own.constants,
    ]
    return np.concatenate(
        [
            lowered(np.concatenate(products)),
            units.least_net_cost(gen.cost, gen.pmin, gen.pmax, own.p),
            -own.error,
            voltage_terms(grid, dual, pd, qd),
            units.dc_line_terms(grid, dual.lam_p),
            added.value.constant - STEPS * EPS * added.size.constant,
        ]
    )
