"""Which instances of a batch can be proved infeasible, at little cost where none is."""

from typing import Any, Protocol

import numpy as np

from dcp_jax.completion import largest_cost
from dcp_jax.grid.changes import Changes, apply_changes
from dcp_jax.grid.model import Array, Grid
from dcp_jax.infeasibility.search import find_ray
from dcp_jax.infeasibility.shortage import islands_by_row, shortages


class Guide(Protocol):
    """A `Proxy`."""

    def bound(self, pd: Any, qd: Any, refine: int = 0, changes: Changes | None = None) -> Array: ...


def proved_infeasible(grid: Grid, guide: Guide, pd: Array, qd: Array, changes: Changes) -> Array:
    """(batch,) for checked instances, of which every array has a row each."""
    bound = guide.bound(pd, qd, changes=changes if changes.given else None)
    proved = np.zeros(len(pd), bool)
    for row in np.flatnonzero(bound > largest_cost(grid)):
        proved[row] = bound[row] > largest_cost(apply_changes(grid, changes.take(row)))
    short = shortages(grid, pd, changes, islands_by_row(grid, changes, len(pd))).max(axis=1) > 0
    for row in np.flatnonzero(short & ~proved):
        proved[row] = find_ray(grid, pd[row], qd[row], changes.take(row)) is not None
    return proved
