"""The branch flows that a roughly trained model implies, found without a solver.

The derivative of the bound in S is the relaxation's primal matrix W, and flows are linear in W.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from dcp_jax.completion import cholesky
from dcp_jax.completion.factorization import PivotRule
from dcp_jax.completion.projection import project
from dcp_jax.grid.model import Array, Grid
from dcp_jax.limits import Multipliers, Sides
from dcp_jax.limits.currents import CurrentRatings
from dcp_jax.limits.thermal import Thermal
from dcp_jax.operators import network_matrix
from dcp_jax.predictor.model import Model, changed_columns, kink_count, predict
from dcp_jax.proxy.batch import Batch
from dcp_jax.proxy.tiles import map_tiles, tile_size
from dcp_jax.training.learner import Task
from dcp_jax.xla.compiling import quick_jit

_SOFTNESS = 1e-3  # of the cost per kink; more inflates the currents of stiff branches


class Flows(NamedTuple):
    """Noisy estimates at each branch end, (instances, 2, branches), per unit."""

    power: Array  # complex
    current: Array  # the magnitude

    def usual(self, grid: Grid) -> Array:
        """(2, branches) the power in the instances that load an end most, within its rating."""
        rating = np.minimum(grid.smax, grid.current_limits)
        size = np.minimum(abs(self.power), rating)
        weight = (size / (size.max(axis=0) + 1e-30)) ** 8 + 1e-30
        return np.average(size * np.exp(1j * np.angle(self.power)), axis=0, weights=weight)


def implied_flows(task: Task, model: Model, batch: Batch) -> Flows:
    """For a model with the `cholesky` completion."""
    layout = model.layout
    softness = np.array([_SOFTNESS * task.scales.cost / kink_count(task.grid)])

    @quick_jit
    def of_tile(model: Model, *tile: Array) -> Flows:
        grid = changed_columns(task.grid, Batch(*tile).changes)
        parts = layout.split(grid, predict(model, *tile))
        y, limits = project(grid, layout.prices(grid, parts), parts.limits, softness)
        rule = PivotRule(jnp.exp(model.log_kappa[:, None]), softness)

        def price(probes: Array) -> Array:
            """With further multipliers, whose derivatives are what they would put a price on."""
            more = []
            for at, (p, q, square) in zip(Sides.both(grid), probes, strict=True):
                more += [Multipliers(Thermal(), at, [p, q])]
                more += [Multipliers(CurrentRatings(), at, [-square])]
            matrix = network_matrix(grid, y, [*limits, *more])
            return cholesky.complete_voltages_once(grid, matrix, parts.voltage, rule)[1].sum()

        found = jax.grad(price)(jnp.zeros((2, 3, *y.nu_p_fr.shape)))
        p, q, square = jnp.nan_to_num(found).transpose(1, 3, 0, 2)
        return Flows(p + 1j * q, jnp.sqrt(square.clip(0)))

    return map_tiles(lambda *tile: of_tile(model, *tile), batch, tile_size(task.grid.n_bus))
