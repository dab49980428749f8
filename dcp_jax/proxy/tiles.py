"""Run a compiled function on any number of instances, in tiles of one fixed size."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

from dcp_jax import native
from dcp_jax.grid.model import Array
from dcp_jax.io.parallel import usable_cores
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


def tile_by_tile(function: Callable[..., Any], inputs: tuple, tile: int) -> Any:
    """While tracing, apply a function to a whole number of tiles, or to less than one."""
    count = len(inputs[0])
    if count <= tile:
        return function(*inputs)
    tiles = jax.tree.map(lambda x: x.reshape(count // tile, tile, x.shape[1]), inputs)
    results = jax.lax.map(lambda rows: function(*rows), tiles)
    return jax.tree.map(lambda x: x.reshape(count, *x.shape[2:]), results)


def map_tiles(function: Callable[..., Any], inputs: tuple, tile: int) -> Any:
    """function(*inputs) in 64-bit mode, `tile` rows at a time. All arrays have the batch first.

    A factorization is sequential, so tiles go to threads; JAX releases the interpreter's lock.
    """
    total = len(inputs[0])

    def run(start: int) -> Any:
        count = min(tile, total - start)

        def rows(x: Array) -> Array:
            if count == tile:
                return x[start : start + tile]
            mode: Any = "edge" if count else "constant"
            return np.pad(x[start:], ((0, tile - count), (0, 0)), mode)

        # The inputs are concrete, so they are evaluated now even if the caller is being traced.
        with jax.enable_x64(True), jax.core.eval_context():
            results = function(*jax.tree.map(rows, inputs))
        return jax.tree.map(lambda x: np.asarray(x)[:count], results)

    if total <= tile:
        return jax.tree.map(np.array, run(0))
    with ThreadPoolExecutor(usable_cores()) as pool:
        results = list(pool.map(run, range(0, total, tile)))
    return jax.tree.map(lambda *parts: np.concatenate(parts), *results)
