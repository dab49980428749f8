"""Buses that outages cut off, de-energized by changes that keep the grid's shapes."""

from dataclasses import replace

import numpy as np

from dcp_jax.grid import Array, Grid
from dcp_jax.grid.islands import islands_under, joining_branches
from dcp_jax.loads.batch import Batch


def cut_off(grid: Grid, batch: Batch) -> Array:
    """(instances, buses) those outside the largest piece of each of the grid's own islands.

    It has the most buses, or else the most load. A DC line cannot be switched, so it joins pieces.
    """
    at, live = grid.topology, joining_branches(grid)
    ends = {"f_bus": np.r_[at.f_bus, at.dc_f_bus], "t_bus": np.r_[at.t_bus, at.dc_t_bus]}
    links = np.vstack([live, live & batch.changes.branch_status])
    links = np.pad(links, ((0, 0), (0, grid.n_dcline)), constant_values=True)
    labels = islands_under(replace(grid, topology=replace(at, **ends)), links)
    island, pieces = labels[0], labels[1:]
    dead = np.zeros(pieces.shape, bool)
    for row in np.flatnonzero(pieces.max(axis=1) > island.max()):
        piece = pieces[row]
        size, load = np.bincount(piece)[piece], np.bincount(piece, batch.pd[row])[piece]
        order = np.lexsort((-load, -size))
        largest = piece[order[np.unique(island[order], return_index=True)[1]]]
        dead[row] = piece != largest[island]
    return dead


def tripped(grid: Grid, batch: Batch, dead: Array) -> Batch:
    """With the `dead` buses alone, idle and free, so that the problem is exactly that of the rest.

    A shunt cannot be switched. It gets the load that cancels it at 1 per unit, without rounding.
    """
    at, changes = grid.topology, batch.changes
    new = {
        "branch_status": changes.branch_status & ~dead[:, at.f_bus],
        "gen_status": changes.gen_status & ~dead[:, at.gen_bus],
    }
    low, high = (changes.given.get(name, getattr(grid, name)) for name in ("vmin", "vmax"))
    if (barred := dead & (grid.y_shunt != 0) & ~((low < 1) & (high > 1))).any():
        new |= {"vmin": np.where(barred, 0.9, low), "vmax": np.where(barred, 1.1, high)}
    pd = np.where(dead, -grid.y_shunt.real, batch.pd)
    return Batch(pd, np.where(dead, grid.y_shunt.imag, batch.qd), replace(changes, **new))
