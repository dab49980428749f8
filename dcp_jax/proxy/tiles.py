"""Run a compiled function on any number of instances, in tiles of one fixed size."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

from dcp_jax import native
from dcp_jax.grid.model import Array
from dcp_jax.predictor.layout import Completion

_CPU_TILE, _ACCELERATOR_TILE = 64, 1024
_CPU_VALUES, _ACCELERATOR_VALUES = 2**19, 2**23  # most instances x buses in a tile
_RUN = 4  # tiles per call in a large batch, since a call costs a third as much as a tile


def tile_size(buses: int, completion: Completion = "cholesky") -> int:
    """Instances that are completed together."""
    if completion == "eig" and not native.available():
        return 1  # dense eigenvalues are found one by one anyway
    on_cpu = jax.default_backend() == "cpu"
    most, room = (_CPU_TILE, _CPU_VALUES) if on_cpu else (_ACCELERATOR_TILE, _ACCELERATOR_VALUES)
    return min(most, 1 << (max(room // buses, 1).bit_length() - 1))


def run_size(count: int, tile: int) -> int:
    """Instances per call for a batch of `count`: one, a tile, or a run of tiles."""
    if count == 1:
        return 1
    return _RUN * tile if count >= 2 * _RUN * tile else tile


def tile_by_tile(function: Callable[[Array, Array], Any], pd: Array, qd: Array, tile: int) -> Any:
    """While tracing, apply a function to a whole number of tiles, or to less than one."""
    if len(pd) <= tile:
        return function(pd, qd)
    tiles = tuple(x.reshape(-1, tile, x.shape[1]) for x in (pd, qd))
    results = jax.lax.map(lambda loads: function(*loads), tiles)
    return jax.tree.map(lambda x: x.reshape(len(pd), *x.shape[2:]), results)


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def map_tiles(function: Callable[[Array, Array], Any], pd: Array, qd: Array, tile: int) -> Any:
    """Apply a function of (tile, buses) loads, whose results have the batch first, in 64-bit mode.

    A factorization is sequential, so tiles go to threads; JAX releases the interpreter's lock.
    """

    def run(start: int) -> Any:
        loads = [x[start : start + tile] for x in (pd, qd)]
        count = len(loads[0])
        if count < tile:
            mode: Any = "edge" if count else "constant"
            loads = [np.pad(x, ((0, tile - count), (0, 0)), mode) for x in loads]
        with jax.enable_x64(True):
            return jax.tree.map(lambda x: np.asarray(x)[:count], function(*loads))

    if len(pd) <= tile:
        return jax.tree.map(np.array, run(0))
    with ThreadPoolExecutor(_cores()) as pool:
        results = list(pool.map(run, range(0, len(pd), tile)))
    return jax.tree.map(lambda *parts: np.concatenate(parts), *results)
