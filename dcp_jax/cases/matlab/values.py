"""The values that a MATLAB variable can hold here, also from the dicts of PYPOWER and JSON."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import chain
from numbers import Number
from typing import Any, Self, TypeAlias

import numpy as np

from dcp_jax.errors import DcpError
from dcp_jax.io.case_sizes import MAX_CELLS

_LEVELS = 3  # a wrapper such as {"mpc": ...}, the case, and pandapower's "internal"


@dataclass(frozen=True)
class Matrix:
    """Real numbers in rows, which need not be equally long."""

    values: np.ndarray  # (rows, longest row) float64; NaN past the end of a row
    widths: np.ndarray  # (rows,) the length of each row
    lines: np.ndarray  # (rows,) where each row is in its file; 0 if it has no line

    @classmethod
    def of(cls, values: np.ndarray) -> Self:
        """A full matrix that was not typed in a file."""
        rows, width = values.shape if values.size else (0, 0)
        return cls(values.reshape(rows, width), np.full(rows, width), np.zeros(rows, dtype=int))

    @classmethod
    def ragged(cls, cells: np.ndarray, widths: np.ndarray, lines: np.ndarray) -> Self:
        """The matrix whose rows, one after another, are `cells`."""
        values = np.full((len(widths), widths.max(initial=0)), np.nan)
        values[np.arange(values.shape[1]) < widths[:, None]] = cells
        return cls(values, widths, lines)


@dataclass(frozen=True)
class Opaque:
    """Something that holds no table of numbers, such as a cell array."""

    kind: str  # for messages: "a cell array"
    empty: bool = False
    texts: tuple[str, ...] = ()  # its first column, or its only row; "" for a cell without text


Value: TypeAlias = "Matrix | Opaque | str | Struct"
Struct: TypeAlias = dict[str, Value]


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
        return Opaque("complex numbers, text or other objects", texts=_texts(value))


def _texts(value: Any) -> tuple[str, ...]:
    rows = value if _is_row(value) or getattr(value, "ndim", 0) == 2 else ()
    cells = (row[0] if _is_row(row) and len(row) else row for row in rows)
    return tuple(str(x) if isinstance(x, str) else "" for x in cells)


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
