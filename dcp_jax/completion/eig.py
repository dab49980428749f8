"""The paper's completion: shift the whole diagonal by the smallest eigenvalue."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import lax

from dcp_jax.completion.factorization import compiled
from dcp_jax.completion.objective import voltage_price
from dcp_jax.completion.portability import calls_kernels
from dcp_jax.errors import DcpError
from dcp_jax.grid.model import Array, Grid
from dcp_jax.grid.topology import Topology
from dcp_jax.operators import Hermitian
from dcp_jax.xla.batching import known_result, run_folded
from dcp_jax.xla.indexing import add_rows

MAX_BUSES = 10_000  # one dense matrix of this order takes 1.6 GB
_ROUNDING = 2.0**-50  # eigenvalues are accurate relative to the largest


def complete_voltages(grid: Grid, matrix: Hermitian, mu: Array) -> tuple[Array, Array]:
    """(mu - min(0, lambda_min(S_hat + diag(mu))), its price), from the dense spectrum."""
    if (n := grid.n_bus) > MAX_BUSES:
        raise DcpError(f"method 'eig' takes at most {MAX_BUSES:,} buses, not {n:,}: use 'cholesky'")
    spectrum = _spectrum(grid.topology, matrix._replace(diagonal=matrix.diagonal + mu))
    return _shifted(grid, mu, spectrum[:, 0], abs(spectrum).max(axis=1))


def complete_voltages_sparsely(grid: Grid, matrix: Hermitian, mu: Array) -> tuple[Array, Array]:
    """The same up to rounding, by bisection on sparse factorizations where the kernels run."""
    if not calls_kernels():
        return complete_voltages(grid, matrix, mu)
    at, matrix = grid.topology, matrix._replace(diagonal=matrix.diagonal + mu)
    size = abs(matrix.real) + abs(matrix.imag)
    # Gershgorin's circles enclose the spectrum.
    reach = add_rows(add_rows(abs(matrix.diagonal), at.f_bus, size), at.t_bus, size)
    radius = lax.stop_gradient(1.001 * reach.max(axis=0) + 1e-100)
    return _shifted(grid, mu, _least_eigenvalue(at, matrix, radius), radius)


def _shifted(grid: Grid, mu: Array, least: Array, largest: Array) -> tuple[Array, Array]:
    mu = mu + jnp.maximum(_ROUNDING * lax.stop_gradient(largest) - least, 0)
    return mu, voltage_price(grid, mu)


def _spectrum(at: Topology, matrix: Hermitian) -> Array:
    """(batch, buses) rising."""
    n = at.n_bus
    half = jnp.zeros((matrix.diagonal.shape[-1], n, n), complex)
    half = half.at[:, at.f_bus, at.t_bus].add((matrix.real + 1j * matrix.imag).T)
    half = half.at[:, jnp.arange(n), jnp.arange(n)].add(matrix.diagonal.T / 2)
    return jnp.linalg.eigvalsh(half + half.conj().mT)


def _densely(at: Topology, matrix: Hermitian) -> tuple[Array, Hermitian]:
    least, pull_back = jax.vjp(lambda matrix: _spectrum(at, matrix)[None, :, 0], matrix)
    return least, pull_back(jnp.ones_like(least))[0]


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _least_eigenvalue(at: Topology, matrix: Hermitian, radius: Array) -> Array:
    return run_folded(partial(compiled.least_eigenvalue, at), matrix, radius[None])[0][0]


@_least_eigenvalue.defjvp
def _(at: Topology, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    matrix, radius = primals
    found = run_folded(partial(compiled.least_eigenvalue, at), matrix, radius[None])
    # The kernel gives first derivatives only, so any higher one goes through the dense spectrum.
    least, gradient = known_result(partial(_densely, at), found, matrix)
    return least[0], sum((g * t).sum(axis=0) for g, t in zip(gradient, tangents[0], strict=True))
