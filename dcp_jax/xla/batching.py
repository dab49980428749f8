"""Helpers for kernels whose arrays all end in a batch axis."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from dcp_jax.xla.meshes import varying_with

T = TypeVar("T")


def batch_of_one(tree: T) -> T:
    """Give every array a trailing axis of length 1."""
    return jax.tree.map(lambda x: x[..., None], tree)


def instance_of(tree: T, rows: Any) -> T:
    """One instance, or several, of arrays whose trailing batch axis has length 1 where shared."""
    shared = slice(None) if np.ndim(rows) else 0
    return jax.tree.map(lambda x: x[..., rows if x.shape[-1] > 1 else shared], tree)


def run_folded(kernel: Callable[..., T], *args: Any) -> T:
    """kernel(*args) with no derivative, where `vmap` widens the batch axis and adds no other.

    `vmap` would put its own axis first, which makes every gather and scatter strided.
    """

    @jax.custom_batching.custom_vmap
    def folded(*args: Any) -> T:
        return varying_with(kernel(*varying_with(args, args)), args)

    @folded.def_vmap
    def _(size: int, mapped: Any, *args: Any) -> tuple[T, Any]:
        batch = next((x.shape[-1] for x in jax.tree.leaves(args) if x.shape[-1] != 1), 1)

        def fold(x: Any, is_mapped: bool) -> Any:
            x = jnp.moveaxis(x, 0, -2) if is_mapped else x[..., None, :]
            rows = x.shape[:-2]
            return jnp.broadcast_to(x, (*rows, size, batch)).reshape(*rows, size * batch)

        def unfold(x: Any) -> Any:
            return jnp.moveaxis(x.reshape(*x.shape[:-1], size, batch), -2, 0)

        result = run_folded(kernel, *jax.tree.map(fold, list(args), mapped))
        return jax.tree.map(unfold, result), jax.tree.map(lambda _: True, result)

    return folded(*lax.stop_gradient(args))


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def known_result(function: Callable[..., T], value: T, *args: Any) -> T:
    """function(*args), known to equal `value`: `function` runs only if a derivative is used."""
    return value


@known_result.defjvp
def _(function: Callable[..., T], primals: tuple, tangents: tuple) -> tuple[T, T]:
    return known_result(function, *primals), jax.jvp(function, primals[1:], tangents[1:])[1]
