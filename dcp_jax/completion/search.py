"""The best of several repaired factorizations, for predictions of any quality.

One pass serves a prediction near the cone. Otherwise no single pivot floor is right: a high one
binds at some optima, and a low one lets repairs snowball. So the other floors are tried, and then
uniform shifts of mu, bisected down to within 9% of the shift that `eig` would use.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from dcp_jax.completion.factorization import Factor, PivotRule, factorize, find_fill
from dcp_jax.grid.model import Array
from dcp_jax.grid.topology import Topology
from dcp_jax.operators import Hermitian
from dcp_jax.xla.indexing import add_rows, sum_rows
from dcp_jax.xla.staging import on_host, xp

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
    return xp.ceil(xp.log2(xp.maximum(deficit.max(axis=0), 1e-30)))


def best_factor(
    topology: Topology, matrix: Hermitian, mu: Array, low: Array, high: Array, scale: Array
) -> tuple[Factor, Choice]:
    """Minimize sum(max(low mu, high mu)) over the trials; `scale` is the load's value in $/h."""
    fill, host = find_fill(topology), on_host(matrix, mu)

    def factor_of(choice: Choice) -> Factor:
        return factorize(topology, matrix, mu + choice.shift, PivotRule(choice.kappa[None]))

    def sure_exponent() -> Array:
        # Starting an octave up keeps a sufficient shift among those tried.
        return _dominant_exponent(topology, matrix, mu) + 1

    def unfinished(state: _State) -> Array:
        return ~xp.all(state.current & (state.settled | (state.trial >= _TRIALS)))

    def attempt(state: _State) -> _State:
        bisection = state.trial - len(_FLOORS)
        options = sure_exponent, lambda: state.exponent
        enough = options[int(bisection != 0)]() if host else lax.cond(bisection == 0, *options)
        exponent = enough - _OCTAVES / 2.0 ** (bisection + 1)
        kappa = xp.take(np.array(_FLOORS), state.trial, mode="clip")
        fresh = Choice(kappa, xp.where(bisection < 0, 0.0, xp.exp2(exponent)))
        done = state.settled | (state.trial >= _TRIALS)
        choice = Choice(*(xp.where(done, a, b) for a, b in zip(state.best, fresh, strict=True)))
        factor = factor_of(choice)

        price = sum_rows(xp.maximum(low * factor.mu, high * factor.mu))
        raised = xp.maximum(factor.mu - mu - choice.shift, 0)
        at_pivots = sum_rows(xp.where(fill.is_root, 0, raised))
        at_roots = raised[fill.roots].sum(axis=0)
        slight = (at_pivots <= _PIVOT_TOLERANCE * scale) & (at_roots <= _ROOT_TOLERANCE * scale)
        suffices = (bisection >= 0) & (at_pivots + at_roots <= 1e-3 * choice.shift)
        current = done | (price < state.price) | (state.trial == 0)
        return _State(
            trial=state.trial + 1,
            factor=factor,
            current=current,
            settled=done | (slight & (bisection < 0)),
            best=jax.tree.map(lambda new, old: xp.where(current, new, old), choice, state.best),
            price=xp.where(current & ~xp.isnan(price), price, state.price),
            exponent=xp.where(suffices, exponent, enough),
        )

    # Made from the inputs, so that under `shard_map` the loop starts with the types it ends with.
    zero, no = xp.zeros_like(scale), xp.zeros_like(scale, bool)
    factor: Any = None  # the first trial replaces it, but JAX's loop must know its shapes
    if not host:
        shapes = jax.eval_shape(factor_of, Choice(zero, zero))
        factor = jax.tree.map(lambda x: jnp.zeros_like(scale, shape=x.shape), shapes)
    state = _State(np.array(0), factor, no, no, Choice(zero, zero), zero + np.inf, zero)
    while host and unfinished(state):
        state = attempt(state)
    end = state if host else lax.while_loop(unfinished, attempt, state)
    return end.factor, end.best
