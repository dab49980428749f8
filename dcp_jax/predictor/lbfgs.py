"""L-BFGS ascent on a batch of independent problems, with the batch on the last axis.

It makes one evaluation per step and has no line search, so all instances move in lockstep. A
rejected trial shortens the next move, and still teaches the memory its curvature. Optax's L-BFGS
runs a line search per step, which the objective's kinks make long.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from dcp_jax.grid.model import Array

_MEMORY = 16
_FIRST_GAIN = 1e-4  # that the first move aims for
_STEEP = 0.8  # of the slope; where so much is left after a move, the next is longer


class Point(NamedTuple):
    x: Array  # (variables, batch)
    value: Array  # (batch,)
    gradient: Array
    metric: Array  # (variables, batch) a diagonal guess at the inverse curvature


class _Pairs(NamedTuple):
    moves: Array  # (memory, variables, batch), a ring
    changes: Array  # of the gradient, negated
    weights: Array  # (memory, batch) 1 / (move . change); 0 marks an empty place


class Ascent(NamedTuple):
    point: Point  # the last accepted
    move: Array  # from there to the next trial
    length: Array  # (batch,) of the move, relative to the quasi-Newton step
    scale: Array  # (batch,) of the metric
    pairs: _Pairs

    @classmethod
    def at_zero(cls, variables: int, batch: int) -> "Ascent":
        zero, one = jnp.zeros((variables, batch)), jnp.ones(batch)
        ring = jnp.zeros((_MEMORY, variables, batch))
        point = Point(zero, -jnp.inf * one, zero, zero + 1)
        return cls(point, zero, one, one, _Pairs(ring, ring, ring[:, 0]))

    @property
    def trial(self) -> Array:
        return self.point.x + self.move

    def after(self, step: Array, tried: Point) -> "Ascent":
        """The next state, given the evaluation of `trial`; steps count from 0."""
        move, change = self.move, self.point.gradient - tried.gradient
        finite = jnp.isfinite(_dot(change, change))
        accepted = finite & (tried.value >= self.point.value)
        point = jax.tree.map(lambda new, old: jnp.where(accepted, new, old), tried, self.point)

        curvature, square = _dot(move, change), _dot(move, move / point.metric)
        usable = curvature > 1e-10 * jnp.sqrt(square * _dot(change, change * point.metric))
        newest = (jnp.where(usable, x, 0) for x in (move, change, 1 / curvature))
        pairs = jax.tree.map(
            lambda ring, x: ring.at[step % _MEMORY].set(x), self.pairs, _Pairs(*newest)
        )

        # The longer Barzilai-Borwein estimate, averaged: the usual one collapses at every kink.
        scale = jnp.where(usable, jnp.sqrt(self.scale * square / curvature), self.scale)
        slope = _dot(point.gradient, point.metric * point.gradient)
        scale = jnp.where(step == 0, _FIRST_GAIN / (slope + 1e-300), scale)

        steep = _dot(move, tried.gradient) > _STEEP * _dot(move, self.point.gradient)
        longer = jnp.where(steep, 4 * self.length, jnp.minimum(1, 2 * self.length))
        length = jnp.where(accepted, longer, 0.5 * jnp.minimum(self.length, 2))
        direction = _two_loops(pairs, step, point.gradient, scale * point.metric)
        return Ascent(point, length * direction, length, scale, pairs)


def _dot(a: Array, b: Array) -> Array:
    # XLA's CPU back end is quicker at this product than at a sum over the first axis.
    return jnp.ones(len(a)) @ (a * b)


def _two_loops(pairs: _Pairs, step: Array, gradient: Array, diagonal: Array) -> Array:
    """The estimated inverse curvature times the gradient."""
    newest_first = (step - jnp.arange(_MEMORY)) % _MEMORY

    def down(vector: Array, k: Array) -> tuple[Array, Array]:
        share = pairs.weights[k] * _dot(pairs.moves[k], vector)
        return vector - share * pairs.changes[k], share

    def up(vector: Array, inputs: tuple[Array, Array]) -> tuple[Array, None]:
        k, share = inputs
        correction = share - pairs.weights[k] * _dot(pairs.changes[k], vector)
        return vector + correction * pairs.moves[k], None

    vector, shares = lax.scan(down, gradient, newest_first)
    return lax.scan(up, diagonal * vector, (newest_first, shares), reverse=True)[0]
