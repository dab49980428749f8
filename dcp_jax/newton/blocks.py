"""The entries of W = V V^H that are variables, and the order in which they are eliminated."""

import ctypes
from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import depth_first_order

from dcp_jax import native
from dcp_jax.completion.factorization.fill import Fill, find_fill
from dcp_jax.grid.model import Array
from dcp_jax.grid.topology import Topology
from dcp_jax.native.tables import Handle, struct_of_tables


class Blocks:
    """The variables are W's diagonal, then the real and the imaginary part of each pair's entry.

    A pair's entry lies below the diagonal, with the buses in their order of elimination.
    """

    def __init__(self, topology: Topology, cliques: list[list[int]] | None = None) -> None:
        """The default cliques are those of a chordal extension. Others must cover every branch."""
        n = self._n = topology.n_bus
        if cliques:
            i, j = np.concatenate([_below(x).reshape(2, -1) for x in _by_size(cliques)], axis=1)
            topology = replace(topology, f_bus=i[i != j], t_bus=j[i != j])
        fill = find_fill(topology)
        columns, top = fill.columns, list(range(n))
        # A bus whose clique holds its parent's is eliminated together with it, as one node.
        heirs = {c[0]: bus for bus, c in enumerate(columns) if c and len(c) > len(columns[c[0]])}
        for bus in np.argsort(fill.rank)[::-1].tolist():
            if bus in heirs:
                top[heirs[bus]] = top[bus]
        rank = _by_subtrees(fill)
        self._rank, self._nodes = np.argsort(np.lexsort((rank, rank[top]))), np.sort(rank[top])
        if cliques is None:
            cliques = [[bus, *c] for bus, c in enumerate(columns) if c and bus not in heirs]
        groups = [np.take_along_axis(x, self._rank[x].argsort(1), 1) for x in _by_size(cliques)]
        below, none = [_below(group) for group in groups], np.zeros(0, int)
        self._keys = np.unique(np.concatenate([none, *((j * n + i)[i != j] for i, j in below)]))
        self._column, self._row = np.divmod(self._keys, n)
        self.size = n + 2 * len(self._keys)
        self.orders = np.sort(np.array([len(clique) for clique in cliques], np.int32))
        self.variables = np.concatenate([none, *(self._listed(*x) for x in below)])

    def _real_part(self, i: Array, j: Array) -> Array:
        keys = np.where(self._rank[i] > self._rank[j], j * self._n + i, i * self._n + j)
        return np.where(i == j, i, self._n + 2 * np.searchsorted(self._keys, keys))

    def _listed(self, i: Array, j: Array) -> Array:
        """As native/conic/cones.h lists the variables of blocks."""
        both = self._real_part(i, j)[..., None] + np.arange(2)
        return both[np.stack([i >= 0, i != j], axis=-1)]

    def entries(self, i: Array, j: Array) -> sparse.csr_array:
        values = np.c_[np.ones(len(i)), 1j * np.sign(self._rank[i] - self._rank[j])]
        columns = self._real_part(i, j)[:, None] + np.outer(i != j, [0, 1])
        starts = 2 * np.arange(len(i) + 1)
        return sparse.csr_array((values.ravel(), columns.ravel(), starts), (len(i), self.size))

    def at(self, voltage: Array, extra: Array) -> Array:
        """The variables of V V^H + diag(extra)."""
        below = voltage[self._row] * voltage[self._column].conj()
        return np.concatenate([abs(voltage) ** 2 + extra, below.view(float)])

    def order(self, buses: Array, equations: sparse.coo_array) -> tuple[Array, Array]:
        """The place of each variable and then of each equation, and where the nodes start.

        A further variable goes with the earlier of its (2, variables) `buses`. An equation follows
        its last variable, so that its pivot is not 0.
        """
        rank, last = self._rank, np.zeros(equations.shape[0], int)
        owner = np.r_[
            rank, rank[self._column].repeat(2), np.append(rank, self._n - 1)[buses].min(axis=0)
        ]
        np.maximum.at(last, equations.row, owner[equations.col])
        within = np.r_[rank, rank[self._row].repeat(2), 0 * buses[0] - 1, 0 * last + self._n]
        order = np.lexsort((within, owner := np.append(owner, last)))
        starts = np.flatnonzero(np.diff(self._nodes[owner[order]], prepend=-1, append=-1))
        return np.argsort(order), starts

    def operations(self) -> float:
        """About as many as a step takes: those that factor the blocks' part of its matrix."""
        place, starts = self.order(np.zeros((2, 0), int), sparse.coo_array((0, self.size)))
        none, variables = np.zeros(0), place[self.variables].astype(np.int32)
        rows = none, none, np.zeros(1, np.int32), none, none
        tables = struct_of_tables(starts.astype(np.int32), *rows, self.orders, variables)
        count = native.solvers().dcp_conic_operations
        count.restype = ctypes.c_double
        return count(Handle(native.solvers(), "dcp_conic", tables))


def _by_subtrees(fill: Fill) -> Array:
    """(buses,) ranks with the same fill that keep each subtree together, and so in the cache."""
    n = len(fill.rank)
    parents = [column[0] if column else n for column in fill.columns]
    tree = sparse.csr_matrix((np.ones(n), (parents, np.arange(n))), (n + 1, n + 1))
    return np.argsort(depth_first_order(tree, n, return_predecessors=False)[:0:-1])


def _by_size(cliques: list[list[int]]) -> list[Array]:
    sizes = sorted(set(map(len, cliques)))
    return [np.array([c for c in cliques if len(c) == size]) for size in sizes]


def _below(group: Array) -> Array:
    """(2, cliques, entries) the row's and the column's bus of the lower triangles, by columns."""
    j, i = np.triu_indices(group.shape[1])
    return np.array([group[:, i], group[:, j]])
