"""The flows and currents that a roughly trained model implies, found without a solver.

The derivative of the bound in S is the relaxation's primal matrix W, and flows are linear in W.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from dcp_jax.completion import cholesky
from dcp_jax.completion.bus_currents import complete_voltages
from dcp_jax.completion.factorization import PivotRule
from dcp_jax.completion.projection import project
from dcp_jax.grid import Array, Changes, Grid
from dcp_jax.grid.changes import changed_columns
from dcp_jax.limits import Family, Multipliers, Sides
from dcp_jax.limits.currents import CurrentRatings
from dcp_jax.limits.thermal import Thermal
from dcp_jax.loads.batch import Batch
from dcp_jax.operators import network_matrix
from dcp_jax.predictor.model import Model, kink_count, predict, pulled
from dcp_jax.proxy.tiles import tile_size
from dcp_jax.training.task import Task
from dcp_jax.xla.compiling import quick_jit
from dcp_jax.xla.tiling import map_tiles


class ImpliedFlows(NamedTuple):
    """Noisy estimates at each branch end, (instances, 2, branches), per unit."""

    power: Array  # complex
    current: Array  # the magnitude

    def usual(self, grid: Grid) -> Array:
        """(2, branches) the power in the instances that load an end most, within its rating."""
        rating = np.minimum(grid.smax, grid.current_limits)
        size = np.minimum(abs(self.power), rating)
        weight = (size / (size.max(axis=0) + 1e-30)) ** 8 + 1e-30
        return np.average(size * np.exp(1j * np.angle(self.power)), axis=0, weights=weight)


def implied_flows(task: Task, model: Model, batch: Batch) -> ImpliedFlows:
    """For a model with the `cholesky` completion."""

    def probed(grid: Grid, probes: Array) -> list[Multipliers]:
        more = []
        for at, (p, q, square) in zip(Sides.both(grid), probes, strict=True):
            more += [Multipliers(Thermal(), at, [p, q])]
            more += [Multipliers(CurrentRatings(), at, [-square])]
        return more

    found = _derivatives(task, model, batch, probed, (2, 3, task.grid.n_branch))
    p, q, square = np.moveaxis(found, 2, 0)
    return ImpliedFlows(p + 1j * q, np.sqrt(square.clip(0)))


def excess_values(task: Task, model: Model, batch: Batch, family: Family) -> Array:
    """(2 branches,) what a multiplier of size 1 on each limit would gain, per stake.

    One instance's estimate is mostly noise. So instances of like demand are pooled, and the level
    of demand with the highest gain counts. A limit that the grid lacks has -inf.
    """

    def probed(grid: Grid, probes: Array) -> list[Multipliers]:
        return [
            Multipliers(family, at, list(probes[:, k])) for k, at in enumerate(Sides.both(grid))
        ]

    found = -_derivatives(task, model, batch, probed, (len(family.fields), 2, task.grid.n_branch))
    levels = np.array_split(np.argsort(batch.pd.sum(axis=1)), task.recipe.survey.levels)
    usual = np.array([np.median(found[rows], axis=0) for rows in levels if len(rows)])
    value = (usual[:, 0] if len(family.fields) == 1 else np.linalg.norm(usual, axis=1)).max(axis=0)
    return np.concatenate(
        [
            np.where(family.exists(at), (x - family.allowance(at)) / family.stake(at), -np.inf)
            for x, at in zip(value, Sides.both(task.grid), strict=True)
        ]
    )


def _derivatives(task: Task, model: Model, batch: Batch, probed: Callable, shape: tuple) -> Array:
    """(instances, *shape) of the voltages' price, in the multipliers that `probed` adds, at 0."""
    softness = np.array([task.recipe.survey.softness * task.scales.cost / kink_count(task.grid)])

    @quick_jit
    def of_tile(model: Model, pd: Array, qd: Array, changes: Changes) -> Array:
        grid = changed_columns(task.grid, changes)
        parts = model.layout.split(grid, predict(task.grid, model, pd, qd, changes))
        y = pulled(grid, model.layout.prices(grid, parts), pd.T, qd.T)
        y, limits = project(grid, y, parts.limits, softness)
        rule = PivotRule(jnp.exp(model.log_kappa[:, None]), softness)
        repair = partial(cholesky.complete_voltages_once, rule=rule)

        def price(probes: Array) -> Array:
            matrix = network_matrix(grid, y, [*limits, *probed(grid, probes)])
            _, found = complete_voltages(repair, grid, matrix, y, (pd.T, qd.T), model.layout.buses)
            return found.sum()

        found = jax.grad(price)(jnp.zeros((*shape, len(pd))))
        return jnp.moveaxis(jnp.nan_to_num(found), -1, 0)

    return map_tiles(partial(of_tile, model), batch, tile_size(task.grid.n_bus))
