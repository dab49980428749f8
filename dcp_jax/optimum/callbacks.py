"""From JAX to the host and back, with all that `vmap` adds as one batch of rows."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from dcp_jax.grid.model import Array, Grid
from dcp_jax.io.machine import map_threads

_BUSES_PER_CHUNK = 16_000  # over all its rows; a tenth of a second's work


@dataclass(frozen=True)
class Packing:
    """A grid as one real vector, since each argument of a callback takes time."""

    tree: Any
    shapes: tuple[tuple[int, ...], ...]
    is_complex: tuple[bool, ...]

    @classmethod
    def pack(cls, grid: Grid) -> tuple["Packing", Array]:
        arrays, tree = jax.tree.flatten(grid)
        packing = cls(tree, tuple(x.shape for x in arrays), tuple(map(jnp.iscomplexobj, arrays)))
        parts = [(x.real, x.imag) if jnp.iscomplexobj(x) else (x,) for x in arrays]
        return packing, jnp.concatenate([x.ravel() for part in parts for x in part])

    def unpack(self, rows: Array) -> Grid:
        """From (rows, numbers) to a grid with a trailing batch axis."""
        rest, arrays = np.ascontiguousarray(rows.T), []
        for shape, is_complex in zip(self.shapes, self.is_complex, strict=True):
            size = (1 + is_complex) * math.prod(shape)
            parts, rest = rest[:size].reshape(1 + is_complex, *shape, len(rows)), rest[size:]
            arrays.append(parts[0] + 1j * parts[1] if is_complex else parts[0])
        return self.tree.unflatten(arrays)


def by_rows(function: Callable[..., Any], results: Any, buses: int, *vectors: Array) -> Any:
    """Call function(*arrays) on the host. The arrays have a row for each instance, or one for all.

    `results` has the shapes for one instance. The function adds a first axis to each.
    """

    def call(*given: Array) -> Any:
        given = tuple(map(np.asarray, given))
        batch = np.broadcast_shapes(*(x.shape[:-1] for x in given))
        found = _in_chunks(function, buses, *(_rows(x, batch) for x in given))
        return jax.tree.map(lambda x: x.reshape(batch + x.shape[1:]), found)

    return jax.pure_callback(call, results, *vectors, vmap_method="expand_dims")


def for_each_right(solve: Callable[..., Array], buses: int, right: Array, *vectors: Array) -> Array:
    """The same for solve(rights, *arrays), which takes and returns (rows, count, size).

    The right-hand sides that share the other arrays, as a Jacobian's do, share a factorization.
    """

    def call(right: Array, *given: Array) -> Array:
        right, given = np.asarray(right), tuple(map(np.asarray, given))
        own = np.broadcast_shapes(*(x.shape[:-1] for x in given))
        shape = np.broadcast_shapes(right.shape, (*own, 1))
        axes = sorted(range(len(shape)), key=lambda k: (*own, 1)[k] == 1)
        moved = np.broadcast_to(right, shape).transpose(axes)
        rights = moved.reshape(math.prod(own), -1, shape[-1])
        found = _in_chunks(solve, buses, rights, *(_rows(x, own) for x in given))
        return found.reshape(moved.shape).transpose(np.argsort(axes))

    result = jax.ShapeDtypeStruct(right.shape, right.dtype)
    return jax.pure_callback(call, result, right, *vectors, vmap_method="expand_dims")


def _rows(x: Array, batch: tuple[int, ...]) -> Array:
    if x.size == x.shape[-1]:
        return x.reshape(1, -1)
    return np.broadcast_to(x, (*batch, x.shape[-1])).reshape(-1, x.shape[-1])


def _in_chunks(function: Callable[..., Any], buses: int, *arrays: Array) -> Any:
    count, size = max(map(len, arrays)), _BUSES_PER_CHUNK // buses + 1
    if count <= size:
        return function(*arrays)
    chunks = [[x[k : k + size] if len(x) > 1 else x for x in arrays] for k in range(0, count, size)]
    found = map_threads(lambda chunk: function(*chunk), chunks)
    return jax.tree.map(lambda *parts: np.concatenate(parts), *found)
