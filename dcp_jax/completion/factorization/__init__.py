"""The factorization and its reverse sweep, by the method that is faster on this machine.

`compiled` calls C++ on the storage of `slots`. `sweeps` is pure JAX, on the storage of `symbolic`.
Both take their order from `fill`. Neither has a derivative here; `cholesky` supplies those.
"""

from types import ModuleType

from dcp_jax import native
from dcp_jax.completion.factorization import compiled, sweeps
from dcp_jax.completion.factorization.fill import find_fill
from dcp_jax.completion.factorization.pivots import Factor, PivotRule
from dcp_jax.completion.portability import calls_kernels
from dcp_jax.grid.model import Array
from dcp_jax.grid.topology import Topology
from dcp_jax.operators import Hermitian
from dcp_jax.xla.staging import on_host

__all__ = ["Factor", "PivotRule", "factorize", "find_fill", "pull_back"]


def _method(*arrays: object) -> ModuleType:
    return compiled if (native.built() if on_host(arrays) else calls_kernels()) else sweeps


def factorize(topology: Topology, matrix: Hermitian, mu: Array, rule: PivotRule) -> Factor:
    """Factor matrix + diag(mu), raising small pivots and setting each island's last one to 0."""
    return _method(matrix, mu).factorize(topology, matrix, mu, rule)


def pull_back(
    topology: Topology, columns: Array, mu: Array, rule: PivotRule, weight: Array
) -> tuple[Hermitian, Array, Array]:
    """The gradient of sum(weight * factor.mu) in the matrix, the predicted mu and log(kappa)."""
    return _method(columns, mu, weight).pull_back(topology, columns, mu, rule, weight)
