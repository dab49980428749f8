"""The default recipe's parts, for a training loop of one's own."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from dcp_jax.cases.load import Case
from dcp_jax.completion.complete import require_double_precision
from dcp_jax.duals import DualPrediction
from dcp_jax.errors import DcpError
from dcp_jax.grid.changes import Changes
from dcp_jax.grid.model import Array, Grid
from dcp_jax.grid.reach import without_far_limits, without_far_outputs
from dcp_jax.limits import with_multipliers
from dcp_jax.loads import Splits, changes_of, sample_splits
from dcp_jax.loads.batch import Batch, as_batch
from dcp_jax.predictor.basis import expand
from dcp_jax.predictor.laplacian import factor_laplacian
from dcp_jax.predictor.model import flat_features, pulled
from dcp_jax.predictor.modules import for_flax
from dcp_jax.training.config import TrainConfig, checked_arguments, recipe_for
from dcp_jax.training.paces import least_paces
from dcp_jax.training.survey import survey
from dcp_jax.training.task import Task, ascent, first_outputs, softness_at
from dcp_jax.xla.batching import batch_of_one

_GAIN = 4.0  # on raw outputs: a usual last layer reads smaller values than our head does


class TrainingKit:
    """Inputs, outputs and a loss for any model. Making one runs the survey of binding limits.

    The model maps `n_features` features to `n_outputs` raw outputs, which are best started at 0.
    But for `draw`, the methods are pure, need 64-bit mode, and take one instance or a batch.
    """

    def __init__(
        self,
        grid: Grid | Case,
        config: TrainConfig = TrainConfig(),  # noqa: B008 (frozen)
        *,
        data: Splits | None = None,
        progress: bool = True,
    ) -> None:
        grid = checked_arguments(grid, config, data)
        if config.preset != "default" or config.relaxation == "soc":
            raise DcpError("a TrainingKit needs the default preset, with sdp+ or sdp")
        self.data = data or sample_splits(grid, config.data_seed, config.load_range, config.samples)
        recipe = recipe_for(grid, config, changes_of(self.data.train, [0]) is not None)
        self._grid = grid = without_far_limits(grid)
        with jax.enable_x64(True):
            self._task = Task.of(grid, self.data.train, recipe, config.seed, config.variation)
            self._layout, self._laplacian = survey(self._task, progress), factor_laplacian(grid)
        self.n_features = self._task.scales.feature_count
        self.n_outputs = self._layout.size(grid) + 1
        self._paces = least_paces(self._task, self._layout)[:, None]

    def draw(self, count: int, rng: np.random.Generator) -> Batch:
        """(pd, qd, changes) of random training instances."""
        return self._task.source.draw(count, rng)

    def features(self, pd: Array, qd: Array, changes: Changes | None = None) -> Array:
        """(..., n_features) float32"""
        (batch, single), scales = self._batch(pd, qd, changes), self._task.scales
        x = for_flax(flat_features(scales.features, scales.change_features, *batch))
        return x[0] if single else x

    def prediction(self, raw: Array, pd: Array, qd: Array) -> DualPrediction:
        """The multipliers that (..., n_outputs) raw outputs stand for, with any batch first."""
        (batch, single), grid = self._batch(pd, qd, None), batch_of_one(self._grid)
        parts = self._layout.split(grid, self._outputs(raw, batch, single))
        y = pulled(grid, self._layout.prices(grid, parts), batch.pd.T, batch.qd.T)
        y = with_multipliers(y, parts.limits)
        return jax.tree.map(lambda x: x[:, 0] if single else x.T, y)

    def loss(
        self, raw: Array, pd: Array, qd: Array, changes: Changes | None = None, done: Array = 1.0
    ) -> Array:
        """Minus the mean bound, in % of a typical cost. Its derivative is in `raw` alone.

        Kinks are rounded off, less as the share of the training that is `done` rises from 0 to 1.
        Each instance's gradient is clipped, scaled down if its prices are far above the batch's
        median, and dropped if its bound proves it infeasible.
        """
        (batch, single), task = self._batch(pd, qd, changes), self._task
        outputs = self._outputs(raw, batch, single)
        fixed, batch, done = lax.stop_gradient((outputs, batch, jnp.clip(done, 0, 1)))
        log_kappa = jnp.full(task.grid.n_bus, np.log(task.recipe.kappa))
        bounds, slope, _ = ascent(
            task, self._layout, fixed, batch, log_kappa, softness_at(task, done)
        )
        mean = jnp.minimum(bounds, task.scales.cap).mean()
        return -100 * mean / task.scales.cost - jnp.vdot(slope, outputs - fixed)

    def _batch(self, pd: Any, qd: Any, changes: Changes | None) -> tuple[Batch, bool]:
        require_double_precision()
        batch, single = as_batch(self._grid, pd, qd, changes, traceable=True)
        return batch._replace(changes=without_far_outputs(self._grid, batch.changes)), single

    def _outputs(self, raw: Array, batch: Batch, single: bool) -> Array:
        """(outputs, batch)"""
        shape = (self.n_outputs,) if single else (len(batch.pd), self.n_outputs)
        if jnp.shape(raw) != shape:
            raise DcpError(f"the raw outputs have shape {jnp.shape(raw)}, not {shape}")
        task, columns = self._task, jnp.atleast_2d(raw).T.astype(float)
        moved = expand(
            task.grid,
            self._layout,
            self._laplacian,
            _GAIN * task.recipe.unit * self._paces * columns,
            task.scales.unit_price,
        )
        return moved + first_outputs(task, self._layout)[:, None]
