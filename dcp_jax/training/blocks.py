"""The head's raw outputs in blocks, each a region of the grid that SOAP rotates on its own."""

from typing import NamedTuple

import numpy as np

from dcp_jax.completion.soc import bus_pairs
from dcp_jax.grid.model import Array, Grid
from dcp_jax.predictor.laplacian import Laplacian
from dcp_jax.predictor.layout import Layout
from dcp_jax.xla.indexing import take_rows


class HeadBlocks(NamedTuple):
    position: Array  # (outputs + 1,) of each raw output among the blocks' columns
    number: int
    size: int

    def unpack(self, stack: Array) -> Array:
        """(number, rows, size) -> (outputs + 1, rows)"""
        return take_rows(stack.mT.reshape(self.number * self.size, -1), self.position)


def arrange(grid: Grid, layout: Layout, laplacian: Laplacian | None, largest: int) -> HeadBlocks:
    """Cut the elimination tree's depth-first order into equal blocks; `largest` 0 gives one."""
    place = np.arange(grid.n_bus) if laplacian is None else np.argsort(laplacian.order)
    voltage = place[: layout.voltages(grid)]
    if layout.completion == "soc":
        pairs = bus_pairs(grid.topology)
        voltage = np.maximum(place[pairs.first], place[pairs.second])
    # Limits and the system price act on the whole grid, like the last buses to be eliminated.
    shared = np.full(layout.size(grid) - 2 * grid.n_bus - len(voltage) + 1, -1)
    order = np.argsort(np.concatenate([place, place, voltage, shared]), kind="stable")
    count = -(-len(order) // largest) if largest else 1
    return HeadBlocks(np.argsort(order), count, -(-len(order) // count))
