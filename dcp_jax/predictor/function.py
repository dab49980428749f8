"""A predictor that was trained elsewhere. All that is known of it is a function."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from dcp_jax.completion.complete import checked_prediction, complete_columns
from dcp_jax.duals import DualPrediction
from dcp_jax.errors import DcpError
from dcp_jax.grid.changes import Changes, changed_columns
from dcp_jax.grid.model import Array, Grid
from dcp_jax.limits.bus_currents import allowed_buses
from dcp_jax.loads.batch import Batch
from dcp_jax.predictor.inference import Candidate
from dcp_jax.predictor.layout import Layout
from dcp_jax.predictor.model import pulled
from dcp_jax.predictor.refine import Outset
from dcp_jax.xla.indexing import sum_rows
from dcp_jax.xla.tiling import map_tiles

_KAPPA = 0.2  # the pivot floor of refinement, where none was learned
_TILE = 1024  # instances in one call under `vmap`


@dataclass(frozen=True, eq=False)
class FunctionModel:
    """It is asked anew at each call, and never compiled into a program: its weights may move."""

    predict: Callable[[Array, Array, Changes], DualPrediction]  # for one instance
    opens_limits: ClassVar[bool] = True  # as `complete_dual` does

    def predictions(self, grid: Grid, batch: Batch) -> DualPrediction:
        """With the batch first."""

        def one(*instance: Any) -> DualPrediction:
            return checked_prediction(grid, self.predict(*instance))

        def of_tile(*tile: Any) -> DualPrediction:
            try:
                return jax.vmap(one)(*tile)
            except Exception:  # NumPy and PyTorch refuse tracers; a real fault recurs below
                rows = [one(*Batch(*tile).take(row)) for row in range(len(tile[0]))]
            if len({jax.tree.structure(y) for y in rows}) > 1:
                raise DcpError("predict must give the same fields for every instance")
            return jax.tree.map(lambda *x: np.stack(x), *rows)

        if batch.is_traced:
            return jax.vmap(one)(*batch)
        return map_tiles(of_tile, batch, int(np.clip(len(batch.pd), 1, _TILE)), threads=1)


def widest_layout(grid: Grid) -> Layout:
    """A function may predict any multiplier of sdp+."""
    return Layout.full(grid, "cholesky", strengthened=True)


def completed(grid: Grid, y: DualPrediction, pd: Array, qd: Array, changes: Changes) -> Candidate:
    """What `complete_dual` makes of each of the predictions, which have the batch first."""
    y = jax.tree.map(jnp.transpose, y)
    finite = jnp.isfinite(sum(map(sum_rows, jax.tree.leaves(y))))
    dual = complete_columns(changed_columns(grid, changes), y, pd.T, qd.T, finite)
    return Candidate(dual.bound, dual.prediction)


def outset_at(grid: Grid, found: Candidate, pd: Array, qd: Array, changes: Changes) -> Outset:
    """For refining a dual that no network of ours gave."""
    y, layout = found.y, widest_layout(grid)
    if y.rho_bus is not None:
        layout = replace(layout, buses=allowed_buses(grid))
        # Outputs are `pulled` when they are completed, which this undoes.
        moved = pulled(changed_columns(grid, changes), y, pd.T, qd.T)
        y = jax.tree.map(lambda own, more: 2 * own - more, y, moved)
    directions, log_kappa = np.zeros((layout.size(grid), 0)), np.full(grid.n_bus, np.log(_KAPPA))
    return Outset(layout, layout.outputs(grid, y), found, directions, None, log_kappa)
