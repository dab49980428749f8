"""The order of elimination and the fill that it causes: NumPy, once per topology."""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import coo_array, diags_array
from scipy.sparse.linalg import splu

from dcp_jax.errors import DcpError
from dcp_jax.grid.topology import Indices, Topology

MAX_UPDATES = 50_000_000  # entries changed during one factorization


@dataclass(frozen=True, eq=False)
class Fill:
    """The chordal graph in which the factor of a matrix on the grid lies."""

    rank: list[int]  # each bus's place in the order of elimination
    columns: list[list[int]]  # for each bus, its neighbours that are eliminated later, in order
    roots: Indices  # (islands,) the last bus of each island
    updates: int  # Hermitian entries changed by the elimination

    @cached_property
    def is_root(self) -> NDArray[np.bool_]:
        """(buses, 1)"""
        return np.isin(np.arange(len(self.rank)), self.roots)[:, None]


def _fill_reducing_rank(topology: Topology) -> Indices:
    """Each bus's place in SuperLU's multiple minimum degree order."""
    n = topology.n_bus
    links = coo_array((np.ones(len(topology.f_bus)), (topology.f_bus, topology.t_bus)), (n, n))
    links = links + links.T
    dominant = (diags_array(links.sum(axis=0) + 1.0) - links).tocsc()
    options = {"SymmetricMode": True}
    return splu(dominant, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options).perm_c


@lru_cache(maxsize=16)
def find_fill(topology: Topology) -> Fill:
    rank = _fill_reducing_rank(topology).tolist()
    later: list[set[int]] = [set() for _ in rank]
    for f, t in zip(topology.f_bus.tolist(), topology.t_bus.tolist(), strict=True):
        first, second = (f, t) if rank[f] < rank[t] else (t, f)
        later[first].add(second)
    columns: list[list[int]] = [[] for _ in rank]
    updates = 0
    for bus in np.argsort(rank).tolist():
        column = columns[bus] = sorted(later[bus], key=rank.__getitem__)
        updates += len(column) * (len(column) + 1) // 2
        if updates > MAX_UPDATES:
            raise DcpError(
                f"this grid is too meshed: factoring it takes over {MAX_UPDATES:,} updates"
            )
        if column:
            later[column[0]].update(column[1:])
    return Fill(rank, columns, np.flatnonzero([not column for column in columns]), updates)
