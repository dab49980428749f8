"""What a proxy proves about each instance, in words."""

import numpy as np

from dcp_jax.grid.model import Array
from dcp_jax.loads import Loads
from dcp_jax.proxy import Proxy

EXPLAINED = 10  # proofs, unless more are asked for: each takes a search of its own


def verdicts(bound: Array, infeasible: Array, cost_too_low: Array = False) -> Array:
    """(instances,) a word for what is proved."""
    words = np.array(["bounded", "infeasible", "cost_below_bound", "no_bound"], object)
    cases = np.broadcast_arrays(infeasible, cost_too_low, ~np.isfinite(bound))
    return words[np.select(cases, [1, 2, 3])]


def reasons(proxy: Proxy, loads: Loads, infeasible: Array, most: int) -> list[str]:
    """A sentence for each of the first `most` instances proved infeasible, and "" for the rest."""
    found = [""] * len(infeasible)
    for row in np.flatnonzero(infeasible)[:most]:
        changes = loads.changes and loads.changes.take(row)
        reason = proxy.why_infeasible(loads.pd[row], loads.qd[row], changes)
        found[row] = reason or "the proof names no limits"
    return found
