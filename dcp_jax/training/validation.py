"""Judging a model without labels.

An infeasible load's bound can grow without limit, and must not decide which model is kept.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from dcp_jax import native
from dcp_jax.grid.model import Array
from dcp_jax.loads import LoadSet
from dcp_jax.predictor.inference import candidate
from dcp_jax.predictor.model import Model
from dcp_jax.proxy.tiles import tile_size
from dcp_jax.training.learner import Task
from dcp_jax.xla.compiling import quick_jit
from dcp_jax.xla.tiling import map_tiles

_VALUES = 2**21  # most instances x buses, or x entries of a dense matrix
_FEWEST = 64  # instances


class Validator:
    def __init__(self, task: Task, loads: LoadSet) -> None:
        grid = task.grid
        dense = task.recipe.completion == "eig" and not native.available()
        values = grid.n_bus**2 if dense else grid.n_bus
        self._batch = replace(task.source, loads=loads).sample(max(_VALUES // values, _FEWEST))
        self._tile, self._cap = tile_size(grid.n_bus, task.recipe.completion), task.scales.cap
        self._bounds = quick_jit(lambda *inputs: candidate(grid, *inputs)[1].bound)

    def bounds(self, model: Model) -> Array:
        found = map_tiles(partial(self._bounds, model), self._batch, self._tile)
        return np.minimum(found, self._cap)


def score(bounds: Array) -> float:
    """The mean, with the highest quarter counted as the upper quartile."""
    return float(np.minimum(bounds, np.quantile(bounds, 0.75, method="higher")).mean())


def beats(bounds: Array, others: Array) -> bool:
    """Whether a model scores higher than another, or is tighter at least as often as looser."""
    return bool(np.sum(bounds > others) >= np.sum(bounds < others)) or score(bounds) > score(others)
