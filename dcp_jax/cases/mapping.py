"""Python dicts and lists, as PYPOWER and JSON have them, as MATLAB values."""

from collections.abc import Mapping
from itertools import chain
from numbers import Number
from typing import Any

import numpy as np

from dcp_jax.cases.matlab.values import Matrix, Opaque, Struct, Value
from dcp_jax.errors import DcpError
from dcp_jax.io.case_sizes import MAX_CELLS

_LEVELS = 3  # a wrapper such as {"mpc": ...}, the case, and pandapower's "internal"


def to_struct(mapping: Mapping[Any, Any], levels: int = _LEVELS) -> Struct:
    """Convert a dict, leaving out its None values. The result shares no memory with it."""
    return {
        str(key): to_value(str(key), value, levels - 1)
        for key, value in mapping.items()
        if value is not None
    }


def to_value(name: str, value: Any, levels: int = 0) -> Value:
    if isinstance(value, str):
        return value
    if isinstance(value, Mapping):
        return to_struct(value, levels) if levels else Opaque("a dict", empty=not value)
    try:
        # Lists are read as objects: NumPy would pad every text in one to the length of the longest.
        is_list = isinstance(value, list | tuple)
        if is_list and value and _is_row(value[0]):
            widths = np.array([len(row) for row in value])
            _check_size(name, len(widths) * int(widths.max()))
            cells = np.fromiter(chain.from_iterable(value), object)
            return Matrix.ragged(_real(cells), widths, np.zeros_like(widths))
        array = np.atleast_2d(np.fromiter(value, object) if is_list else np.asarray(value))
        _check_size(name, array.size)
        return Matrix.of(_real(array))
    except DcpError:
        raise
    except (TypeError, ValueError, OverflowError):
        return Opaque("complex numbers, text or other objects")


def _is_row(value: Any) -> bool:
    return isinstance(value, list | tuple) or getattr(value, "ndim", 0) == 1


def _check_size(name: str, cells: int) -> None:
    if cells > MAX_CELLS:
        raise DcpError(f"field {name[:63]!a} has more cells than the limit of {MAX_CELLS:,}")


def _real(array: np.ndarray) -> np.ndarray:
    if array.dtype.kind == "O":
        kinds = set(map(type, array.flat))
        if all(issubclass(kind, Number | np.bool_) for kind in kinds):
            array = array.astype(complex)
    if array.dtype.kind not in "biufc" or array.imag.any():
        raise TypeError("not real numbers")
    return array.real.astype(float)
