"""`vmap` on a CPU, a few instances at a time.

A whole batch's work arrays would leave the cache, and on a large grid the allocator would hand them
back to the system after every call.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero

from dcp_jax.xla import Array

T = TypeVar("T")

_LANES = 8  # instances, which fill the widest vector of the C++ kernels
_VALUES = 2**15  # of one argument in a tile, unless `_LANES` instances have more


def in_tiles(function: Callable[..., T], *args: Any) -> T:
    """function(*args) inside a `jit`, which `vmap` applies tile by tile; not so derivatives."""
    if jax.default_backend() != "cpu":
        return function(*args)
    leaves, structure = jax.tree.flatten(args)

    def flat(*leaves: Array) -> T:
        return function(*jax.tree.unflatten(structure, leaves))

    tiled = jax.custom_batching.custom_vmap(flat)
    tiled.def_vmap(partial(_map_tiles, flat))
    derivable = jax.custom_jvp(tiled)
    derivable.defjvp(partial(_plain_jvp, flat), symbolic_zeros=True)
    return derivable(*leaves)


def _map_tiles(function: Callable[..., T], size: int, mapped: Any, *args: Array) -> tuple[T, Any]:
    # This rule must tell JAX which results differ between instances, and be exact, or it would
    # disagree with the derivative's rule. `noted` is an identity that finds out: under `vmap`, JAX
    # tells its rule which of its arguments differ, and the rule keeps that in `varying`.
    varying = []
    noted = jax.custom_batching.custom_vmap(lambda result: result)

    @noted.def_vmap
    def _(size: int, mapped: Any, result: T) -> tuple[T, Any]:
        varying.append(mapped[0])
        return result, mapped[0]

    axes = tuple(0 if is_mapped else None for is_mapped in mapped)
    batched = jax.vmap(lambda *args: noted(function(*args)), axes)
    pairs = list(zip(args, mapped, strict=True))
    longest = max(x.size for x, is_mapped in pairs if is_mapped) // max(size, 1)
    most = _LANES * max(_VALUES // (_LANES * max(longest, 1)), 1)
    if size <= most:
        result = batched(*args)
    else:  # the last instance fills the last tile, so that one program serves them all
        count = -(-size // most)
        rows = jnp.arange(size + -size % count).clip(max=size - 1)
        tiles = lax.map(
            lambda rows: batched(*(x[rows] if is_mapped else x for x, is_mapped in pairs)),
            rows.reshape(count, -1),
        )
        result = jax.tree.map(lambda x: x.reshape(len(rows), *x.shape[2:])[:size], tiles)
    is_mapped = varying[0] if varying else jax.tree.map(lambda _: False, result)

    def shared_once(x: Array, varies: bool) -> Array:
        return x if varies else x[0] if size else jnp.zeros(x.shape[1:], x.dtype)

    return jax.tree.map(shared_once, result, is_mapped), is_mapped


def _plain_jvp(function: Callable[..., T], primals: tuple, tangents: tuple) -> tuple[T, T]:
    """Only in the arguments that move: a zero tangent times an infinite limit would be NaN."""
    moving = {k: t for k, t in enumerate(tangents) if not isinstance(t, SymbolicZero)}

    def of_moving(moved: dict[int, Array]) -> T:
        return function(*(moved.get(k, x) for k, x in enumerate(primals)))

    return jax.jvp(of_moving, ({k: primals[k] for k in moving},), (moving,))
