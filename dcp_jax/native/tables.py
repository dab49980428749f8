"""Arrays in the forms that the kernels' structs mirror."""

import ctypes
import weakref
from array import array
from collections.abc import Sequence
from typing import Any

import numpy as np

from dcp_jax.xla import Array


def succeed(result: int) -> int:
    """A direct call returns -1 if it runs out of memory."""
    if result == -1:
        raise MemoryError("no memory for a C++ kernel's work")
    return result


def table(whole: Sequence[Array], *real: Array) -> Array:
    """(..., parts, columns) of int64, and then of float64 whose bits are kept in the same array.

    A complex array gives two columns. A trailing batch axis of the arrays comes first.
    """
    parts = [(x.real, x.imag) if np.iscomplexobj(x) else (x,) for x in real]
    columns = [np.asarray(x, np.int64).T for x in whole]
    columns += [np.asarray(x, float).T.view(np.int64) for part in parts for x in part]
    return np.array(np.stack(np.broadcast_arrays(*columns), axis=-1), order="C", ndmin=2)


def struct(words: Sequence[int], arrays: Any) -> ctypes.Array:
    """It keeps the arrays that it points to alive, for a thread that works on after Ctrl-C."""
    found: Any = (ctypes.c_int64 * len(words)).from_buffer(array("q", words))
    found.arrays = arrays
    return found


def struct_of_tables(*tables: Array) -> ctypes.Array:
    """A struct whose members are each a `Table` of lanes.h."""
    kept = [np.ascontiguousarray(x) for x in tables]
    return struct([word for x in kept for word in (x.ctypes.data, len(x))], kept)


def rows(*arrays: Array | None) -> list[int]:
    """The words of a `Rows` of lanes.h for each. An array of one row stands for all instances."""
    pairs = ((0, 0) if x is None else (x.ctypes.data, x.strides[0] * (len(x) > 1)) for x in arrays)
    return [word for pair in pairs for word in pair]


class Handle:
    """A C++ object, made by the library's `NAME_create` and freed by `NAME_destroy`."""

    def __init__(self, library: ctypes.CDLL, name: str, argument: ctypes.Array) -> None:
        self._as_parameter_, self._argument = ctypes.c_void_p(), argument
        succeed(getattr(library, f"{name}_create")(argument, ctypes.byref(self._as_parameter_)))
        weakref.finalize(
            self, getattr(library, f"{name}_destroy"), self._as_parameter_
        ).atexit = False
