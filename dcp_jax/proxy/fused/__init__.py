"""A proxy's whole forward path as one C++ loop over tiles, which calls on JAX for nothing.

It covers the common case and declines the rest, which `predictor.inference` then serves.
"""

import ctypes
import os
from array import array
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any

import numpy as np

from dcp_jax import native
from dcp_jax.completion.projection import price_limits
from dcp_jax.grid.changes import Changes
from dcp_jax.grid.model import Array, Grid
from dcp_jax.io.parallel import usable_cores
from dcp_jax.limits import with_multipliers
from dcp_jax.predictor.inference import Candidate
from dcp_jax.predictor.layout import Layout
from dcp_jax.predictor.model import Model
from dcp_jax.proxy.batch import Batch
from dcp_jax.proxy.fused.tables import completion_tables, has_known_cone, network_tables
from dcp_jax.xla.batching import batch_of_one

# Work is counted in instances x buses.
_PER_THREAD = 10_000  # for less, waking a thread takes longer than the work
_PER_JOB = 2**24  # Ctrl-C is noticed between jobs

_DOUBLE, _NO_CHANGES = np.dtype(float), (None,) * 5


def fuse(grid: Grid, model: Model) -> "Fused | None":
    """The kernel for this proxy, or None if it has none."""
    plain_model = model.layout.completion == "cholesky" and model.anchors is None
    plain_units = not grid.n_dcline and grid.gen.capability is None
    if not (plain_model and plain_units and native.available()):
        return None
    lowest, highest = price_limits(grid)
    known = all(has_known_cone(family) for family, _ in model.layout.families)
    return Fused(grid, model) if known and (lowest <= highest).all() else None


class Fused:
    """Made by `fuse`."""

    def __init__(self, grid: Grid, model: Model) -> None:
        self._buses, self._outputs = grid.n_bus, model.layout.size(grid)
        self._widths = (grid.n_bus, grid.n_bus, grid.n_branch, *[grid.n_gen] * 4)
        gen = grid.gen
        self._limited = np.isfinite([gen.pmin, gen.pmax, gen.qmin, gen.qmax]).all()
        tables = *completion_tables(grid, model), *network_tables(grid, model)
        kept = [np.ascontiguousarray(table) for table in tables]
        self._proxy = _struct([x for table in kept for x in (table.ctypes.data, len(table))], kept)
        self._kernel = native.library().dcp_bound

    def takes(self, changes: Changes) -> bool:
        """A generator without a limit confines its bus's prices, so changing one is left to JAX."""
        if changes.given.keys() <= {"branch_status"}:
            return True
        limits = (x for x in (changes.pmin, changes.pmax) if x is not None)
        return bool(self._limited) and all(np.isfinite(x).all() for x in limits)

    def bound(self, batch: Batch) -> Array:
        """(instances,) of a batch whose changes it takes."""
        return self._run(self._arrays(batch), None)

    def completed(self, batch: Batch) -> tuple[Array, Array]:
        """(instances, 1) bounds and the (instances, outputs) behind them, for `as_candidate`."""
        outputs = np.empty((len(batch.pd), self._outputs))
        return self._run(self._arrays(batch), outputs)[:, None], outputs

    def unchecked_bound(self, pd: Any, qd: Any) -> Array | None:
        """`Proxy.bound` of loads as a caller gave them, or None if they need checking first.

        Checks would take longer than one instance's bound. A load that is not finite gives -inf.
        """
        for x in (pd, qd):
            plain = type(x) is np.ndarray and x.dtype == _DOUBLE and x.flags.c_contiguous
            if not (plain and x.flags.aligned and x.shape == pd.shape and x.size):
                return None
        if pd.shape == (self._buses,):
            found = self._run([pd[None], qd[None], *_NO_CHANGES], None)[0]
            return found if found > -np.inf else None
        if pd.shape[1:] == (self._buses,):
            found = self._run([pd, qd, *_NO_CHANGES], None)
            return found if found.min() > -np.inf else None
        return None

    def _arrays(self, batch: Batch) -> list[Any]:
        pd, qd, changes = batch
        statuses = changes.branch_status, changes.gen_status
        given = pd, qd, *statuses, changes.pmin, changes.pmax, changes.cost_factor
        return [
            x if x is None else _readable(x, (len(pd), width), kind)
            for x, width, kind in zip(given, self._widths, "dd??ddd", strict=True)
        ]

    def _run(self, inputs: list[Any], outputs: Array | None) -> Array:
        count = len(inputs[0])
        bound = np.empty(count)
        arrays = [*inputs, bound, outputs]
        rows: list[int] = []  # the `Rows` of a `Job` in native/proxy.h
        for x in arrays:
            rows += (0, 0) if x is None else (x.ctypes.data, x.strides[0])
        step = max(_PER_JOB // self._buses, 64)
        for first in range(0, count, step):
            end = min(first + step, count)
            job = _struct([first, end, *rows], arrays)
            self._share(job, (end - first) * self._buses // _PER_THREAD)
        return bound

    def _share(self, job: ctypes.Array, threads: int) -> None:
        """Run a job here and on other threads; ctypes releases the interpreter's lock."""
        others = range(min(threads, usable_cores()) - 1) if threads > 1 else ()
        helpers = [_pool(os.getpid()).submit(self._kernel, self._proxy, job) for _ in others]
        failed = self._kernel(self._proxy, job)
        if failed or any(helper.result() for helper in helpers if not helper.cancel()):
            raise MemoryError("no memory for a tile of bounds")


def as_candidate(grid: Grid, layout: Layout, bound: Array, outputs: Array) -> Candidate:
    """The dual in the kernel's outputs, which are projected already and have mu_w repaired."""
    parts = layout.split(batch_of_one(grid), outputs.T)
    return Candidate(bound[:, 0], with_multipliers(layout.prices(grid, parts), parts.limits))


def _struct(words: list[int], arrays: list[Array]) -> ctypes.Array:
    """It keeps the arrays that it points to alive, for a thread that works on after Ctrl-C."""
    struct: Any = (ctypes.c_int64 * len(words)).from_buffer(array("q", words))
    struct.arrays = arrays
    return struct


def _readable(x: Array, shape: tuple[int, int], kind: str) -> Array:
    """The kernel trusts shapes and types. Rows may lie anywhere, but each must be contiguous."""
    if x.shape != shape or x.dtype != kind:
        raise ValueError(f"expected {np.dtype(kind)} {shape}, not {x.dtype} {x.shape}")
    return x if x.strides[1] == x.itemsize and x.flags.aligned else np.array(x, order="C")


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """Threads are kept, and with them their scratch memory. A forked process needs its own."""
    return ThreadPoolExecutor(usable_cores(), "dcp-bound")
