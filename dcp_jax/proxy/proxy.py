"""A proxy: certified bounds for new loads."""

import warnings
from collections.abc import Callable
from functools import cache, cached_property, partial
from os import PathLike
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from dcp_jax.cases.load import Case, load_case
from dcp_jax.completion import portable
from dcp_jax.dispatch import Dispatcher, DispatchResult
from dcp_jax.dispatch.effort import MAX_REFINE
from dcp_jax.duals import Dual, DualPrediction
from dcp_jax.errors import DcpError, require_range
from dcp_jax.grid.changes import Changes, changed_columns
from dcp_jax.grid.invariants import checked_grid, holds
from dcp_jax.grid.model import Array, Grid
from dcp_jax.grid.reach import without_far_limits, without_far_outputs
from dcp_jax.infeasibility import why_infeasible
from dcp_jax.infeasibility.batch import proved_infeasible
from dcp_jax.loads import (
    LoadEnvelope,
    Splits,
    changes_of,
    check_loads,
    load_envelope,
    sample_splits,
)
from dcp_jax.loads.batch import as_batch
from dcp_jax.predictor.finish import finished, finishes
from dcp_jax.predictor.function import FunctionModel, completed, outset_at, widest_layout
from dcp_jax.predictor.inference import Candidate, candidate, dual_of
from dcp_jax.predictor.model import Model
from dcp_jax.predictor.refine import Outset, refined
from dcp_jax.proxy.envelope import ChangeEnvelope
from dcp_jax.proxy.frozen import frozen_grid, same_but_for_loads
from dcp_jax.proxy.fused import Fused, as_candidate, fuse
from dcp_jax.proxy.storage import model_from_tree
from dcp_jax.proxy.tiles import run_size, tile_size
from dcp_jax.runs import Run
from dcp_jax.xla.compiling import tuned_jit
from dcp_jax.xla.tiling import map_tiles, tile_by_tile


