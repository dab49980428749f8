"""The storage and the order of work of `serial`: NumPy, once per topology.

Each entry of the factor's lower triangle has a slot of two rows. A column's slots are contiguous,
its head (the diagonal) first, and so are a subtree's columns, which keeps the work in cache.
"""

from dataclasses import dataclass
from functools import lru_cache
from itertools import chain
from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import depth_first_order

from dcp_jax.completion.factorization.pattern import Pattern, find_pattern
from dcp_jax.grid.model import Array
from dcp_jax.grid.topology import Indices, Topology


class Products(NamedTuple):
    """Elimination takes left conj(right) / pivot from slot s, for first[s] <= k < first[s + 1]."""

    first: Array  # (slots + 1,)
    left: Array  # (updates,) slots of one earlier column
    right: Array
    head: Array  # that column's head


class Sources(NamedTuple):
    """Slot s starts from the branches branch[k], for first[s] <= k < first[s + 1]."""

    first: Array  # (slots + 1,)
    branch: Array  # (branches,)


@dataclass(frozen=True, eq=False)
class Slots:
    buses: Array  # (buses,) in the order of elimination
    heads: Array  # (buses + 1,) in that order; the last is the number of slots
    head_of_bus: Array  # (buses,)
    slot_of_branch: Array  # (branches,)
    sign: Array  # (branches,) -1 where the slot holds the conjugate of the branch's entry
    sources: Sources
    products: Products
    crossings: Array  # per column and pair (i, j) of its entries, the slot of row i and column j
    first_crossing: Array  # (buses + 1,) in the order of elimination


def _subtree_order(pattern: Pattern) -> Indices:
    """The buses, each right after its descendants in the elimination tree."""
    n = len(pattern.columns)
    parents = [column[0] if column else n for column in pattern.columns]
    tree = coo_array((np.ones(n), (parents, np.arange(n))), (n + 1, n + 1))
    return depth_first_order(tree, n, return_predecessors=False)[:0:-1].astype(np.int64)


def _starts(counts: Indices) -> Indices:
    return np.concatenate([[0], np.cumsum(counts)])


@lru_cache(maxsize=16)
def lay_out(topology: Topology) -> Slots:
    pattern, n = find_pattern(topology), topology.n_bus
    buses = _subtree_order(pattern)
    place = np.argsort(buses)
    columns = [[bus, *pattern.columns[bus]] for bus in buses.tolist()]
    lengths = np.array([len(column) - 1 for column in columns])
    heads, first_crossing = _starts(lengths + 1), _starts(lengths**2)
    row_of_slot = place[list(chain.from_iterable(columns))]
    keys = np.repeat(np.arange(n), lengths + 1) * n + row_of_slot  # rising

    def slot_of(i: Indices, j: Indices) -> Indices:
        return np.searchsorted(keys, np.minimum(i, j) * n + np.maximum(i, j))

    def grouped(slots: Indices, *tables: Indices) -> list[Array]:
        first, order = _starts(np.bincount(slots, minlength=len(keys))), slots.argsort(stable=True)
        return [x.astype(np.uint32) for x in (first, *(table[order] for table in tables))]

    column = np.repeat(np.arange(n), lengths**2)
    i, j = np.divmod(np.arange(len(column)) - first_crossing[column], lengths[column])
    head, lower = heads[column], i >= j
    left, right = head + 1 + i, head + 1 + j
    crossings = slot_of(row_of_slot[left], row_of_slot[right])
    f, t = place[topology.f_bus], place[topology.t_bus]
    return Slots(
        buses=buses.astype(np.uint32),
        heads=heads.astype(np.uint32),
        head_of_bus=heads[place].astype(np.int32),
        slot_of_branch=slot_of(f, t).astype(np.int32),
        sign=np.where(f > t, 1.0, -1.0),
        sources=Sources(*grouped(slot_of(f, t), np.arange(len(f)))),
        products=Products(*grouped(*(x[lower] for x in (crossings, left, right, head)))),
        crossings=crossings.astype(np.uint32),
        first_crossing=first_crossing.astype(np.uint32),
    )
