"""A grid with everything, and a stand-in for a proxy that needs no training."""

from dataclasses import dataclass, replace
from functools import cached_property

import jax
import numpy as np

from dcp_jax import Changes, DualPrediction, Grid, apply_changes
from dcp_jax.completion import complete_concrete
from dcp_jax.dispatch import Dispatcher
from dcp_jax.grid.model import Capability
from tests.random_grids import random_grid


def full_grid(seed):
    """Islands, a DC line, kinks and infinite limits; and current ratings, capability lines (one
    of them a fixed power factor) and a transformer that shifts by 150 degrees."""
    grid = random_grid(seed, structure=0)
    gen, at = grid.gen, grid.topology
    low, high, slope = (
        np.full(grid.n_gen, -np.inf),
        np.full(grid.n_gen, np.inf),
        np.zeros(grid.n_gen),
    )
    low[1], high[1], slope[1] = 0.0, 0.0, 0.2
    high[4], slope[4] = 0.1, -0.3
    boxes = {k: np.clip(getattr(gen, k), -3, 3) for k in ("pmax", "qmin", "qmax")}
    boxes = {k: np.where(np.isfinite(high), x, getattr(gen, k)) for k, x in boxes.items()}
    gen = replace(gen, capability=Capability(low, slope * np.isfinite(low), high, slope), **boxes)
    shift = np.radians(150) * (at.f_bus == grid.n_bus - 3)  # the second island's only branch
    return replace(
        grid,
        gen=gen,
        imax=np.where(np.arange(grid.n_branch) % 2, np.inf, 0.25 + shift),
        y_ft=grid.y_ft * np.exp(1j * shift),
        y_tf=grid.y_tf * np.exp(-1j * shift),
        angmin=grid.angmin + shift,
        angmax=grid.angmax + shift,
    )


def random_changes(grid, seed):
    """Any branch may be out, a bridge too."""
    rng = np.random.default_rng(seed)
    return Changes(
        branch_status=np.arange(grid.n_branch) != rng.integers(grid.n_branch),
        gen_status=np.arange(grid.n_gen) != rng.choice([1, 4, 5, 6]),
        pmax=grid.gen.pmax * rng.uniform(0.8, 1, grid.n_gen),
        cost_factor=rng.uniform(0.5, 2, grid.n_gen),
    )


@dataclass
class OnePrice:
    """Predicts the same price everywhere."""

    grid: Grid

    @cached_property
    def _dispatcher(self):
        return Dispatcher(self.grid, self)

    def prediction(self, grid, pd, qd):
        buses, branches = np.zeros(grid.n_bus), np.zeros(grid.n_branch)
        return DualPrediction(buses + 1500, buses, *[branches] * 4, buses)

    def dual(self, pd, qd, refine=0, changes=None):
        grids = [apply_changes(self.grid, changes.take(k)) for k in range(len(pd))]
        duals = [
            complete_concrete(grid, self.prediction(grid, *load), *load)
            for grid, *load in zip(grids, pd, qd, strict=True)
        ]
        return jax.tree.map(lambda *x: np.stack(x), *duals)

    def solve(self, changes=None, scale=1.0, **effort):
        """One instance, at a multiple of the nominal load."""
        batch = jax.tree.map(lambda x: np.asarray(x)[None], changes or Changes())
        pd, qd = scale * self.grid.pd[None], scale * self.grid.qd[None]
        return self._dispatcher.solve(pd, qd, batch, **effort).take(0)
