"""Multipliers on the currents of stiff branches that have next to no resistance.

A branch's current enters S at the price of its losses, lam_p r + lam_q x, times its admittance
squared. On a tie with an admittance of 10,000 and no resistance, a reactive price that is barely
negative then costs several per cent of the bound to repair. A multiplier on the implied current
acts as a resistance, and on just such a branch it is charged next to nothing. It is far smaller
than one whose limit binds, so it has its own start and its own pace.
"""

from dataclasses import replace

import numpy as np

from dcp_jax.grid.model import Array, Grid
from dcp_jax.limits.currents import ImpliedCurrents
from dcp_jax.predictor.layout import Layout

_FAMILY = ImpliedCurrents.name


def cover_charges(grid: Grid, ratio: float, price: float) -> Array:
    """(branches,) the multiplier, in $/h, that acts as a resistance of `ratio` times |z|."""
    return ratio * price * grid.smax**2 / abs(grid.y_ft).clip(1e-30)


def cheap_covers(grid: Grid, ratio: float, budget: float) -> Array:
    """The branches with less resistance than `ratio`, cheapest first, for `budget` per unit."""
    every = Layout.full(grid, "cholesky", strengthened=True).listed.get(_FAMILY, ())
    limited = np.isin(np.arange(grid.n_branch), every)
    resistance = -(grid.y_ft + grid.y_tf).real / 2
    bare = np.flatnonzero(limited & (resistance < ratio * abs(grid.y_ft)))
    charges = cover_charges(grid, ratio, 1.0)[bare]
    order = np.argsort(charges, kind="stable")
    return np.sort(bare[order[np.cumsum(charges[order]) < budget]])


def covered(grid: Grid, layout: Layout) -> Array:
    """The branches that have a cover."""
    return layout.covers % max(grid.n_branch, 1)


def with_covers(grid: Grid, layout: Layout, branches: Array) -> Layout:
    """Each that has no cover gets one, at an end whose current is not listed, if it has one."""
    branches = np.setdiff1d(branches, covered(grid, layout))
    if not len(branches):
        return layout
    own, every = layout.listed[_FAMILY], layout.widest(grid).listed[_FAMILY]
    ends = np.where(np.isin(branches, own), branches + grid.n_branch, branches)
    covers = np.setdiff1d(np.intersect1d(ends, every), own)
    listed = {**layout.listed, _FAMILY: np.union1d(own, covers)}
    return replace(layout, listed=listed, covers=np.union1d(layout.covers, covers))


def without_covers(layout: Layout) -> Layout:
    own = np.setdiff1d(layout.listed[_FAMILY], layout.covers)
    return replace(layout, listed={**layout.listed, _FAMILY: own}, covers=layout.covers[:0])


def cover_rows(grid: Grid, layout: Layout) -> tuple[Array, Array]:
    """(covers,) their positions among the outputs, and their branches."""
    for family, at, (rows, *_) in layout.split(grid, np.arange(layout.size(grid))).limits:
        if family.name == _FAMILY:
            covered = np.isin(layout.listed[_FAMILY], layout.covers)
            return rows[covered], at.branch[covered]
    return np.zeros(0, int), np.zeros(0, int)
