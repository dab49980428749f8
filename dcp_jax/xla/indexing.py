"""Row operations in the forms that XLA runs fastest. Indices are known to be in range."""

import jax.numpy as jnp
import numpy as np
from jax import lax

from dcp_jax.xla import Array
from dcp_jax.xla.staging import array_module


def take_rows(array: Array, rows: Array) -> Array:
    """array[rows]"""
    return jnp.asarray(array).at[rows].get(mode="promise_in_bounds", wrap_negative_indices=False)


def add_rows(array: Array, rows: Array, values: Array) -> Array:
    """array[rows] += values, where rows may repeat."""
    if array_module(array, rows, values) is np:
        array = array.astype(np.result_type(array, values))
        np.add.at(array, rows, values)
        return array
    # This is XLA's canonical form; any other costs a copy of the values.
    window = tuple(range(1, array.ndim + 1))
    values = jnp.reshape(values, (rows.size, 1, *array.shape[1:]))
    dimensions = lax.ScatterDimensionNumbers(window, (), (0,))
    return lax.scatter_add(array, rows.reshape(-1, 1), values, dimensions, mode="promise_in_bounds")


def sum_rows(array: Array) -> Array:
    """array.sum(axis=0) of (rows, batch), as a product: XLA's reductions are slower on a CPU."""
    return jnp.ones(len(array)) @ array
