"""Loops over single rows, which XLA compiles for a CPU into one native function.

XLA normally dispatches every operation of a loop's body on its own, which costs more than a row's
arithmetic. It exempts only tiny loops, by marking them `xla_cpu_small_call`; `one_kernel` sets the
same mark by hand. The mark changes how code is generated, not what it computes.

Rules for a kernel:
- Every argument must matter to every result. XLA aborts the process on one that it finds unused.
- No scatter, reduction or matrix product: XLA cannot generate them there.
- Call it through `run_folded`, which hides it from JAX's transformations.
- A loop writes one array that it also reads. With two, XLA may copy one at every pass.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata

from dcp_jax.xla import Array

T = TypeVar("T")

_TESTED = {(0, 10)}  # releases of JAX; the mark is not a documented interface


def available() -> bool:
    """Whether kernels are used: on one CPU device, under a tested version of XLA."""
    # With several devices, sharding could put communication into a kernel.
    alone = jax.default_backend() == "cpu" and jax.device_count() == 1
    return alone and jax.__version_info__[:2] in _TESTED


def one_kernel(function: Callable[..., T], *args: Any) -> T:
    """function(*args), as one kernel of the enclosing `jit`."""
    # Without the barrier, XLA would move a constant argument inside and leave its parameter unused.
    result = jax.jit(function)(*lax.optimization_barrier(args))
    return set_xla_metadata(result, xla_cpu_small_call="true", inlineable="false")


def row(array: Array, index: Array) -> Array:
    """array[index]"""
    return lax.dynamic_index_in_dim(
        jnp.asarray(array), index, keepdims=False, allow_negative_indices=False
    )


def with_row(array: Array, index: Array, value: Array) -> Array:
    """array[index] = value"""
    return lax.dynamic_update_index_in_dim(array, value, index, 0, allow_negative_indices=False)


def loop(first: Array, end: Array, body: Callable[[Array, T], T], value: T) -> T:
    """`fori_loop` with an unsigned counter, which is the cheapest index for XLA to clamp."""

    def advance(state: tuple[Array, T]) -> tuple[Array, T]:
        return state[0] + 1, body(*state)

    return lax.while_loop(lambda state: state[0] < end, advance, (jnp.uint32(first), value))[1]


def span(first: Array, index: Array) -> tuple[Array, Array]:
    """(first[index], first[index + 1]), the limits of a `loop`."""
    return row(first, index), row(first, index + 1)
