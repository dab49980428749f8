"""A batch on a CPU, a few instances at a time: inside a compiled program, and from outside.

A whole batch's work arrays would leave the cache, and on a large grid the allocator would hand them
back to the system after every call.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import SymbolicZero

from dcp_jax.io.machine import map_threads
from dcp_jax.xla import Array

T = TypeVar("T")

_LANES = 8  # instances, which fill the widest vector of the C++ kernels
_VALUES = 2**15  # of one argument in a tile, unless `_LANES` instances have more


def tile_by_tile(function: Callable[..., T], inputs: tuple, tile: int) -> T:
    """While tracing, function(*inputs) on at most `tile` rows at a time, by one program."""
    size = jax.tree.leaves(inputs)[0].shape[0]
    if jax.export.is_symbolic_dim(size) or size <= tile:
        return function(*inputs)
    count = -(-size // tile)
    rows = jnp.arange(size + -size % count).clip(max=size - 1)  # the last row fills the last tile
    tiles = lax.map(
        lambda rows: function(*jax.tree.map(lambda x: x[rows], inputs)), rows.reshape(count, -1)
    )
    return jax.tree.map(lambda x: x.reshape(len(rows), *x.shape[2:])[:size], tiles)


def map_tiles(
    function: Callable[..., Any], inputs: tuple, tile: int, threads: int | None = None
) -> Any:
    """function(*inputs) of concrete arrays, in 64-bit mode, on exactly `tile` rows at a time.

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

        # The inputs are evaluated now even if the caller is being traced.
        with jax.enable_x64(True), jax.core.eval_context():
            results = function(*jax.tree.map(rows, inputs))
        return jax.tree.map(lambda x: np.asarray(x)[:count], results)

    results = map_threads(run, range(0, max(total, 1), tile), threads)
    return jax.tree.map(lambda *parts: np.concatenate(parts), *results)


def in_tiles(function: Callable[..., T], *args: Any) -> T:
    """function(*args) inside a `jit`, which `vmap` applies tile by tile; not so derivatives."""
    if jax.default_backend() != "cpu":
        return function(*args)
    leaves, structure = jax.tree.flatten(args)

    def flat(*leaves: Array) -> T:
        return function(*jax.tree.unflatten(structure, leaves))

    tiled = jax.custom_batching.custom_vmap(flat)
    tiled.def_vmap(partial(_vmap_rule, flat))
    derivable = jax.custom_jvp(tiled)
    derivable.defjvp(partial(_plain_jvp, flat), symbolic_zeros=True)
    return derivable(*leaves)


def _vmap_rule(function: Callable[..., T], size: int, mapped: Any, *args: Array) -> tuple[T, Any]:
    # This rule must tell JAX which results differ between instances, and be exact, or it would
    # disagree with the derivative's rule. `noted` is an identity that finds out: under `vmap`, JAX
    # tells its rule which of its arguments differ, and the rule keeps that in `varying`.
    varying = []
    noted = jax.custom_batching.custom_vmap(lambda result: result)

    @noted.def_vmap
    def _(size: int, mapped: Any, result: T) -> tuple[T, Any]:
        varying.append(mapped[0])
        return result, mapped[0]

    def one(own: dict[int, Array]) -> T:
        return noted(function(*(own.get(k, x) for k, x in enumerate(args))))

    differing = {k: x for k, x in enumerate(args) if mapped[k]}
    longest = max(math.prod(x.shape[1:]) for x in differing.values())
    most = _LANES * max(_VALUES // (_LANES * max(longest, 1)), 1)
    result = tile_by_tile(jax.vmap(one), (differing,), most)
    is_mapped = varying[0] if varying else jax.tree.map(lambda _: False, result)

    def shared_once(x: Array, varies: bool) -> Array:
        return x if varies else x[0] if size != 0 else jnp.zeros(x.shape[1:], x.dtype)

    return jax.tree.map(shared_once, result, is_mapped), is_mapped


def _plain_jvp(function: Callable[..., T], primals: tuple, tangents: tuple) -> tuple[T, T]:
    """Only in the arguments that move: a zero tangent times an infinite limit would be NaN."""
    moving = {k: t for k, t in enumerate(tangents) if not isinstance(t, SymbolicZero)}

    def of_moving(moved: dict[int, Array]) -> T:
        return function(*(moved.get(k, x) for k, x in enumerate(primals)))

    return jax.jvp(of_moving, ({k: primals[k] for k in moving},), (moving,))
