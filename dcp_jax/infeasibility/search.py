"""The search for a ray of one instance. It needs no proxy."""

from numpy.typing import ArrayLike

from dcp_jax.certificates.shortage import shortage_ray
from dcp_jax.duals import Dual
from dcp_jax.errors import DcpError
from dcp_jax.grid.changes import Changes
from dcp_jax.grid.invariants import checked_grid
from dcp_jax.grid.model import Grid
from dcp_jax.infeasibility.explanation import explain
from dcp_jax.loads import check_loads
from dcp_jax.solvers.proofs import search_ray


def find_ray(
    grid: Grid, pd: ArrayLike, qd: ArrayLike, changes: Changes | None = None
) -> Dual | None:
    """A ray that `verify_ray` has accepted for this instance. None proves nothing."""
    grid = checked_grid(grid, widen=True)
    pd, qd = check_loads(grid, pd, qd)
    if pd.ndim != 1:
        raise DcpError(f"a proof is for one instance: give loads of shape ({grid.n_bus},)")
    return shortage_ray(grid, pd, qd, changes) or search_ray(grid, pd, qd, changes)


def why_infeasible(
    grid: Grid, pd: ArrayLike, qd: ArrayLike, changes: Changes | None = None
) -> str | None:
    """A sentence on the loads and limits that carry a proof, or None if no proof is found."""
    ray = find_ray(grid, pd, qd, changes)
    return None if ray is None else str(explain(grid, ray, *check_loads(grid, pd, qd), changes))
