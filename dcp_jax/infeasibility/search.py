"""The search for a ray of one instance. It needs no proxy."""

from numpy.typing import ArrayLike

from dcp_jax.duals import Dual
from dcp_jax.errors import DcpError
from dcp_jax.grid.changes import Changes, apply_changes
from dcp_jax.grid.invariants import checked_grid
from dcp_jax.grid.model import Array, Grid
from dcp_jax.grid.reach import without_far_limits
from dcp_jax.infeasibility.explanation import explain
from dcp_jax.infeasibility.rays import checked_ray, without_costs
from dcp_jax.infeasibility.shortage import shortage_ray
from dcp_jax.loads import check_loads
from dcp_jax.newton import Program, follow

_SHEDDING = 100.0  # only scales the path's start, which then sheds little
_SERVED = 1e-6  # per unit; where the relaxation comes so close to the load, the search ends
_CLOSE = 0.03  # relative; a ray so near the best one names the same limits, and is a deep cut


def find_ray(
    grid: Grid, pd: ArrayLike, qd: ArrayLike, changes: Changes | None = None
) -> Dual | None:
    """A ray that `verify_ray` has accepted for this instance. None proves nothing."""
    grid = checked_grid(grid, widen=True)
    pd, qd = check_loads(grid, pd, qd)
    if pd.ndim != 1:
        raise DcpError(f"a proof is for one instance: give loads of shape ({grid.n_bus},)")
    return shortage_ray(grid, pd, qd, changes) or ascend(grid, pd, qd, changes)


def ascend(grid: Grid, pd: Array, qd: Array, changes: Changes | None) -> Dual | None:
    """Maximize the bound at zero costs among duals whose prices are at most 1 in size.

    The maximum is the least load that sdp+ must shed or add, so it is 0 unless a ray exists.
    """
    posed = without_costs(without_far_limits(apply_changes(grid, changes)))
    program = Program(posed, strengthened=True, price=1.0, shedding=_SHEDDING)
    last = None
    for last in follow(program, pd, qd):
        if max(last.primal_error, last.cost / _SHEDDING) < _SERVED:
            return None
        close = last.gap < _CLOSE * last.cost and last.dual_error < _CLOSE * last.cost
        if close and (ray := checked_ray(grid, last.prediction(), pd, qd, changes)):
            return ray
    if last is None or last.cost <= last.gap:  # the bound is about their difference
        return None
    return checked_ray(grid, last.prediction(), pd, qd, changes)


def why_infeasible(
    grid: Grid, pd: ArrayLike, qd: ArrayLike, changes: Changes | None = None
) -> str | None:
    """A sentence on the loads and limits that carry a proof, or None if no proof is found."""
    ray = find_ray(grid, pd, qd, changes)
    return None if ray is None else str(explain(grid, ray, *check_loads(grid, pd, qd), changes))
