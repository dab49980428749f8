"""A proxy's whole forward path as one C++ loop over tiles, which calls on JAX for nothing.

It covers the common case and declines the rest, which `predictor.inference` then serves.
"""

from functools import partial
from typing import Any

import numpy as np

from dcp_jax import native
from dcp_jax.completion.projection import price_limits
from dcp_jax.grid.changes import Changes, unchanged
from dcp_jax.grid.model import Array, Grid
from dcp_jax.io.machine import map_threads, usable_cores
from dcp_jax.limits import with_multipliers
from dcp_jax.loads.batch import Batch
from dcp_jax.native.tables import rows, struct, struct_of_tables, succeed
from dcp_jax.predictor.inference import Candidate
from dcp_jax.predictor.layout import Layout
from dcp_jax.predictor.model import Model
from dcp_jax.proxy.fused.tables import completion_tables, has_known_cone, network_tables
from dcp_jax.xla.batching import batch_of_one

# Work is counted in instances x buses.
_PER_THREAD = 10_000  # for less, waking a thread takes longer than the work
_PER_JOB = 2**24  # Ctrl-C is noticed between jobs

# The fields of `Changes` that the kernel applies, in the order of `Job` in native/proxy.h.
_CHANGES = ("branch_status", "gen_status", "pmin", "pmax", "cost_factor")
_DOUBLE, _NO_CHANGES = np.dtype(float), (None,) * len(_CHANGES)


def fuse(grid: Grid, model: Model) -> "Fused | None":
    """The kernel for this proxy, or None if it has none."""
    plain_model = model.layout.completion == "cholesky"
    plain_units = not grid.n_dcline and grid.gen.capability is None
    if not (model.network.is_ours and plain_model and plain_units and native.built()):
        return None
    lowest, highest = price_limits(grid)
    known = all(has_known_cone(family) for family, _ in model.layout.families)
    return Fused(grid, model) if known and (lowest <= highest).all() else None


class Fused:
    """Made by `fuse`."""

    def __init__(self, grid: Grid, model: Model) -> None:
        self._buses, self._outputs = grid.n_bus, model.layout.size(grid)
        self._like = grid.pd, grid.qd, *map(unchanged(grid).get, _CHANGES)
        gen = grid.gen
        self._limited = np.isfinite([gen.pmin, gen.pmax, gen.qmin, gen.qmax]).all()
        self._proxy = struct_of_tables(
            *completion_tables(grid, model), *network_tables(grid, model)
        )
        self._kernel = native.library().dcp_bound

    def takes(self, changes: Changes) -> bool:
        """A generator without a limit confines its bus's prices, so changing one is left to JAX."""
        if changes.given.keys() - _CHANGES:
            return False
        if changes.given.keys() <= {"branch_status"}:
            return True
        limits = (x for x in (changes.pmin, changes.pmax) if x is not None)
        return bool(self._limited) and all(np.isfinite(x).all() for x in limits)

    def bound(self, batch: Batch, threads: int | None = None) -> Array:
        """(instances,) of a batch whose changes it takes."""
        return self._run(self._arrays(batch), None, threads)

    def completed(self, batch: Batch, threads: int | None = None) -> tuple[Array, Array]:
        """(instances, 1) bounds and the (instances, outputs) behind them, for `as_candidate`."""
        outputs = np.empty((len(batch.pd), self._outputs))
        return self._run(self._arrays(batch), outputs, threads)[:, None], outputs

    def unchecked_bound(self, pd: Any, qd: Any, threads: int | None = None) -> Array | None:
        """`Proxy.bound` of loads as a caller gave them, or None if they need checking first.

        Checks would take longer than one instance's bound. A load that is not finite gives -inf.
        """
        for x in (pd, qd):
            plain = type(x) is np.ndarray and x.dtype == _DOUBLE and x.flags.c_contiguous
            if not (plain and x.flags.aligned and x.shape == pd.shape and x.size):
                return None
        if pd.shape == (self._buses,):
            found = self._run([pd[None], qd[None], *_NO_CHANGES], None, 1)[0]
            return found if found > -np.inf else None
        if pd.shape[1:] == (self._buses,):
            found = self._run([pd, qd, *_NO_CHANGES], None, threads)
            return found if found.min() > -np.inf else None
        return None

    def _arrays(self, batch: Batch) -> list[Any]:
        pd, qd, changes = batch
        changes.require_only(_CHANGES, "the C++ bound")
        pairs = zip((pd, qd, *map(changes.given.get, _CHANGES)), self._like, strict=True)
        return [x if x is None else _readable(x, len(pd), like) for x, like in pairs]

    def _run(self, inputs: list[Any], outputs: Array | None, threads: int | None) -> Array:
        count = len(inputs[0])
        bound = np.empty(count)
        arrays = [*inputs, bound, outputs]
        words = rows(*arrays)  # of a `Job` in native/proxy.h
        step = max(_PER_JOB // self._buses, 64)
        for first in range(0, count, step):
            end = min(first + step, count)
            job = struct([first, end, *words], arrays)
            worth = (end - first) * self._buses // _PER_THREAD
            if worth < 2:
                succeed(self._kernel(self._proxy, job))
            else:  # ctypes releases the interpreter's lock, and the threads share the job's tiles
                jobs = [job] * min(worth, threads or usable_cores())
                succeed(min(map_threads(partial(self._kernel, self._proxy), jobs, len(jobs))))
        return bound


def as_candidate(grid: Grid, layout: Layout, bound: Array, outputs: Array) -> Candidate:
    """The dual in the kernel's outputs, which are projected already and have mu_w repaired."""
    parts = layout.split(batch_of_one(grid), outputs.T)
    return Candidate(bound[:, 0], with_multipliers(layout.prices(grid, parts), parts.limits))


def _readable(x: Array, count: int, like: Array) -> Array:
    """The kernel trusts shapes and types. Rows may lie anywhere, but each must be contiguous."""
    if x.shape != (count, len(like)) or x.dtype != like.dtype:
        raise ValueError(f"expected {like.dtype} {(count, len(like))}, not {x.dtype} {x.shape}")
    return x if x.strides[1] == x.itemsize and x.flags.aligned else np.array(x, order="C")
