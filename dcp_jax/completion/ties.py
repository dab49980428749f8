"""DC lines whose limits are far beyond reach tie the prices at their two ends together."""

from dataclasses import replace

import numpy as np

from dcp_jax.completion.projection import price_limits
from dcp_jax.duals import DualPrediction
from dcp_jax.grid.model import Array, Grid
from dcp_jax.grid.reach import far_dc_limits
from dcp_jax.xla.indexing import lower_rows
from dcp_jax.xla.staging import never, xp

_ROUNDS = 4  # the longest chain of such lines that is sure to settle
_CLEARANCE = 2.0**-47  # relative: wider than any doubt about the sign of a line's profit


def tied_limits(grid: Grid) -> tuple[Array, Array]:
    """Where `tie_prices` keeps a DC line from wanting its pmin, and its pmax."""
    dc = grid.dcline
    low, high = far_dc_limits(grid)
    if never(low) and never(high):
        return low, high
    straight = (dc.cost.c2 == 0) & (dc.loss1 < 1)
    return low & straight, high & straight


def tie_prices(grid: Grid, y: DualPrediction) -> DualPrediction:
    """Move projected prices so that no such line runs to its far limit. S must be repaired after.

    That needs first slope <= (1 - loss1) lam_p[to] - lam_p[from] <= last slope. Prices are lowered
    until it holds, and raised where a generator forbids that. The lines keep their limits, so
    the bound is valid even if this fails.
    """
    if not grid.n_dcline:
        return y
    low, high = tied_limits(grid)
    if never(low) and never(high):
        return y
    dc, f, t = grid.dcline, grid.topology.dc_f_bus, grid.topology.dc_t_bus
    first, last = dc.cost.c1, dc.cost.c1 + dc.cost.kink.sum(axis=1)
    kept = xp.where(dc.loss1 < 1, 1 - dc.loss1, 1.0)

    def window(lam: Array) -> tuple[Array, Array]:
        """The least and the greatest price difference to aim for, a little inside the slopes."""
        gap = _CLEARANCE * (abs(lam[f]) + abs(lam[t]) + abs(first) + abs(last))
        gap = xp.where(low & high, xp.minimum(gap, (last - first) / 2), gap)
        return first + gap, last - gap

    def moved(lam: Array, bus: Array, where: Array, target: Array, sign: float) -> Array:
        """With lam[bus] lowered to the target, or for sign -1 raised to it."""
        return sign * lower_rows(sign * lam, bus, xp.where(where, sign * target, np.inf))

    lam, (lowest, highest) = y.lam_p, price_limits(grid)
    for sign in (1.0, -1.0):
        at_to, at_from = (high, low) if sign > 0 else (low, high)
        for _ in range(min(grid.n_dcline, _ROUNDS)):
            # Lowering the from end's price widens the difference, and raising it narrows it.
            least, greatest = window(lam)
            for_from, for_to = (least, greatest) if sign > 0 else (greatest, least)
            lam = moved(lam, t, at_to, (lam[f] + for_to) / kept, sign)
            lam = moved(lam, f, at_from, kept * lam[t] - for_from, sign)
        lam = xp.where(lam < lowest, lowest, xp.where(lam > highest, highest, lam))
    return replace(y, lam_p=lam)
