"""One formula for NumPy and for JAX: each operation goes to JAX only if one of its arrays is JAX's.

So work on a grid that is closed over is done while JAX traces, which leaves XLA less to compile and
to run; and concrete multipliers are completed with no compilation at all.
"""

from collections.abc import Callable
from types import ModuleType
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np

from dcp_jax.errors import DcpError
from dcp_jax.xla import Array


def array_module(*trees: Any) -> ModuleType:
    """NumPy, unless one of the arrays is JAX's."""
    return jnp if any(isinstance(x, jax.Array) for x in jax.tree.leaves(trees)) else np


class _Either:
    def __getattr__(self, name: str) -> Callable[..., Any]:
        def function(*args: Any, **options: Any) -> Any:
            return getattr(array_module(args, options), name)(*args, **options)

        setattr(self, name, function)
        return function


xp = _Either()  # xp.where(...) is np.where(...) or jnp.where(...)


def on_host(*trees: Any) -> bool:
    return array_module(trees) is np


def constant(x: Array) -> Array:
    """With no derivative."""
    return x if on_host(x) else jax.lax.stop_gradient(x)


def refusing_derivatives(x: Array, message: str) -> Array:
    """The same array. To differentiate it raises `DcpError`, where JAX would quietly give 0."""
    if not isinstance(x, jax.core.Tracer):
        return x

    def refuse(*_: Any) -> NoReturn:
        raise DcpError(message)

    same = jax.custom_jvp(lambda x: x)
    same.defjvp(refuse)
    return same(x)


def never(condition: Array) -> bool:
    """Whether a condition is known to be false everywhere."""
    return on_host(condition) and not condition.any()
