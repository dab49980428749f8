"""Proofs that no operating point serves a load. Each is a ray that `verify_ray` has accepted."""

import time

import numpy as np

from dcp_jax.certificates.rays import checked_ray, without_costs
from dcp_jax.duals import Dual
from dcp_jax.grid.changes import Changes, apply_changes
from dcp_jax.grid.model import Array, Grid
from dcp_jax.grid.reach import without_any_far_limit
from dcp_jax.newton import Program, follow

_SHEDDING = 100.0  # only scales the path's start, which then sheds little
_SERVED = 1e-6  # per unit; where the relaxation comes so close to the load, the search ends
_CLOSE = 0.03  # relative; a ray so near the best one names the same limits, and is a deep cut


def search_ray(
    grid: Grid, pd: Array, qd: Array, changes: Changes | None = None, deadline: float = np.inf
) -> Dual | None:
    """Maximize the bound at zero costs among duals whose prices are at most 1 in size.

    The maximum is the least load that sdp+ must shed or add, so it is 0 unless a ray exists.
    """
    posed = without_costs(without_any_far_limit(apply_changes(grid, changes)))
    program = Program(posed, strengthened=True, price=1.0, shedding=_SHEDDING)
    last = None
    for last in follow(program, pd, qd):
        if max(last.primal_error, last.cost / _SHEDDING) < _SERVED:
            return None
        close = last.gap < _CLOSE * last.cost and last.dual_error < _CLOSE * last.cost
        if close and (ray := checked_ray(grid, last.prediction(), pd, qd, changes)):
            return ray
        if time.process_time() > deadline:
            break
    if last is None or last.cost <= last.gap:  # the bound is about their difference
        return None
    return checked_ray(grid, last.prediction(), pd, qd, changes)
