"""The simplest proof: a price of 1 on an island whose load exceeds all that can feed it."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from dcp_jax.duals import Dual, DualPrediction
from dcp_jax.grid.changes import Changes, check_changes
from dcp_jax.grid.islands import joining_branches
from dcp_jax.grid.model import Array, Grid
from dcp_jax.infeasibility.rays import checked_ray


def islands_by_row(grid: Grid, changes: Changes, rows: int) -> Array:
    """(rows, buses) each bus's island in each instance. No two instances share a number."""
    at, live = grid.topology, joining_branches(grid)
    live = np.atleast_2d(live & changes.given.get("branch_status", True))
    row, branch = np.nonzero(live)
    ends = (row * grid.n_bus + bus[branch] for bus in (at.f_bus, at.t_bus))
    links = sparse.coo_array((np.ones(len(row)), tuple(ends)), (len(live) * grid.n_bus,) * 2)
    count, island = connected_components(links, directed=False)
    island = island.reshape(len(live), grid.n_bus)
    return island if len(live) == rows else island + count * np.arange(rows)[:, None]


def shortages(grid: Grid, pd: Array, changes: Changes, island: Array) -> Array:
    """(rows, buses) the load of each bus's island, less the most that can be fed into it."""
    at, dc, given = grid.topology, grid.dcline, changes.given
    pmax = np.where(given.get("gen_status", True), given.get("pmax", grid.gen.pmax), 0.0)
    ends = (1 - dc.loss1) * np.array([dc.pmin, dc.pmax]) - dc.loss0
    short = np.bincount(island.ravel(), pd.ravel())
    for bus, most in ((at.gen_bus, pmax), (at.dc_t_bus, ends.max(axis=0)), (at.dc_f_bus, -dc.pmin)):
        where, most = np.broadcast_arrays(island[:, bus], most)
        short -= np.bincount(where.ravel(), most.ravel(), len(short))
    return short[island]


def shortage_ray(grid: Grid, pd: Array, qd: Array, changes: Changes | None = None) -> Dual | None:
    """The ray of the island that is shortest of supply, if there is one."""
    changes = check_changes(grid, changes)
    island = islands_by_row(grid, changes, 1)
    short = shortages(grid, np.asarray(pd)[None], changes, island)[0]
    if not short.max() > 0:
        return None
    inside = island[0] == island[0, short.argmax()]
    at_buses, on_branches = np.zeros(grid.n_bus), [np.zeros(grid.n_branch)] * 4
    y = DualPrediction(inside.astype(float), at_buses, *on_branches, at_buses)
    return checked_ray(grid, y, pd, qd, changes)
