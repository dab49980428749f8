"""The entries of W = V V^H that are variables, and the blocks of them that stay semidefinite."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import sparse

from dcp_jax.completion.factorization import find_fill
from dcp_jax.grid.model import Array
from dcp_jax.grid.topology import Topology

# A clique of k buses puts k^4 entries into the Newton matrix. So many take about a gigabyte.
_MOST_ENTRIES = 1e7


@dataclass(frozen=True, eq=False)
class Cliques:
    """The variables are W's diagonal, then the real and the imaginary part of each pair's entry."""

    buses: int
    groups: list[Array]  # for each size, (cliques, size) buses
    pairs: Array  # rising keys, lower bus x buses + higher bus
    entries: int  # that they put into the Newton matrix
    whole: bool  # false if some were too large, which weakens the relaxation

    @classmethod
    def of(cls, topology: Topology, cliques: list[list[int]], whole: bool = True) -> "Cliques":
        """These sets of buses, and the ends of each branch that none of them holds."""
        n = topology.n_bus
        pairs = {(i, j) for clique in cliques for i in clique for j in clique if i < j}
        ends = zip(topology.f_bus.tolist(), topology.t_bus.tolist(), strict=True)
        uncovered = sorted({(min(pair), max(pair)) for pair in ends} - pairs)
        cliques = [*cliques, *map(list, uncovered)]
        sizes = sorted(set(map(len, cliques)))
        return cls(
            buses=n,
            groups=[np.array([c for c in cliques if len(c) == size]) for size in sizes],
            pairs=np.sort(np.array([i * n + j for i, j in (*pairs, *uncovered)], np.int64)),
            entries=sum(len(clique) ** 4 for clique in cliques),
            whole=whole,
        )

    @property
    def variables(self) -> int:
        return self.buses + 2 * len(self.pairs)

    def entry(self, i: Array, j: Array, width: int) -> sparse.csr_array:
        """The complex map from `width` variables, of which W's come first, to W[i, j]."""
        pair = np.searchsorted(self.pairs, np.minimum(i, j) * self.buses + np.maximum(i, j))
        real, off = np.where(i == j, i, self.buses + 2 * pair), np.flatnonzero(i != j)
        values = np.r_[np.ones(len(i)), 1j * np.sign(j - i)[off]]
        places = np.r_[np.arange(len(i)), off], np.r_[real, real[off] + 1]
        return sparse.csr_array((values, places), (len(i), width))


@lru_cache(maxsize=16)
def find_cliques(topology: Topology) -> Cliques:
    """Those of the completion's factor. Where they are too large, their branches stand for them."""
    columns = find_fill(topology).columns
    inside = {c[0] for c in columns if c and len(c) == len(columns[c[0]]) + 1}
    cliques = [[bus, *c] for bus, c in enumerate(columns) if c and bus not in inside]
    cliques.sort(key=len)
    entries = np.cumsum([len(clique) ** 4 for clique in cliques])
    kept = cliques[: np.searchsorted(entries, _MOST_ENTRIES)]
    return Cliques.of(topology, kept, whole=len(kept) == len(cliques))
