"""What is to be learned: where the outputs start, and which way the bound wants them to move."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from dcp_jax.completion.objective import objective
from dcp_jax.grid.changes import changed_columns
from dcp_jax.grid.model import Array, Grid
from dcp_jax.loads import LoadSet, Variation
from dcp_jax.loads.batch import Batch
from dcp_jax.predictor.basis import root_units
from dcp_jax.predictor.layout import Layout
from dcp_jax.predictor.model import complete, kink_count
from dcp_jax.predictor.modules import PureModule
from dcp_jax.training.batches import BatchSource
from dcp_jax.training.covers import cover_charges, cover_rows
from dcp_jax.training.recipe import Recipe
from dcp_jax.training.scales import Scales, measure


class Task(NamedTuple):
    source: BatchSource  # to train on
    recipe: Recipe
    scales: Scales
    seed: int
    network: PureModule | None = None  # None is our MLP, as the recipe sizes it
    earlier_steps: int = 0  # of the runs that this one trains further; their batches do not recur

    @classmethod
    def of(
        cls,
        grid: Grid,
        loads: LoadSet,
        recipe: Recipe,
        seed: int = 0,
        variation: Variation | None = None,
    ) -> "Task":
        source = BatchSource(grid, loads, variation)
        return cls(source, recipe, measure(source), seed)

    @property
    def grid(self) -> Grid:
        return self.source.grid


def first_outputs(task: Task, layout: Layout, anchored: bool = False) -> Array:
    """(outputs,) one price everywhere, unless anchors bring theirs."""
    grid, recipe, outputs = task.grid, task.recipe, np.zeros(layout.size(task.grid))
    outputs[: grid.n_bus] = 0.0 if anchored else task.scales.price
    roots = root_units(grid, layout.buses, task.scales.unit_price)[:, 0]
    layout.split(grid, outputs).roots[:] = recipe.first_root * roots
    if not anchored:
        rows, branches = cover_rows(grid, layout)
        outputs[rows] = cover_charges(grid, recipe.cover, task.scales.unit_price)[branches]
    return outputs


def softness_at(task: Task, done: Array) -> Array | None:
    """(..., 1) by how many $/h each kink is rounded off, once that share of the steps is `done`."""
    if task.recipe.softness is None:
        return None
    first, last = task.recipe.softness
    return task.scales.cost / kink_count(task.grid) * first * (last / first) ** done[..., None]


def ascent(
    task: Task, layout: Layout, outputs: Array, batch: Batch, log_kappa: Array, softness: Array
) -> tuple[Array, Array, Array]:
    """(batch,) bounds, and the clipped gradient of their mean in the outputs and in log kappa.

    The gradient is of % of the typical cost.
    """
    (pd, qd, changes), scales = batch, task.scales
    grid = changed_columns(task.grid, changes)

    def value(outputs: Array, log_kappa: Array) -> Array:
        load, exact = (pd.T, qd.T), task.recipe.exact_signs
        done = complete(grid, layout, outputs, load, log_kappa, softness, exact_signs=exact)
        return objective(grid, done, pd.T, qd.T, softness) - _rent(task, layout, outputs)

    bounds, through_completion = jax.vjp(value, outputs, jnp.tile(log_kappa[:, None], len(pd)))
    on_outputs, on_kappa = through_completion(jnp.ones_like(bounds))
    # A bound above the cap proves its load infeasible, and could rise without limit.
    size = jnp.linalg.norm(on_outputs, axis=0) + 1e-20
    usable = jnp.isfinite(size) & (bounds <= scales.cap)
    typical = jnp.exp(jnp.where(usable, jnp.log(size), 0).sum() / jnp.maximum(usable.sum(), 1))
    share = jnp.minimum(1, task.recipe.clip * typical / size) / (len(pd) * scales.cost)
    if task.recipe.tempering:
        share *= _tempered(task, outputs)
    on_outputs, on_kappa = (jnp.where(usable, 100 * share * g, 0) for g in (on_outputs, on_kappa))
    return bounds, on_outputs, on_kappa.sum(axis=1)


def _tempered(task: Task, outputs: Array) -> Array:
    """(batch,) weights, which are below 1 where the prices are unusually high.

    Prices soar near the edge of feasibility and beyond it. Those instances would draw the network
    away from the others, the more so the longer it trains.
    """
    square = jnp.mean((outputs[: 2 * task.grid.n_bus] / task.scales.unit_price) ** 2, axis=0)
    size = jnp.sqrt(jnp.nan_to_num(square, nan=jnp.inf) + task.recipe.low_price**2)
    high = task.recipe.high_price * jnp.median(size)
    return jnp.minimum(1, high / size) ** task.recipe.tempering


def _rent(task: Task, layout: Layout, outputs: Array) -> Array:
    """(batch,) $/h for using multipliers on bus currents, which drives the needless ones to 0."""
    if not task.recipe.rent:
        return 0.0
    small = task.recipe.small_root * root_units(task.grid, layout.buses, task.scales.unit_price)
    use = jnp.log1p((layout.split(task.grid, outputs).roots / small) ** 2)
    return task.recipe.rent * task.scales.cost / task.grid.n_bus * use.sum(axis=0)
