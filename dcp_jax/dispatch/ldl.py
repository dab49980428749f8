"""A sparse symmetric system with a fixed pattern: analysed once, then refactored by QDLDL."""

import numpy as np
from scipy import sparse

from dcp_jax.grid.model import Array


class Ldl:
    """The matrix is given as entries (row, column), which may repeat and then add up. Of a
    symmetric pair of entries, either one is given. Threads must not share an instance.

    QDLDL does not pivot, so a small pivot costs accuracy. Unknowns with the same `group` number are
    therefore eliminated in their own order, which lets the caller put safe pivots first.
    """

    def __init__(self, row: Array, column: Array, group: Array) -> None:
        import qdldl

        size, unknowns = len(group), np.arange(len(group))
        member = sparse.csr_array((np.ones(size), (unknowns, group)))
        groups = member.shape[1]
        links = sparse.coo_array((np.ones(len(row)), (group[row], group[column])), (groups, groups))
        blocks = member @ (links + links.T + sparse.eye_array(groups)) @ member.T
        self._matrix = upper = sparse.csc_matrix(sparse.triu(blocks))
        upper.sort_indices()
        stored_column = np.repeat(unknowns, np.diff(upper.indptr))
        upper.data[:] = upper.indices == stored_column
        self._factor = qdldl.Solver(upper, upper=True)

        # A group's unknowns have one pattern, so they can swap places in QDLDL's order.
        rank = np.argsort(self._factor.factors()[2])
        self._slot = np.empty(size, np.intp)
        self._slot[np.lexsort((unknowns, group))] = np.lexsort((rank, group))
        self._unknown = np.argsort(self._slot)
        i, j = self._slot[row], self._slot[column]
        keys = np.maximum(i, j) * size + np.minimum(i, j)
        self._place = np.searchsorted(stored_column * size + upper.indices, keys)

    def factor(self, values: Array) -> None:
        self._matrix.data = np.bincount(self._place, values, len(self._matrix.data))
        self._factor.update(self._matrix, upper=True)

    def solve(self, right: Array) -> Array:
        return self._factor.solve(right[self._unknown])[self._slot]
