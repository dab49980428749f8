"""Bounds and duals for a tile of loads, (batch, buses), as pure functions."""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp

from dcp_jax.completion.complete import recover
from dcp_jax.completion.objective import voltage_price
from dcp_jax.completion.projection import project
from dcp_jax.duals import Dual, DualPrediction
from dcp_jax.grid.model import Array, Grid
from dcp_jax.operators import network_matrix
from dcp_jax.predictor.model import Completed, Model, complete, predict
from dcp_jax.xla.batching import batch_of_one


class Candidate(NamedTuple):
    """A feasible dual for each instance; the batch is the last axis."""

    bound: Array
    y: DualPrediction  # projected, with the repaired mu_w and every angle multiplier

    @classmethod
    def of(cls, grid: Grid, done: Completed, pd: Array, qd: Array) -> "Candidate":
        y = replace(done.y, mu_w=done.mu)
        if y.mu_angle_min is None:
            zero = jnp.zeros_like(y.nu_p_fr)
            y = replace(y, mu_angle_min=zero, mu_angle_max=zero)
        return cls(done.bound(grid, pd, qd), y)

    def unless(self, other: "Candidate") -> "Candidate":
        """This one, except where the other's bound is higher."""
        return jax.tree.map(lambda a, b: jnp.where(other.bound > self.bound, b, a), self, other)


def candidate(grid: Grid, model: Model, pd: Array, qd: Array) -> tuple[Array, Candidate]:
    """(outputs, dual) of the network, or of the best anchor where that is better."""
    grid, layout = batch_of_one(grid), model.layout
    outputs = predict(model, pd, qd)
    best = Candidate.of(grid, complete(grid, layout, outputs, model.log_kappa[:, None]), pd, qd)
    if model.anchors is None:
        return outputs, best
    anchor = jnp.asarray(model.anchors.outputs)[:, model.anchors.values(pd, qd).argmax(axis=1)]
    parts = layout.split(grid, anchor)
    y, ends = project(grid, layout.prediction(grid, parts)), layout.thermal(parts)
    done = Completed(y, y.mu_w, voltage_price(grid, y.mu_w), ends)
    cut = Candidate.of(grid, done, pd, qd)
    return jnp.where(cut.bound > best.bound, anchor, outputs), best.unless(cut)


def dual_of(grid: Grid, found: Candidate) -> Dual:
    """Every variable of the dual, with the batch first."""
    grid, y = batch_of_one(grid), found.y
    dual = recover(grid, y, network_matrix(grid, y), y.mu_w, found.bound)
    return jax.tree.map(lambda x: x.T, dual)
