"""A convex program in W = V V^H and further variables, and what a solver of it returns."""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
from scipy import sparse

from dcp_jax.grid.model import Array


class Products(Protocol):
    """A solver's variables for W, of which |V|^2 are the first. It keeps their blocks definite."""

    size: int

    def entries(self, i: Array, j: Array) -> sparse.csr_array:
        """The complex map from the variables to W[i, j]."""


class Rows(NamedTuple):
    matrix: sparse.csr_array
    right: Array


def widened(matrix: sparse.csr_array, width: int) -> sparse.csr_array:
    matrix = matrix.tocsr()
    return sparse.csr_array((matrix.data, matrix.indices, matrix.indptr), (matrix.shape[0], width))


def joined(*parts: Rows) -> Rows:
    """One below the other, as wide as the widest."""
    width = max(part.matrix.shape[1] for part in parts)
    matrix = sparse.vstack([widened(part.matrix, width) for part in parts], format="csr")
    return Rows(matrix, np.concatenate([part.right for part in parts]))


@dataclass(frozen=True)
class Program:
    """Minimize linear . x + quadratic . x^2, where x holds the `Products` and then the rest."""

    linear: Array
    quadratic: Array
    equations: Rows  # matrix x = right
    limits: Rows  # matrix x <= right
    discs: Rows  # |matrix x| <= right, for a complex matrix
    parabolas: Array  # (2, rows) variables i and j with x[i]^2 / 2 <= x[j]
    buses: Array  # (2, the rest) the one or two buses whose rows hold each; -1 for all
    start: Array  # (the rest,) typical values

    def with_variables(self, buses: Array, start: Array) -> "Program":
        """With more of the rest, at no cost and in no row."""
        width = len(self.linear) + len(start)

        def wide(rows: Rows) -> Rows:
            return Rows(widened(rows.matrix, width), rows.right)

        linear, quadratic = (np.append(x, 0.0 * start) for x in (self.linear, self.quadratic))
        buses, start = np.c_[self.buses, buses], np.append(self.start, start)
        equations, limits, discs = map(wide, (self.equations, self.limits, self.discs))
        return Program(linear, quadratic, equations, limits, discs, self.parabolas, buses, start)


class ConicPoint(NamedTuple):
    """The Lagrangian adds prices . (right - matrix x) for the equations, on_limits . (matrix x -
    right) for the limits, and -Re(conj(on_discs) . matrix x) - |on_discs| . right for the discs.
    """

    status: str  # "optimal", "inaccurate", "unbounded" or "failed"
    message: str
    bound: float  # an estimate of what the multipliers prove
    violation: float  # the largest, of any row
    x: Array
    prices: Array
    on_limits: Array
    on_discs: Array


OUT_OF_TIME = "time limit reached"  # the message of any solver that the time limit stopped
ACCURACY = 1e-6  # within this a conic solver counts as optimal
