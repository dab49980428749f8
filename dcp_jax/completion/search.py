"""The best of several repaired factorizations, for predictions of any quality.

One pass serves a prediction near the cone. Otherwise no single pivot floor is right: a high one
binds at some optima, and a low one lets repairs snowball. So the other floors are tried, and then
uniform shifts of mu, bisected down to within 9% of the shift that `eig` would use.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from dcp_jax.completion.factorization import Factor, PivotRule, factorize, find_fill
from dcp_jax.grid.model import Array
from dcp_jax.grid.topology import Topology
from dcp_jax.operators import Hermitian
from dcp_jax.xla.indexing import add_rows, sum_rows

# The third floor is for a matrix that is semidefinite already, whose columns can dwarf their pivots
# beside a stiff branch. Shifts are tried with the last.
_FLOORS = (0.2, 0.7, 1e-9, 0.003)
_BISECTIONS = 8
_OCTAVES = 32.0  # shifts run from the diagonally dominant one down to 2^-32 of it
_TRIALS = len(_FLOORS) + _BISECTIONS
# Repairs that cost less than these fractions of the load's value end the search.
_PIVOT_TOLERANCE, _ROOT_TOLERANCE = 1e-7, 1e-3


class Choice(NamedTuple):
    """Piecewise constant in the prediction, so it needs no derivative."""

    kappa: Array  # (batch,)
    shift: Array  # (batch,) added to every predicted mu


class _State(NamedTuple):
    trial: Array
    factor: Factor  # of the latest trial
    current: Array  # (batch,) whether `factor` belongs to `best`
    settled: Array  # (batch,)
    best: Choice
    price: Array  # (batch,) of `best`
    exponent: Array  # (batch,) log2 of the least shift known to suffice, once bisection has begun


def _dominant_exponent(topology: Topology, matrix: Hermitian, mu: Array) -> Array:
    """(batch,) an integer e such that a shift of 2^e makes the matrix diagonally dominant."""
    size = abs(matrix.real) + abs(matrix.imag)
    deficit = add_rows(add_rows(-matrix.diagonal - mu, topology.f_bus, size), topology.t_bus, size)
    return jnp.ceil(jnp.log2(jnp.maximum(deficit.max(axis=0), 1e-30)))


def best_factor(
    topology: Topology, matrix: Hermitian, mu: Array, low: Array, high: Array, scale: Array
) -> tuple[Factor, Choice]:
    """Minimize sum(max(low mu, high mu)) over the trials; `scale` is the load's value in $/h."""
    fill = find_fill(topology)

    def factor_of(choice: Choice) -> Factor:
        return factorize(topology, matrix, mu + choice.shift, PivotRule(choice.kappa[None]))

    def sure_exponent() -> Array:
        # Starting an octave up keeps a sufficient shift among those tried.
        return _dominant_exponent(topology, matrix, mu) + 1

    def unfinished(state: _State) -> Array:
        return ~jnp.all(state.current & (state.settled | (state.trial >= _TRIALS)))

    def attempt(state: _State) -> _State:
        bisection = state.trial - len(_FLOORS)
        enough = lax.cond(bisection == 0, sure_exponent, lambda: state.exponent)
        exponent = enough - _OCTAVES / 2.0 ** (bisection + 1)
        kappa = jnp.array(_FLOORS)[jnp.minimum(state.trial, len(_FLOORS) - 1)]
        fresh = Choice(kappa, jnp.where(bisection < 0, 0.0, jnp.exp2(exponent)))
        done = state.settled | (state.trial >= _TRIALS)
        choice = Choice(*(jnp.where(done, a, b) for a, b in zip(state.best, fresh, strict=True)))
        factor = factor_of(choice)

        price = sum_rows(jnp.maximum(low * factor.mu, high * factor.mu))
        raised = jnp.maximum(factor.mu - mu - choice.shift, 0)
        at_pivots = sum_rows(jnp.where(fill.is_root, 0, raised))
        at_roots = raised[fill.roots].sum(axis=0)
        slight = (at_pivots <= _PIVOT_TOLERANCE * scale) & (at_roots <= _ROOT_TOLERANCE * scale)
        suffices = (bisection >= 0) & (at_pivots + at_roots <= 1e-3 * choice.shift)
        current = done | (price < state.price) | (state.trial == 0)
        return _State(
            trial=state.trial + 1,
            factor=factor,
            current=current,
            settled=done | (slight & (bisection < 0)),
            best=jax.tree.map(lambda new, old: jnp.where(current, new, old), choice, state.best),
            price=jnp.where(current & ~jnp.isnan(price), price, state.price),
            exponent=jnp.where(suffices, exponent, enough),
        )

    zero, no = jnp.zeros_like(scale), jnp.zeros(scale.shape, bool)
    start = _State(
        trial=jnp.array(0),
        factor=jax.tree.map(jnp.zeros_like, jax.eval_shape(factor_of, Choice(zero, zero))),
        current=no,
        settled=no,
        best=Choice(zero, zero),
        price=zero + jnp.inf,
        exponent=zero,
    )
    end = lax.while_loop(unfinished, attempt, start)
    return end.factor, end.best
