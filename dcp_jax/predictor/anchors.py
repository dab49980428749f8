"""Solved duals that a network mixes. A convex combination of feasible duals is feasible."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np

from dcp_jax.grid import Array, Grid
from dcp_jax.predictor.layout import Layout

_TINY = 1e-60  # keeps the derivative of a root finite


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Anchors:
    outputs: Array  # (outputs, anchors) of the verified duals, with mu_w already repaired
    intercept: Array  # (anchors,) of `values`, $/h
    temperature: Array  # () $/h per unit of logit
    # What `pulled` turns into `outputs` at each anchor's own load. None: they are the same.
    unpulled: Array | None = None
    floors: Array | None = None  # (buses,) pivot floors that spare them all; training starts there

    @property
    def mixed(self) -> Array:
        return self.outputs if self.unpulled is None else self.unpulled

    def values(self, pd: Array, qd: Array) -> Array:
        """(batch, anchors) each one's bound, or an affine estimate if it has bus currents."""
        loads = jnp.concatenate([pd, qd], axis=1)
        return loads @ self.mixed[: loads.shape[1]] + self.intercept

    def logits(self, pd: Array, qd: Array) -> Array:
        return self.values(pd, qd) / self.temperature

    def mixture(self, grid: Grid, layout: Layout, weights: Array) -> Array:
        """(anchors, batch) -> (outputs, batch). S is linear in the squares of the roots."""
        roots = layout.split(grid, np.arange(len(self.mixed))).roots
        mixed = jnp.asarray(self.mixed)
        mixture = mixed.at[roots].set(mixed[roots] ** 2) @ weights
        return mixture.at[roots].set(jnp.sqrt(mixture[roots] + _TINY))
