"""Bounds and duals for a tile of loads, (batch, buses), as pure functions."""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp

from dcp_jax.completion.bus_currents import complete_voltages
from dcp_jax.completion.complete import recover
from dcp_jax.completion.objective import Completed, safe_bound, voltage_price
from dcp_jax.completion.projection import project
from dcp_jax.duals import Dual, DualPrediction
from dcp_jax.grid import Array, Changes, Grid
from dcp_jax.grid.changes import changed_columns
from dcp_jax.limits import multipliers_of
from dcp_jax.operators import Hermitian, network_matrix
from dcp_jax.predictor.layout import Layout
from dcp_jax.predictor.model import Model, complete, predict


class Candidate(NamedTuple):
    """A feasible dual for each instance; the batch is the last axis."""

    bound: Array
    y: DualPrediction  # projected, with the repaired mu_w

    @classmethod
    def of(cls, grid: Grid, done: Completed, pd: Array, qd: Array) -> "Candidate":
        return cls(safe_bound(grid, done, pd.T, qd.T), replace(done.y, mu_w=done.mu))

    def widened(self, layout: Layout) -> "Candidate":
        """With zeros for the layout's families that it lacks, so that `unless` adds no field."""
        names = [name for family, _ in layout.families for side in family.fields for name in side]
        absent = [name for name in names if getattr(self.y, name) is None]
        zeros = dict.fromkeys(absent, jnp.zeros_like(self.y.nu_p_fr))
        return self._replace(y=replace(self.y, **zeros))

    def unless(self, other: "Candidate") -> "Candidate":
        """This one, except where the other's bound is higher."""

        def better(own: Array | None, others: Array | None) -> Array | None:
            """A multiplier that only one of them has is 0 in the other."""
            if own is None and others is None:
                return None
            both = (0.0 if x is None else x for x in (others, own))
            return jnp.where(other.bound > self.bound, *both)

        return jax.tree.map(better, self, other, is_leaf=lambda x: x is None)


def candidate(
    grid: Grid, model: Model, pd: Array, qd: Array, changes: Changes
) -> tuple[Array, Candidate]:
    """(outputs, dual) of the network, or of the best anchor where that is better."""
    outputs = predict(grid, model, pd, qd, changes)
    grid, layout, log_kappa = changed_columns(grid, changes), model.layout, model.log_kappa[:, None]
    done = complete(grid, layout, outputs, (pd.T, qd.T), log_kappa, tie=model.ties_prices)
    best = Candidate.of(grid, done, pd, qd)
    if model.anchors is None:
        return outputs, best
    chosen = model.anchors.values(pd, qd).argmax(axis=1)
    anchor = jnp.asarray(model.anchors.mixed)[:, chosen]
    if changes.given:  # the anchor was verified for the intact grid only
        done = complete(grid, layout, anchor, (pd.T, qd.T), log_kappa)
    else:
        done = _as_verified(grid, layout, jnp.asarray(model.anchors.outputs)[:, chosen], pd, qd)
    cut = Candidate.of(grid, done, pd, qd)
    return jnp.where(cut.bound > best.bound, anchor, outputs), best.unless(cut)


def _as_verified(grid: Grid, layout: Layout, outputs: Array, pd: Array, qd: Array) -> Completed:
    """S does not depend on the load, so these need no repair."""

    def keep(grid: Grid, matrix: Hermitian, mu: Array) -> tuple[Array, Array]:
        return mu, voltage_price(grid, mu)

    parts = layout.split(grid, outputs)
    y, limits = project(grid, layout.prices(grid, parts), parts.limits)
    matrix = network_matrix(grid, y, limits)
    price = complete_voltages(keep, grid, matrix, y, (pd.T, qd.T), layout.buses)[1]
    return Completed(y, limits, y.mu_w, price)


def dual_of(grid: Grid, changes: Changes, found: Candidate) -> Dual:
    """Every variable of the dual, with the batch first."""
    grid, y = changed_columns(grid, changes), found.y
    dual = recover(grid, y, network_matrix(grid, y, multipliers_of(grid, y)), y.mu_w, found.bound)
    return jax.tree.map(lambda x: x.T, dual)
