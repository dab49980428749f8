"""The factorization and its reverse sweep for a CPU, by the C++ kernels of native/factor.h.

The factor never leaves the cache. `Factor.columns` is the matrix itself, which `pull_back` factors
again.
"""

import numpy as np

from dcp_jax import native
from dcp_jax.completion.factorization.pivots import Factor, PivotRule
from dcp_jax.completion.factorization.slots import lay_out
from dcp_jax.grid.model import Array
from dcp_jax.grid.topology import Topology
from dcp_jax.operators import Hermitian
from dcp_jax.xla.meshes import varying_with
from dcp_jax.xla.staging import xp


def _operand(x: Array, rows: int, batch: int) -> Array:
    """A kernel trusts its arguments' shapes and types, so they are checked here."""
    if np.ndim(x) != 2 or len(x) not in (1, rows) or x.shape[1] not in (1, batch):
        raise ValueError(f"an array of shape {np.shape(x)} does not fit ({rows}, {batch})")
    x = xp.asarray(x, float)
    if x.dtype != np.float64:
        raise TypeError("the factorization needs JAX's 64-bit mode")
    return x


def _problem(topology: Topology, matrix: Hermitian, mu: Array, rule: PivotRule) -> list[Array]:
    n, m, batch = topology.n_bus, len(topology.f_bus), mu.shape[-1]
    softness = np.zeros((0, 1))
    if rule.softness is not None:
        softness = _operand(xp.reshape(rule.softness, (1, -1)), 1, batch)
    arrays = zip((*matrix, mu, rule.kappa), (n, m, m, n, n), strict=True)
    return [lay_out(topology).table, *(_operand(x, rows, batch) for x, rows in arrays), softness]


def factorize(topology: Topology, matrix: Hermitian, mu: Array, rule: PivotRule) -> Factor:
    """As `factorization.factorize`."""
    shape = topology.n_bus, mu.shape[-1]
    (repaired,) = native.call("dcp_factorize", [shape], *_problem(topology, matrix, mu, rule))
    return Factor(matrix, varying_with(repaired, mu))


def pull_back(
    topology: Topology, columns: Hermitian, mu: Array, rule: PivotRule, weight: Array
) -> tuple[Hermitian, Array, Array]:
    """As `factorization.pull_back`."""
    buses, branches = (topology.n_bus, mu.shape[-1]), (len(topology.f_bus), mu.shape[-1])
    arguments = *_problem(topology, columns, mu, rule), _operand(weight, *buses)
    *on_matrix, on_kappa = native.call(
        "dcp_pull_back", [buses, branches, branches, buses], *arguments
    )
    # The pivot depends on diagonal + mu alone, and the repaired mu is pivot - diagonal.
    return Hermitian(*on_matrix), on_matrix[0] + weight, on_kappa


def least_eigenvalue(
    topology: Topology, matrix: Hermitian, radius: Array
) -> tuple[Array, Hermitian]:
    """(1, batch) the least eigenvalue, and its gradient in the matrix.

    `radius` (1, batch) exceeds every eigenvalue's size. A factorization has shown the matrix to be
    definite when shifted by 2^-50 radius more than the result; otherwise the result is NaN.
    """
    n, m, batch = topology.n_bus, len(topology.f_bus), radius.shape[-1]
    arrays = zip((*matrix, radius), (n, m, m, 1), strict=True)
    arguments = lay_out(topology).table, *(_operand(x, rows, batch) for x, rows in arrays)
    shapes = [(rows, batch) for rows in (1, n, m, m)]
    least, *gradient = native.call("dcp_least_eigenvalue", shapes, *arguments)
    return least, Hermitian(*gradient)


def solve_hermitian(topology: Topology, matrix: Hermitian, right: Array) -> Array:
    """(buses, batch) complex x such that matrix x = right, with no pivoting and no repair."""
    n, m, batch = topology.n_bus, len(topology.f_bus), matrix.diagonal.shape[-1]
    arrays = zip((*matrix, right.real, right.imag), (n, m, m, n, n), strict=True)
    arguments = lay_out(topology).table, *(_operand(x, rows, batch) for x, rows in arrays)
    real, imag = native.call("dcp_solve_hermitian", [(n, batch)] * 2, *arguments)
    return real + 1j * imag
