"""Which instances a proxy proves infeasible."""

import numpy as np

from dcp_jax.completion import largest_cost
from dcp_jax.grid import apply_changes
from dcp_jax.grid.model import Array
from dcp_jax.loads import Loads
from dcp_jax.proxy import Proxy


def proved_infeasible(proxy: Proxy, loads: Loads, bound: Array) -> Array:
    """(instances,) where `bound` exceeds the cost of the dearest dispatch."""
    if loads.changes is None:
        return bound > largest_cost(proxy.grid)
    grids = (apply_changes(proxy.grid, loads.changes.take(row)) for row in range(len(loads)))
    return bound > np.array([largest_cost(grid) for grid in grids])


def verdicts(bound: Array, infeasible: Array, cost_too_low: Array = False) -> Array:
    """(instances,) a word for what is proved."""
    return np.select(
        np.broadcast_arrays(infeasible, cost_too_low, ~np.isfinite(bound)),
        ["infeasible", "cost_below_bound", "no_bound"],
        "bounded",
    )
