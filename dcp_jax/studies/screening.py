"""Every single outage of an instance, ranked by what a proxy proves about it."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from dcp_jax.errors import DcpError
from dcp_jax.gaps import excess
from dcp_jax.grid import Array, Changes, Grid, check_changes
from dcp_jax.grid.changes import unchanged
from dcp_jax.loads import Loads, check_loads, single_outages
from dcp_jax.loads.sets import numbered
from dcp_jax.proxy import Proxy

INTACT = -1  # in place of a part: no further outage
_CHUNK = 2048  # outages at once; their statuses grow with the square of the grid's size


@dataclass(frozen=True)
class Screening:
    """Worst first: the outages that are proved infeasible, then the rest by falling bound.

    A bound is on the cost after re-dispatch. None of them says that the load can still be served.
    """

    part: Array  # (outages,) the position of what is out, counting branches and then generators
    bound: Array  # (outages,) $/h
    infeasible: Array
    in_training_range: Array
    intact_bound: float  # with no further outage
    intact_infeasible: bool

    @property
    def rise_percent(self) -> Array:
        """(outages,) of the bound over the intact one. A guide: two lower bounds prove no rise."""
        with np.errstate(invalid="ignore"):
            rise = 100 * excess(self.bound, self.intact_bound)
        return np.where(
            np.isfinite(rise) & ~self.infeasible & (not self.intact_infeasible), rise, np.nan
        )


class Tally:
    """What the screenings of many loads add up to. Arrays have an entry for each part."""

    def __init__(self, grid: Grid) -> None:
        self.screened, self.infeasible = np.zeros((2, grid.n_branch + grid.n_gen), int)
        self.largest_rise = np.full(len(self.screened), np.nan)  # %
        self.loads = self.intact_infeasible = 0
        self.unusual = 0  # outages outside the training range, less the infeasible ones

    def add(self, found: Screening) -> None:
        self.screened[found.part] += 1
        self.infeasible[found.part] += found.infeasible
        self.largest_rise[found.part] = np.fmax(self.largest_rise[found.part], found.rise_percent)
        self.loads += 1
        self.intact_infeasible += found.intact_infeasible
        self.unusual += int(np.sum(~found.in_training_range & ~found.infeasible))


def screen(
    proxy: Proxy,
    pd: ArrayLike,
    qd: ArrayLike,
    changes: Changes | None = None,
    refine: int = 0,
    exhaustive: bool = False,
    advance: Callable[[int], object] = lambda count: None,
) -> Screening:
    """Take out each branch and generator that is in service under `changes`, one at a time.

    `pd`, `qd` and `changes` are one instance's, and `refine` and `exhaustive` are the proxy's.
    `advance` is told how many more outages are done.
    """
    grid = proxy.grid
    (pd, qd), changes = check_loads(grid, pd, qd), check_changes(grid, changes)
    if pd.ndim != 1:
        raise DcpError(f"screening takes one load, shape ({grid.n_bus},), not {pd.shape}")
    parts, results = np.r_[INTACT, np.flatnonzero(in_service(grid, changes))], []
    for chunk in np.array_split(parts, -(-len(parts) // _CHUNK)):
        outages = with_outages(grid, pd, qd, changes, chunk).changes
        found = proxy.bound_and_infeasible(pd, qd, refine, outages, exhaustive)
        results.append((*found, proxy.in_training_range(pd, qd, outages)))
        advance(int(np.sum(chunk != INTACT)))
    bound, infeasible, usual = map(np.concatenate, zip(*results, strict=True))
    order = 1 + np.lexsort((-bound[1:], ~infeasible[1:]))
    intact = float(bound[0]), bool(infeasible[0])
    return Screening(parts[order], bound[order], infeasible[order], usual[order], *intact)


def in_service(grid: Grid, changes: Changes) -> Array:
    """(branches + generators,) under one instance's checked changes."""
    given = unchanged(grid) | changes.given
    return np.concatenate([given["branch_status"], given["gen_status"]])


def with_outages(grid: Grid, pd: Array, qd: Array, changes: Changes, parts: Array) -> Loads:
    """One instance, repeated with each of these parts out as well."""
    statuses = single_outages(grid, np.maximum(parts, 0)).given
    intact = (parts == INTACT)[:, None]
    both = {name: (x | intact) & changes.given.get(name, True) for name, x in statuses.items()}
    pd, qd = (np.broadcast_to(x, (len(parts), grid.n_bus)) for x in (pd, qd))
    return Loads(pd, qd, numbered(len(parts)), changes=replace(changes, **both))
