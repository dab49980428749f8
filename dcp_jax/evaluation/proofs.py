"""What a proxy proves about each instance: in words, and before the independent verifier."""

from collections.abc import Iterator, Sequence
from operator import itemgetter

import jax
import numpy as np

from dcp_jax.duals import Dual
from dcp_jax.gaps import exceeds
from dcp_jax.grid.model import Array
from dcp_jax.io.progress import progress_bar
from dcp_jax.loads import Loads, LoadSet, changes_of
from dcp_jax.proxy import Proxy
from dcp_jax.verify import verify_dual

EXPLAINED = 10  # proofs, unless more are asked for: each takes a search of its own
_CHUNK = 64  # duals in memory at once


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


def each_dual(proxy: Proxy, loads: LoadSet, rows: Sequence[int]) -> Iterator[tuple[int, Dual]]:
    """Yield (row, the proxy's dual for it), computed in batches."""
    for start in range(0, len(rows), _CHUNK):
        chunk = rows[start : start + _CHUNK]
        duals = proxy.dual(*loads.take(chunk), 0, changes_of(loads, chunk))
        for position, row in enumerate(chunk):
            yield row, jax.tree.map(itemgetter(position), duals)


def unverified_bounds(proxy: Proxy, loads: Loads) -> dict[int, str]:
    """The rows whose bound `verify_dual` does not confirm, each with the reason."""
    bounds, reasons = proxy.bound(loads.pd, loads.qd, 0, loads.changes), {}
    with progress_bar("verifying", len(loads), True, unit="bound") as bar:
        for row, dual in each_dual(proxy, loads, range(len(loads))):
            changes = loads.changes and loads.changes.take(row)
            check = verify_dual(proxy.grid, dual, loads.pd[row], loads.qd[row], changes)
            if not check.ok:
                reasons[row] = f"its dual violates {', '.join(check.violations)}"
            elif np.isnan(bounds[row]) or exceeds(bounds[row], check.bound):
                reasons[row] = f"the proxy says {bounds[row]} $/h, its dual proves {check.bound}"
            bar.update()
    return reasons
