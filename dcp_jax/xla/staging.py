"""Work on a grid that is closed over is done by NumPy while JAX traces.

That leaves XLA less to compile and to run. A traced grid takes the same formulas through JAX.
"""

from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from dcp_jax.xla import Array


def array_module(*trees: Any) -> ModuleType:
    """NumPy, unless one of the arrays is JAX's."""
    return jnp if any(isinstance(x, jax.Array) for x in jax.tree.leaves(trees)) else np


def never(condition: Array) -> bool:
    """Whether a condition is known to be false everywhere."""
    return array_module(condition) is np and not condition.any()
