"""Row operations in the forms that XLA runs fastest. Indices are known to be in range."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from scipy import sparse

from dcp_jax.xla import Array
from dcp_jax.xla.staging import array_module, on_host


def take_rows(array: Array, rows: Array) -> Array:
    """array[rows]"""
    if on_host(array, rows):
        return array[rows]
    return jnp.asarray(array).at[rows].get(mode="promise_in_bounds", wrap_negative_indices=False)


def add_rows(array: Array, rows: Array, values: Array) -> Array:
    """array[rows] += values, where rows may repeat."""
    if on_host(array, rows, values):
        if np.ndim(values) == 2 and values.shape[1] > 1:  # a product is quicker than `add.at`
            entries = np.ones(len(rows), array.dtype), rows, np.arange(len(rows) + 1)
            return array + sparse.csc_array(entries, (len(array), len(rows))) @ values
        array = array.astype(np.result_type(array, values))
        np.add.at(array, rows, values)
        return array
    if not len(array):  # XLA refuses a window that is larger than the array
        return array
    # This is XLA's canonical form; any other costs a copy of the values.
    window = tuple(range(1, array.ndim + 1))
    values = jnp.reshape(values, (rows.size, 1, *array.shape[1:]))
    dimensions = lax.ScatterDimensionNumbers(window, (), (0,))
    return lax.scatter_add(array, rows.reshape(-1, 1), values, dimensions, mode="promise_in_bounds")


def lower_rows(array: Array, rows: Array, values: Array) -> Array:
    """array[rows] = min(array[rows], values), where rows may repeat."""
    array = array + np.zeros(np.shape(values)[1:])
    if not on_host(array, rows, values):
        return jnp.asarray(array).at[rows].min(values)
    np.minimum.at(array, rows, values)
    return array


def sum_rows(array: Array) -> Array:
    """array.sum(axis=0) of (rows, batch), as a product: XLA's reductions are slower on a CPU."""
    return array_module(array).ones(len(array)) @ array
