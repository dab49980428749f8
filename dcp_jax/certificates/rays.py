"""From any multipliers to a ray that `verify_ray` has accepted."""

from dataclasses import replace

import jax
import numpy as np

from dcp_jax.completion import complete_concrete
from dcp_jax.duals import Dual, DualPrediction
from dcp_jax.grid.changes import Changes, apply_changes
from dcp_jax.grid.model import Array, Grid
from dcp_jax.verify import verify_ray


def without_costs(grid: Grid) -> Grid:
    gen = replace(grid.gen, cost=jax.tree.map(np.zeros_like, grid.gen.cost))
    dcline = replace(grid.dcline, cost=jax.tree.map(np.zeros_like, grid.dcline.cost))
    return replace(grid, gen=gen, dcline=dcline)


def checked_ray(
    grid: Grid,
    y: DualPrediction | None,
    pd: Array,
    qd: Array,
    changes: Changes | None = None,
    affine: bool = True,
) -> Dual | None:
    """The multipliers as a ray whose largest price is 1, if `verify_ray` accepts that.

    Its `bound` is the verified one. `affine` drops `rho_bus`, so that this bound is affine in the
    load, as `cut_values` and the explanation assume.
    """
    if y is None or not 0 < (size := np.abs([y.lam_p, y.lam_q]).max()) < np.inf:
        return None
    free = without_costs(apply_changes(grid, changes))
    scaled = jax.tree.map(lambda x: np.asarray(x) / size, replace(y, rho_bus=None) if affine else y)
    ray = complete_concrete(free, scaled, pd, qd)
    if not ray.bound > 0:
        return None
    check = verify_ray(grid, ray, pd, qd, changes)
    return replace(ray, bound=np.asarray(check.bound)) if check.ok else None


def cut_values(ray: Dual, own_pd: Array, own_qd: Array, pd: Array, qd: Array) -> Array:
    """(batch,) at most the bound that the verified ray of one load has at others, on the same grid.

    Only the prices times the load differ. A positive value proves that load infeasible too.
    """
    value, size = ray.bound, abs(ray.bound)
    for price, own, other in ((ray.lam_p, own_pd, pd), (ray.lam_q, own_qd, qd)):
        value = value + (other @ price - own @ price)
        size = size + abs(other) @ abs(price) + abs(own) @ abs(price)
    return value - (len(own_pd) + 8) * np.finfo(float).eps * size
