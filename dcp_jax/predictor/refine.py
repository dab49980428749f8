"""Refinement: ascent on each instance's own dual, starting from the proxy's.

Every point tried is completed, so it gives a valid bound, and the best one is kept. The ascent
follows the objective with its kinks rounded off, less so at each step. No step depends on how many
will follow, so more steps never give a lower bound.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from dcp_jax.completion.objective import objective
from dcp_jax.grid import Array, Changes, Grid
from dcp_jax.grid.changes import changed_columns
from dcp_jax.predictor.basis import expand
from dcp_jax.predictor.inference import Candidate, candidate
from dcp_jax.predictor.laplacian import factor_laplacian
from dcp_jax.predictor.layout import Layout
from dcp_jax.predictor.lbfgs import Ascent, Point
from dcp_jax.predictor.model import Model, Whitening, complete, kink_count
from dcp_jax.xla.batching import batch_of_one

_SOFTNESS, _HALVED_AFTER = 1e-4, 20  # of the cost per kink; steps
_LEARNED_PACE = 2.5  # along the directions in which the network moves its outputs
_LIMIT_PACE, _SLACK_PACE = 0.04, 1e-4  # of a limit's multiplier, as large as the price or 0


class Outset(NamedTuple):
    """Where the ascent starts, and what training learned of the way."""

    layout: Layout
    outputs: Array  # (outputs, batch)
    found: Candidate  # of these outputs
    directions: Array  # (outputs, any) in which the network moves them
    whitening: Whitening | None
    log_kappa: Array  # (buses,)

    @classmethod
    def of(cls, grid: Grid, model: Model, pd: Array, qd: Array, changes: Changes) -> "Outset":
        directions = model.head[:, :-1]
        if model.anchors is not None:
            spread = model.anchors.mixed - model.anchors.mixed.mean(axis=1, keepdims=True)
            directions = np.hstack([directions, spread])
        start = candidate(grid, model, pd, qd, changes)
        return cls(model.layout, *start, directions, model.whitening, model.log_kappa)


class _Coordinates:
    """The ascent's variables: the head's directions, the model's raw outputs, and every limit.

    New loads may meet limits that training never saw bind.
    """

    def __init__(self, grid: Grid, outset: Outset) -> None:
        own, full = outset.layout, outset.layout.widest(grid)
        self.grid, self.layout, self._whitening = grid, full, outset.whitening
        self.outputs, self._laplacian = full.size(grid), factor_laplacian(grid)
        self.own_rows = own.rows_in(grid, full)

        self._directions = outset.directions
        raw = len(self.own_rows) + 1 if self._whitening is None else self._whitening.size
        self._cuts = self._directions.shape[1], self._directions.shape[1] + raw
        at_buses = 2 * grid.n_bus + full.voltages(grid) + len(full.buses)
        self.count = self._cuts[1] + self.outputs - at_buses

    def change(self, x: Array, price: Array) -> Array:
        """(variables, batch) -> (outputs, batch)"""
        along, own, limits = jnp.split(x, self._cuts)
        own = own if self._whitening is None else self._whitening(own)
        raw = jnp.pad(limits, ((self.outputs - len(limits), 1), (0, 0)))
        raw = raw.at[np.append(self.own_rows, self.outputs)].add(own)
        change = expand(self.grid, self.layout, self._laplacian, raw, price)
        return change.at[self.own_rows].add(self._directions @ (_LEARNED_PACE * along))

    def metric(self, outputs: Array, price: Array) -> Array:
        """A multiplier near 0 sits in a kink, where the curvature is high, so it moves slowly."""
        sizes = [jnp.zeros((0, outputs.shape[1]))]
        for family, at, values in self.layout.split(batch_of_one(self.grid), outputs).limits:
            sizes += [family.size(family.project(values)) / family.unit(at)] * len(values)
        size = jnp.concatenate(sizes) / price
        pace = _LIMIT_PACE * jnp.sqrt(size) + _SLACK_PACE
        return jnp.pad(pace**2, ((self._cuts[1], 0), (0, 0)), constant_values=1)


def refined(
    grid: Grid, outset: Outset, pd: Array, qd: Array, changes: Changes, steps: Array
) -> Candidate:
    """The best dual found in `steps` steps for each of the (batch, buses) loads."""
    space, columns = _Coordinates(grid, outset), changed_columns(grid, changes)
    origin = jnp.zeros((space.outputs, len(pd))).at[space.own_rows].set(outset.outputs)
    price = jnp.median(abs(origin[: grid.n_bus]), axis=0) + 1e-9
    cost = price * abs(pd).sum(axis=1) + 1e-9
    log_kappa = outset.log_kappa[:, None]

    def rounded(x: Array, softness: Array) -> tuple[Array, tuple]:
        outputs = origin + space.change(x, price)
        done = complete(columns, space.layout, outputs, (pd.T, qd.T), log_kappa, softness)
        value = objective(columns, done, pd.T, qd.T, softness) / cost
        return value.sum(), (value, outputs, Candidate.of(columns, done, pd, qd))

    def advance(step: Array, state: tuple[Ascent, Candidate]) -> tuple[Ascent, Candidate]:
        ascent, best = state
        softness = cost / kink_count(grid) * _SOFTNESS / (1 + step / _HALVED_AFTER)
        gradient, (value, outputs, found) = jax.grad(rounded, has_aux=True)(ascent.trial, softness)
        tried = Point(ascent.trial, value, gradient, space.metric(outputs, price))
        return ascent.after(step, tried), best.unless(found)

    first = Ascent.at_zero(space.count, len(pd)), outset.found.widened(space.layout)
    return lax.fori_loop(0, steps + 1, advance, first)[1]
