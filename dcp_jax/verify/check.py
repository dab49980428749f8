"""Check a dual solution and recompute its bound."""

from dataclasses import dataclass, fields, replace

import jax
import numpy as np

from dcp_jax.duals import Dual
from dcp_jax.errors import DcpError
from dcp_jax.grid.invariants import checked_grid
from dcp_jax.grid.model import Array, Grid
from dcp_jax.verify import units
from dcp_jax.verify.constraints import overclaim, residuals
from dcp_jax.verify.matrix import rebuild, semidefinite_deficit
from dcp_jax.verify.rounding import TINY, lowered, relative, sum_down

TOLERANCE = 1e-12  # relative to the magnitudes of a constraint's terms
EXACT = ("negative_multiplier", "absent_limit")  # constraints that get no tolerance


@dataclass(frozen=True)
class Verification:
    """The verdict on a dual solution."""

    ok: bool
    bound: float  # $/h; at most the AC optimum in exact arithmetic, and -inf unless ok
    violations: dict[str, float]  # each kind of constraint that fails, with its worst residual


def verify_dual(grid: Grid, dual: Dual, pd: Array, qd: Array) -> Verification:
    """Check every constraint of the dual problem for one instance, and recompute the bound.

    The result's bound does not rest on the tolerance: it is the Lagrangian bound of the dual's
    multipliers, less a bound on all rounding and on whatever S lacks of being semidefinite.

    Args:
        grid: the grid.
        dual: one completed dual solution, of NumPy or JAX arrays.
        pd, qd: (buses,) the load, per unit.
    """
    grid = checked_grid(grid, widen=True)
    given = {f.name: getattr(dual, f.name) for f in fields(Dual) if f.default is not None}
    dual = Dual(**{name: _read(grid, name, values) for name, values in given.items()})
    pd, qd = _read(grid, "pd", pd), _read(grid, "qd", qd)
    if not all(np.isfinite(values).all() for values in (pd, qd, *jax.tree.leaves(dual))):
        return Verification(False, -np.inf, {"not_finite": np.inf})
    with np.errstate(all="ignore"):  # an overflow ends as a violation
        bound, found = _examine(grid, dual, pd, qd)
    violations = {k: v for k, v in found.items() if not v <= (0 if k in EXACT else TOLERANCE)}
    if not violations and not np.isfinite(bound):
        violations = {"not_finite": np.inf}
    return Verification(not violations, -np.inf if violations else bound, violations)


def _examine(grid: Grid, dual: Dual, pd: Array, qd: Array) -> tuple[float, dict[str, float]]:
    # Infinite limits confine the prices exactly, so the bound is taken at prices that obey them.
    active, reactive = units.active_price_limits(grid), units.reactive_price_limits(grid)
    safe = replace(dual, lam_p=active.clip(dual.lam_p), lam_q=reactive.clip(dual.lam_q))
    moved = np.hypot(safe.lam_p - dual.lam_p, safe.lam_q - dual.lam_q)
    unbounded = relative(moved, np.hypot(dual.lam_p, dual.lam_q) + np.abs(safe.lam_p))
    slack = rebuild(grid, safe)
    shift, deficit = semidefinite_deficit(slack, grid.vmax)
    found = {
        **residuals(grid, dual, slack),
        "unbounded_unit": np.inf if (active.low > active.high).any() else unbounded,
        "semidefinite": shift,
        "objective": overclaim(grid, dual, pd, qd, TOLERANCE),
    }
    return sum_down(np.append(_lagrangian_terms(grid, safe, pd, qd), [-deficit, -TINY])), found


def _lagrangian_terms(grid: Grid, dual: Dual, pd: Array, qd: Array) -> Array:
    """The terms of the bound, each at most its exact value."""
    gen, smax, mu = grid.gen, units.finite(grid.smax), dual.mu_w
    products = [
        pd * dual.lam_p,
        qd * dual.lam_q,
        units.reactive_terms(grid, dual.lam_q),
        -smax * np.hypot(dual.nu_p_fr, dual.nu_q_fr),
        -smax * np.hypot(dual.nu_p_to, dual.nu_q_to),
        -np.maximum(mu * grid.vmax**2, mu * grid.vmin**2),
    ]
    price = dual.lam_p[grid.topology.gen_bus]
    return np.concatenate(
        [
            lowered(np.concatenate(products)),
            units.least_net_cost(gen.cost, gen.pmin, gen.pmax, price),
            units.dc_line_terms(grid, dual.lam_p),
        ]
    )


def _double(values: Array) -> Array:
    return np.asarray(values, np.complex128 if np.iscomplexobj(values) else np.float64)


def _read(grid: Grid, name: str, given: Array) -> Array:
    values = np.asarray(given)
    if name == "bound":
        shape: tuple[int, ...] = ()
    elif name.startswith(("mu_pg", "mu_qg")):
        shape = (grid.n_gen,)
    elif name.endswith(("_fr", "_to", "_branch")) or name.startswith("mu_angle"):
        shape = (grid.n_branch,)
    else:
        shape = (grid.n_bus,)
    if values.shape != shape or values.dtype.kind not in ("fiuc" if name == "s_branch" else "fiu"):
        raise DcpError(
            f"{grid.name}: verify_dual takes one instance, whose {name} holds numbers of shape "
            f"{shape}; got {values.dtype} of shape {values.shape}"
        )
    return _double(values)