class Proxy:
    """Loads are per unit: (buses,) for one instance, or (batch, buses).

    A field of `changes` has a row per instance, or one row that holds for all of them. One load
    with a batch of changes is a batch too. Bounds are valid under any changes, trained for or not.

    Concrete arrays give NumPy results in any precision mode. Under `jit`, `vmap` or `grad`, 64-bit
    mode must be on, and the batch is not tiled.
    """

    def __init__(
        self,
        grid: Grid,
        model: Model | FunctionModel,
        envelope: LoadEnvelope,
        preset: str,
        change_envelope: ChangeEnvelope | None = None,
        source: Run | Splits | None = None,
    ) -> None:
        self._shown = frozen_grid(checked_grid(grid))
        self._trained = grid = jax.tree.map(np.array, self._shown)
        # Bounds are computed on this relaxed grid. A dispatch must obey the limits of `self.grid`.
        self._grid = grid = without_far_limits(grid) if model.opens_limits else grid
        self._layout = model.layout if isinstance(model, Model) else widest_layout(grid)
        if not self._layout.fits(grid):
            raise DcpError(f"the model lists limits that {grid.name} does not have")
        self.preset, self.relaxation = preset, self._layout.relaxation
        self.source = source  # what it was trained in, or on; `evaluate` takes its loads from there
        self._model, self._envelope = model, envelope
        self._change_envelope = change_envelope or ChangeEnvelope.of(grid, Changes())
        self._tile = tile_size(grid.n_bus, self._layout.completion)
        self._traced, self._compiled = cache(self._trace), cache(self._compile)

    @classmethod
    def from_function(
        cls,
        grid: Grid | Case,
        predict: Callable[[Array, Array, Changes], DualPrediction],
        *,
        data: Splits | None = None,
    ) -> "Proxy":
        """A proxy of `predict(pd, qd, changes)`, which takes one instance and need not be JAX's.

        Its bounds are those of `complete_dual`. `data` are the loads that it was trained and is to
        be tested on; by default the grid's sampled ones.
        """
        grid = checked_grid(grid if isinstance(grid, Grid) else load_case(grid))
        if not callable(predict):
            raise DcpError(f"predict must be a function, not {type(predict).__name__}")
        if not isinstance(data, Splits | None):
            raise DcpError(f"data must be Splits, as from read_splits, not {type(data).__name__}")
        data = data or sample_splits(grid)
        check_loads(grid, *data.train.take(np.arange(1)), "data")
        own = changes_of(data.train, np.arange(len(data.train))) or Changes()
        seen = ChangeEnvelope.of(without_far_limits(grid), without_far_outputs(grid, own))
        return cls(grid, FunctionModel(predict), load_envelope(data.train), "function", seen, data)

    @property
    def grid(self) -> Grid:
        """What was trained. Only its nominal load, `pd` and `qd`, can be edited."""
        return self._shown

    @grid.setter
    def grid(self, grid: Grid) -> None:
        self._shown = same_but_for_loads(self._shown, grid, "a proxy's grid")

    def bound(
        self,
        pd: ArrayLike,
        qd: ArrayLike,
        refine: int = 0,
        changes: Changes | None = None,
        *,
        threads: int | None = None,
    ) -> Array:
        """A lower bound on the AC-OPF cost in $/h, after `refine` ascent steps per instance.

        A large batch runs on at most `threads` threads; None is one per core.
        """
        require_range("threads", threads, 1)
        plain = changes is None and type(refine) is int and refine == 0 and self._fused
        found = plain.unchecked_bound(pd, qd, threads) if plain else None
        return self._run(self._bound, pd, qd, changes, refine, threads) if found is None else found

    def dual(
        self, pd: ArrayLike, qd: ArrayLike, refine: int = 0, changes: Changes | None = None
    ) -> Dual:
        """The feasible dual behind `bound`; for a batch, every field has the batch first."""
        return self._run(self._dual, pd, qd, changes, refine)

    def in_training_range(
        self, pd: ArrayLike, qd: ArrayLike, changes: Changes | None = None
    ) -> Array:
        """Whether each instance is like those trained on. Elsewhere bounds are valid but looser."""
        (pd, qd, changes), single = as_batch(self._grid, pd, qd, changes)
        inside = self._envelope.contains(pd, qd)
        inside &= self._change_envelope.contains(
            self._grid, without_far_outputs(self._grid, changes)
        )
        return inside[0] if single else inside

    def infeasible(
        self, pd: ArrayLike, qd: ArrayLike, changes: Changes | None = None, exhaustive: bool = False
    ) -> Array:
        """True where it is proved that no operating point exists. False proves nothing.

        A ray is sought only for a batch's suspect instances, or with `exhaustive` for all.
        """
        return self.bound_and_infeasible(pd, qd, 0, changes, exhaustive)[1]

    def bound_and_infeasible(
        self,
        pd: ArrayLike,
        qd: ArrayLike,
        refine: int = 0,
        changes: Changes | None = None,
        exhaustive: bool = False,
    ) -> tuple[Array, Array]:
        """Both from one pass. A refined bound also points more surely to the suspect changes."""
        grid = self._trained
        batch, single = as_batch(grid, pd, qd, changes)
        bound = np.atleast_1d(self.bound(pd, qd, refine, changes))
        proved = proved_infeasible(grid, self.bound, self._envelope, batch, bound, exhaustive)
        return (bound[0], proved[0]) if single else (bound, proved)

    def why_infeasible(
        self, pd: ArrayLike, qd: ArrayLike, changes: Changes | None = None
    ) -> str | None:
        """For one instance, the buses and limits that carry a proof; None if none is found."""
        return why_infeasible(self._trained, pd, qd, changes)

    def solve(
        self,
        pd: ArrayLike,
        qd: ArrayLike,
        changes: Changes | None = None,
        *,
        refine: int = 0,
        gap: float | None = None,
        shed: float | None = None,
        time_limit: float | None = None,
        workers: int | None = None,
        progress: bool = True,
    ) -> DispatchResult:
        """`optimize`, from this proxy's duals. By default a gap over 1% gets the relaxation."""
        batch, single = as_batch(self._grid, pd, qd, changes)
        effort: dict[str, Any] = {
            "gap": gap,
            "shed": shed,
            "time_limit": time_limit,
            "workers": workers,
        }
        result = self._dispatcher.solve(*batch, **effort, refine=refine, progress=progress)
        return result.take(0) if single else result

    def export(self) -> jax.export.Exported:
        """(pd, qd) -> bound for float64 (batch, buses) loads, as a program that needs only JAX."""
        if self._layout.completion == "eig":
            raise DcpError("the paper preset cannot be exported: its eigenvalues need LAPACK")
        with jax.enable_x64(True), portable():
            shape = jax.export.symbolic_shape(f"batch, {self._grid.n_bus}")
            loads = jax.ShapeDtypeStruct(shape, np.float64)
            # Under `vmap` a network sees a batch of one, so it need not cope with a symbolic size.
            bound = jax.jit(jax.vmap(lambda pd, qd: self.bound(pd, qd)))
            return jax.export.export(bound, platforms=("cpu", "cuda"))(loads, loads)

    def _needs_no_jax(self, changes: Changes, refine: int) -> bool:
        return refine == 0 and self._fused is not None and self._fused.takes(changes)

    @cached_property
    def _dispatcher(self) -> Dispatcher:
        return Dispatcher(jax.tree.map(np.array, self._shown), self)

    def __reduce__(self) -> tuple:
        """Compiled functions stay behind when a proxy is sent to another process."""
        # Which limits are far depends on the nominal load, so an edited one is assigned afterwards.
        parts = self._trained, self._model, self._envelope, self.preset, self._change_envelope
        return Proxy, (*parts, self.source), (None, {"grid": self.grid})

    @cached_property
    def _fused(self) -> Fused | None:
        return fuse(self._grid, self._model) if isinstance(self._model, Model) else None

    def _bound(self, *inputs: Any, steps: Array | None) -> Array:
        return self._solve(*inputs, steps=steps).bound

    def _dual(self, *inputs: Any, steps: Array | None) -> Dual:
        return dual_of(self._grid, inputs[2], self._solve(*inputs, steps=steps))

    def _solve(
        self, pd: Array, qd: Array, changes: Changes, *given: Any, steps: Array | None
    ) -> Candidate:
        """`given` is a function's predictions, or what the C++ path found, if it was asked."""
        grid, model, batch = self._grid, self._model, (pd, qd, changes)
        if isinstance(model, FunctionModel):
            found = completed(grid, given[0], *batch)
            if steps is None:
                return found
            return refined(grid, outset_at(grid, found, *batch), *batch, steps)
        known = as_candidate(grid, model.layout, *given) if given else None
        if steps is None:
            return known or candidate(grid, model, *batch)[1]
        found = refined(grid, Outset.of(grid, model, *batch), *batch, steps)
        # The two paths round the network differently, and refinement must never lower a bound.
        return found.unless(known) if known else found

    def _compile(self, function: Callable[..., Any]) -> Callable[..., Any]:
        def tiled(inputs: tuple, steps: Array | None) -> Any:
            return tile_by_tile(partial(function, steps=steps), inputs, self._tile)

        return tuned_jit(tiled)

    def _trace(self, function: Callable[..., Any]) -> Callable[..., Any]:
        def checked(pd: Array, qd: Array, changes: Changes, given: tuple, steps: Any) -> Any:
            """Traced changes could not be checked. Bad ones spoil the load, which gives -inf."""
            if changes.given:
                valid = holds(changed_columns(self._grid, changes))
                pd = jnp.where(valid[:, None], pd, jnp.nan)
                changes = without_far_outputs(self._grid, changes)
            return function(pd, qd, changes, *given, steps=steps)

        return jax.jit(checked)

    def _run(
        self,
        function: Callable[..., Any],
        pd: Any,
        qd: Any,
        changes: Changes | None,
        refine: int,
        threads: int | None = None,
    ) -> Any:
        if not (isinstance(refine, int | np.integer) and 0 <= refine <= MAX_REFINE):
            raise DcpError(
                f"refine must be a whole number from 0 to {MAX_REFINE:,}, not {refine!r}"
            )
        steps = int(refine) or None
        batch, single = as_batch(self._grid, pd, qd, changes, traceable=True)
        model = self._model
        given = (model.predictions(self._grid, batch),) if isinstance(model, FunctionModel) else ()
        if batch.is_traced:
            result = self._traced(function)(*batch, given, steps)
        else:
            batch = batch._replace(changes=without_far_outputs(self._grid, batch.changes))
            fused = self._fused if self._fused and self._fused.takes(batch.changes) else None
            if fused and function == self._bound and steps is None:
                return fused.bound(batch, threads)[0 if single else slice(None)]
            inputs = *batch, *(fused.completed(batch, threads) if fused else given)
            if fused and steps is None:  # the rest of a dual is a little NumPy
                result = jax.tree.map(np.array, function(*inputs, steps=None))
            else:
                compiled, size = self._compiled(function), run_size(len(batch.pd), self._tile)
                result = map_tiles(lambda *x: compiled(x, steps), inputs, size, threads)
            if finishes(self._layout, refine):
                result = finished(self._grid, self._layout, batch, result)
        return jax.tree.map(lambda x: x[0], result) if single else result


def load_proxy(path: str | PathLike[str], *, network: Any = None) -> Proxy:
    """The best model of a run folder. Warns if the case or the training calls for caution.

    A run stores no code, so one that was trained with a `network` needs it again.
    """
    run = Run.open(path)
    for text in run.warnings:
        warnings.warn(text, stacklevel=2)
    return proxy_of(run, network)


def proxy_of(run: Run, network: Any = None) -> Proxy:
    """`load_proxy` for an open run, without the warnings."""
    best = run.best()
    model = model_from_tree(best["model"], str(run.path), run.grid, network)
    changes = ChangeEnvelope(**best["change_envelope"]) if "change_envelope" in best else None
    envelope = LoadEnvelope(**best["envelope"])
    return Proxy(run.grid, model, envelope, run.config["preset"], changes, run)
