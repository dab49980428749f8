"""Random grids of one structure, so that the solvers' tests share compiled code."""

from dataclasses import replace

import jax
import numpy as np

from tests.random_grids import random_grid


def tight_grid(seed):
    """Thermal and angle limits bind, and the DC line is worth using."""
    grid = random_grid(seed, structure=0)
    dc = replace(grid.dcline, cost=jax.tree.map(lambda x: x / 100, grid.dcline.cost))
    narrow = {"angmin": grid.angmin / 12, "angmax": grid.angmax / 12, "smax": grid.smax / 4}
    return replace(grid, dcline=dc, **narrow)


def rated_grid(seed):
    """Most branches have a limit on current, in place of or beside the one on power."""
    grid = random_grid(seed, structure=0)
    rng = np.random.default_rng([seed, 3])
    imax = np.where(rng.random(grid.n_branch) < 0.2, np.inf, rng.uniform(0.25, 0.5, grid.n_branch))
    return replace(grid, imax=imax)
