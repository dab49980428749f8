"""A trained proxy: certified bounds for new loads."""

from collections.abc import Callable
from functools import cache, partial
from os import PathLike
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from dcp_jax.completion.complete import require_double_precision
from dcp_jax.duals import Dual
from dcp_jax.errors import DcpError
from dcp_jax.grid.model import Array, Grid
from dcp_jax.loads import LoadEnvelope, check_loads
from dcp_jax.predictor.inference import Candidate, candidate, dual_of
from dcp_jax.predictor.model import Model
from dcp_jax.predictor.refine import refined
from dcp_jax.proxy.storage import model_from_tree
from dcp_jax.proxy.tiles import map_tiles, run_size, tile_by_tile, tile_size
from dcp_jax.runs import Run
from dcp_jax.xla.compiling import tuned_jit

MAX_REFINE = 1_000_000


class Proxy:
    """Loads are per unit: (buses,) for one instance, or (batch, buses).

    Concrete arrays give NumPy results in any precision mode. Under `jit`, `vmap` or `grad`, 64-bit
    mode must be on, and the batch is not tiled.
    """

    def __init__(self, grid: Grid, model: Model, envelope: LoadEnvelope, preset: str) -> None:
        if not model.layout.fits(grid):
            raise DcpError(f"the model lists limits that {grid.name} does not have")
        self.grid = grid
        self.preset = preset
        self.relaxation = "soc" if model.layout.completion == "soc" else "sdp"
        self._model, self._envelope = model, envelope
        self._tile = tile_size(grid.n_bus, model.layout.completion)
        self._traced, self._compiled = cache(jax.jit), cache(self._compile)

    def bound(self, pd: ArrayLike, qd: ArrayLike, refine: int = 0) -> Array:
        """A lower bound on the AC-OPF cost in $/h, after `refine` ascent steps per instance."""
        return self._run(self._bound, pd, qd, refine)

    def dual(self, pd: ArrayLike, qd: ArrayLike, refine: int = 0) -> Dual:
        """The feasible dual behind `bound`; for a batch, every field has the batch first."""
        return self._run(self._dual, pd, qd, refine)

    def in_training_range(self, pd: ArrayLike, qd: ArrayLike) -> Array:
        """Whether each load is like those trained on. Elsewhere bounds are valid but looser."""
        return self._envelope.contains(*check_loads(self.grid, pd, qd))

    def __reduce__(self) -> tuple:
        """Compiled functions stay behind when a proxy is sent to another process."""
        return Proxy, (self.grid, self._model, self._envelope, self.preset)

    def _bound(self, pd: Array, qd: Array, steps: Array | None) -> Array:
        return self._solve(pd, qd, steps).bound

    def _dual(self, pd: Array, qd: Array, steps: Array | None) -> Dual:
        return dual_of(self.grid, self._solve(pd, qd, steps))

    def _solve(self, pd: Array, qd: Array, steps: Array | None) -> Candidate:
        if steps is None:
            return candidate(self.grid, self._model, pd, qd)[1]
        return refined(self.grid, self._model, pd, qd, steps)

    def _compile(self, function: Callable[..., Any]) -> Callable[..., Any]:
        def tiled(pd: Array, qd: Array, steps: Array | None) -> Any:
            return tile_by_tile(partial(function, steps=steps), pd, qd, self._tile)

        return tuned_jit(tiled)

    def _run(self, function: Callable[..., Any], pd: Any, qd: Any, refine: int) -> Any:
        if not (isinstance(refine, int | np.integer) and 0 <= refine <= MAX_REFINE):
            raise DcpError(
                f"refine must be a whole number from 0 to {MAX_REFINE:,}, not {refine!r}"
            )
        steps = int(refine) or None
        if isinstance(pd, jax.core.Tracer) or isinstance(qd, jax.core.Tracer):
            require_double_precision(self.grid)
            check_loads(self.grid, np.zeros(jnp.shape(pd)), np.zeros(jnp.shape(qd)))
            loads = (jnp.atleast_2d(x).astype(float) for x in (pd, qd))
            result = self._traced(function)(*loads, steps)
        else:
            pd, qd = check_loads(self.grid, pd, qd)
            rows, compiled = np.atleast_2d(pd, qd), self._compiled(function)
            size = run_size(len(rows[0]), self._tile)
            result = map_tiles(lambda *x: compiled(*x, steps), rows[0], rows[1], size)
        return jax.tree.map(lambda x: x[0], result) if np.ndim(pd) == 1 else result


def load_proxy(path: str | PathLike[str]) -> Proxy:
    """The best model of a run folder."""
    run = Run.open(path)
    best = run.best()
    model = model_from_tree(best["model"], str(path))
    return Proxy(run.grid, model, LoadEnvelope(**best["envelope"]), run.config["preset"])
