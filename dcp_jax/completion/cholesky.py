"""The sparse completion: factor S_hat + diag(mu), and pay for every pivot that must be raised.

The price's first derivative is one reverse sweep. Any other comes from differentiating `sweeps`.
"""

from functools import partial

import jax

from dcp_jax.completion.factorization import Factor, PivotRule, factorize, pull_back, sweeps
from dcp_jax.completion.objective import voltage_price
from dcp_jax.completion.search import best_factor
from dcp_jax.grid.model import Array, Grid
from dcp_jax.grid.topology import Topology
from dcp_jax.operators import Hermitian
from dcp_jax.xla.batching import known_result, run_folded
from dcp_jax.xla.staging import on_host


def complete_voltages(
    grid: Grid, matrix: Hermitian, mu: Array, scale: Array
) -> tuple[Array, Array]:
    """(mu, its price) from the best of several factorizations; `scale` is the load's value."""
    search = partial(best_factor, grid.topology)
    arguments = matrix, mu, grid.vmin**2, grid.vmax**2, scale
    if on_host(arguments):  # nothing asks for a derivative
        repaired = search(*arguments)[0].mu
        return repaired, voltage_price(grid, repaired)
    factor, choice = run_folded(search, *arguments)
    mu, rule = mu + choice.shift, PivotRule(choice.kappa[None])
    repaired = known_result(partial(_repaired, grid.topology), factor.mu, matrix, mu, rule)
    return repaired, _price(grid, matrix, mu, factor, rule)


def complete_voltages_once(
    grid: Grid, matrix: Hermitian, mu: Array, rule: PivotRule
) -> tuple[Array, Array]:
    """(mu, its price) from one factorization. Only the price has a derivative, in kappa too."""
    factor = run_folded(partial(factorize, grid.topology), matrix, mu, rule)
    return factor.mu, _price(grid, matrix, mu, factor, rule)


def _repaired(topology: Topology, matrix: Hermitian, mu: Array, rule: PivotRule) -> Array:
    return sweeps.factorize(topology, matrix, mu, rule).mu


def _gradient(
    topology: Topology, matrix: Hermitian, mu: Array, rule: PivotRule, weight: Array
) -> tuple:
    columns = sweeps.factorize(topology, matrix, mu, rule).columns
    return sweeps.pull_back(topology, columns, mu, rule, weight)


def _price(grid: Grid, matrix: Hermitian, mu: Array, factor: Factor, rule: PivotRule) -> Array:
    weight = jax.grad(lambda mu: voltage_price(grid, mu, rule.softness).sum())(factor.mu)
    slope = _linear_term(grid.topology, factor.columns, matrix, mu, rule, weight)
    return voltage_price(grid, factor.mu, rule.softness) + slope


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _linear_term(
    topology: Topology, columns: Array, matrix: Hermitian, mu: Array, rule: PivotRule, weight: Array
) -> Array:
    """Zero, with the derivative that sum(weight * repaired mu) has at a fixed weight."""
    # Under vmap, JAX needs the value to be batched wherever its derivative is.
    return 0 * weight[0]


@_linear_term.defjvp
def _(topology: Topology, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    # The result is a scalar per instance, so one reverse sweep serves forward and reverse mode.
    columns, matrix, mu, rule, weight = primals
    gradient = run_folded(partial(pull_back, topology), columns, mu, rule, weight)
    gradient = known_result(partial(_gradient, topology), gradient, matrix, mu, rule, weight)
    moved = (*tangents[1:3], tangents[3].kappa / rule.kappa)
    products = jax.tree.map(lambda g, t: (g * t).sum(axis=0), gradient, moved)
    return _linear_term(topology, *primals), sum(jax.tree.leaves(products))
