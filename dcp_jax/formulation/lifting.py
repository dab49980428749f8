"""The matrix W = V V^H in well-scaled variables, and its blocks as cones.

Across a stiff branch V_i and V_j nearly agree, so W's own entries are all about 1 and flows are
small differences of them. Solved in those, a relaxation stalls two or three digits early.
"""

from functools import cache, cached_property
from itertools import combinations

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from dcp_jax.formulation.network import scale_rows
from dcp_jax.formulation.units import select
from dcp_jax.grid.islands import joining_branches, no_load_angles
from dcp_jax.grid.model import Array, Grid
from dcp_jax.grid.topology import Topology


class Lifting:
    """Variables are W_ii per bus, then s^2 |V_i - V_j|^2 and s Im(W_ij) per pair in a clique.

    Here s is the pair's `stiffness`. Each V is measured from its bus's no-load angle, so that
    the two sides of a transformer that shifts by 150 degrees nearly agree too.
    """

    def __init__(self, grid: Grid, cliques: list[list[int]]) -> None:
        n = self._n = grid.n_bus
        keys = [i * n + j for clique in cliques for i, j in combinations(clique, 2)]
        self._keys = np.unique(np.array(keys, dtype=np.int64))
        self._stiffness = stiffness(grid, *np.divmod(self._keys, n))
        self._turn = np.exp(1j * no_load_angles(grid))
        self.cliques = cliques
        self.size = n + 2 * len(self._keys)

    def _pair(self, i: Array, j: Array) -> Array:
        return np.searchsorted(self._keys, np.minimum(i, j) * self._n + np.maximum(i, j))

    def entries(self, i: Array, j: Array) -> sparse.csr_array:
        """The complex map from the variables to W[i, j], in true angles."""
        return scale_rows(self._turn[i] * self._turn[j].conj(), self._unturned(i, j))

    def _unturned(self, i: Array, j: Array) -> sparse.csr_array:
        off = np.flatnonzero(i != j)
        pair = self._pair(i[off], j[off])
        s, column = self._stiffness[pair], self._n + 2 * pair
        mean = select(i, self.size, 0.5) + select(j, self.size, 0.5)
        real = select(column, self.size, -0.5 / s**2)
        imaginary = select(column + 1, self.size, 1j * np.sign(j - i)[off] / s)
        return mean + select(off, len(i)).T @ (real + imaginary)

    @cached_property
    def cones(self) -> sparse.csr_array:
        """The map from the variables to each clique's cone in turn."""
        if not self.cliques:
            return sparse.csr_array((0, self.size))
        i = np.concatenate([np.repeat(clique, len(clique)) for clique in self.cliques])
        j = np.concatenate([np.tile(clique, len(clique)) for clique in self.cliques])
        bases, scales = zip(*(self._basis(np.array(c)) for c in self.cliques), strict=True)
        # Differences first and scales after, so that the terms that cancel leave exact zeros.
        differences = _diagonal([np.kron(basis, basis) for basis in bases]) @ self._unturned(i, j)
        weights = np.concatenate([np.outer(scale, scale).ravel() for scale in scales])
        embeddings = _diagonal([_embedding(len(clique)) for clique in self.cliques])
        return (embeddings @ sparse.diags_array(weights) @ differences).real

    def _basis(self, clique: Array) -> tuple[Array, Array]:
        """One voltage, then the drops along the clique's stiffest spanning tree; and their scales.

        The square root shares the stiffness evenly between the block and its multiplier.
        """
        k = len(clique)
        i, j = np.triu_indices(k, 1)
        among = np.zeros((k, k))
        among[i, j] = among[j, i] = self._stiffness[self._pair(clique[i], clique[j])]
        basis, scale, joined = np.zeros((k, k)), np.ones(k), np.arange(k) == 0
        basis[0, 0] = 1.0
        for row in range(1, k):
            old, new = divmod(int(np.argmax(among * np.outer(joined, ~joined))), k)
            basis[row, [old, new]] = -1.0, 1.0
            scale[row] = np.sqrt(among[old, new])
            joined[new] = True
        return basis, scale


def joined_pairs(grid: Grid, links: Topology | None = None) -> Array:
    """(pairs, 2) the buses that a branch in service joins, or a further link; the lower first."""
    links = links or grid.topology
    live = np.append(joining_branches(grid), np.ones(len(links.f_bus) - grid.n_branch, bool))
    ends = np.c_[links.f_bus, links.t_bus][live]
    return np.unique(np.sort(ends), axis=0)


def _diagonal(blocks: list[Array]) -> sparse.csr_array:
    return sparse.block_diag([sparse.coo_array(block) for block in blocks], format="csr")


def stiffness(grid: Grid, i: Array, j: Array) -> Array:
    """The admittance of a short path between buses i and j, and at least 1."""
    ends = (grid.topology.f_bus, grid.topology.t_bus)
    graph = sparse.csr_array((np.abs(grid.y_ft), ends), (grid.n_bus,) * 2)
    graph = graph + graph.T
    graph.eliminate_zeros()
    direct = graph[i, j] if len(i) else np.zeros(0)
    if direct.all():  # no pair is fill, so the search below, quadratic in the buses, can be spared
        return np.maximum(direct, 1.0)
    graph.data = 1 / graph.data
    distance = np.empty(len(i))
    for start in range(0, len(i), 256):  # a few sources at a time: each gives a dense row
        part = slice(start, start + 256)
        sources, row = np.unique(i[part], return_inverse=True)
        distance[part] = dijkstra(graph, indices=sources, limit=1.0)[row, j[part]]
    return np.maximum(1 / distance, 1.0)


def block_order(k: int) -> int:
    """The order of the real matrix that stands for a Hermitian block H of order k.

    [[Re H, -Im H], [Im H, Re H]] has each of H's eigenvalues twice, so by interlacing its least
    eigenvalue survives the loss of one row and column.
    """
    return 2 * k - 1


@cache
def _embedding(k: int) -> sparse.csr_array:
    """E such that H is semidefinite iff Re(E vec(H)) is in Clarabel's cone: second-order for 2."""
    if k == 2:
        rows = [[0.5, 0, 0, 0.5], [0.5, 0, 0, -0.5], [0, 1, 0, 0], [0, -1j, 0, 0]]
        return sparse.csr_array(np.array(rows))
    row, column = np.array(np.tril_indices(block_order(k))) + 1
    weight = np.where(row == column, 1, np.sqrt(2)) * np.where(row // k == column // k, 1, -1j)
    return select(row % k * k + column % k, k * k, weight)
