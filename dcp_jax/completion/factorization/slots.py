"""The storage and the order of work of the C++ factorization: NumPy, once per topology.

Each entry of the factor's lower triangle has a slot, which holds the real and imaginary part of
that entry of L D. A column's slots are contiguous. Its first, the head, holds the diagonal before
mu is added, and 1 / pivot.
"""

from dataclasses import dataclass
from functools import lru_cache
from itertools import chain

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import coo_array
from scipy.sparse.csgraph import depth_first_order

from dcp_jax.completion.factorization.fill import Fill, find_fill
from dcp_jax.grid.topology import Indices, Topology

_RUN = 512  # columns whose slots fit the cache together


@dataclass(frozen=True, eq=False)
class Slots:
    head_of_bus: Indices  # (buses,)
    slot_of_branch: Indices  # (branches,)
    sign: Indices  # (branches,) -1 where the slot holds the conjugate of the branch's entry
    table: NDArray[np.int32]  # all that the kernels need, as `Slots` in native/factor.h reads it


def _work_order(fill: Fill) -> Indices:
    """The buses, each after its descendants in the elimination tree.

    Whole subtrees follow each other, which keeps the work in cache. Within a run of them, columns
    go by height in the tree, so that the processor can overlap neighbouring square roots.
    """
    n = len(fill.columns)
    parents = [column[0] if column else n for column in fill.columns]
    tree = coo_array((np.ones(n), (parents, np.arange(n))), (n + 1, n + 1))
    order = depth_first_order(tree, n, return_predecessors=False)[:0:-1].astype(np.int64)
    height = [0] * (n + 1)
    for bus in order.tolist():
        height[parents[bus]] = max(height[parents[bus]], height[bus] + 1)
    lengths = np.array([len(column) for column in fill.columns])
    return order[np.lexsort((lengths[order], np.array(height)[order], np.arange(n) // _RUN))]


def _starts(counts: Indices) -> Indices:
    return np.concatenate([[0], np.cumsum(counts)])


@lru_cache(maxsize=16)
def lay_out(topology: Topology) -> Slots:
    fill, n = find_fill(topology), topology.n_bus
    buses = _work_order(fill)
    place = np.argsort(buses)
    # A column's rows lie on one path to the root, so every valid order sorts them alike.
    columns = [[bus, *fill.columns[bus]] for bus in buses.tolist()]
    lengths = np.array([len(column) - 1 for column in columns])
    heads = _starts(lengths + 1)
    row_of_slot = place[list(chain.from_iterable(columns))]
    column_of_slot = np.repeat(np.arange(n), lengths + 1)
    keys = column_of_slot * n + row_of_slot  # rising

    def slot_of(i: Indices, j: Indices) -> Indices:
        return np.searchsorted(keys, np.minimum(i, j) * n + np.maximum(i, j))

    # Each pair j <= i of a column's entries updates the slot where their two rows cross.
    pairs = np.arange(len(keys)) - heads[column_of_slot]
    i = np.repeat(np.arange(len(keys)), pairs)
    j = heads[column_of_slot[i]] + 1 + np.arange(len(i)) - _starts(pairs)[i]
    crossings = slot_of(row_of_slot[i], row_of_slot[j])

    f, t = place[topology.f_bus], place[topology.t_bus]
    slot_of_branch, sign = slot_of(f, t), np.where(f > t, 1, -1)
    sizes = [n, len(f), lengths.max(), len(crossings)]
    table = np.concatenate([sizes, buses, heads, slot_of_branch, sign, crossings])
    return Slots(heads[place], slot_of_branch, sign, table.astype(np.int32))
