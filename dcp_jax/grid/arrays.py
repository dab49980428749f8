"""The shape and type of each of a grid's arrays, and what may be given in an array's place."""

from collections.abc import Iterator
from dataclasses import fields, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from dcp_jax.errors import DcpError
from dcp_jax.grid.model import Array, Capability, Cost, DcLines, Generators, Grid

_PARTS = {"gen": Generators, "dcline": DcLines, "cost": Cost, "capability": Capability}
_OPTIONAL = ("imax", "capability")
_PER_BUS = ("pd", "qd", "y_shunt", "vmin", "vmax")


def rows_of(grid: Grid, path: str) -> tuple[str, int]:
    """What each row of the array at `path`, such as "gen.cost.c1", stands for, and their count."""
    if path.startswith("gen."):
        return "generator", grid.n_gen
    if path.startswith("dcline."):
        return "DC line", grid.n_dcline
    return ("bus", grid.n_bus) if path in _PER_BUS else ("branch", grid.n_branch)


def _members(grid: Grid, part: Any, prefix: str) -> Iterator[tuple[str, Any]]:
    for field in fields(part):
        name, value = field.name, getattr(part, field.name)
        if field.metadata.get("static") or (value is None and name in _OPTIONAL):
            continue
        if name in _PARTS and not isinstance(value, _PARTS[name]):
            wanted, got = _PARTS[name].__name__, type(value).__name__
            raise DcpError(f"{grid.name}: {prefix}{name} must be a {wanted}, not {got}")
        yield name, value


def named_arrays(grid: Grid, part: Any = None, prefix: str = "") -> dict[str, Any]:
    """Every array of the grid, by its path."""
    arrays: dict[str, Any] = {}
    for name, value in _members(grid, part or grid, prefix):
        path = prefix + name
        arrays |= named_arrays(grid, value, f"{path}.") if name in _PARTS else {path: value}
    return arrays


def with_arrays(grid: Grid, widen: bool, part: Any = None, prefix: str = "") -> Any:
    """The grid with an array in place of each number or list, and floats in place of integers."""
    changed = {}
    for name, value in _members(grid, part or grid, prefix):
        if name in _PARTS:
            array = with_arrays(grid, widen, value, f"{prefix}{name}.")
        else:
            array = _as_array(grid, prefix + name, value, widen)
        if array is not value:
            changed[name] = array
    return replace(part or grid, **changed) if changed else part or grid


def _as_array(grid: Grid, path: str, given: Any, widen: bool) -> Array:
    if np.ma.is_masked(given):
        raise DcpError(f"{grid.name}: {path} has masked entries: fill them in")
    try:
        array = given if isinstance(given, jax.Array) else np.asarray(given)
    except jax.errors.TracerArrayConversionError:  # a list that holds traced numbers
        array = jnp.asarray(given)
    except (TypeError, ValueError) as error:
        raise DcpError(f"{grid.name}: {path} is not an array of numbers: {error}") from error
    if array.dtype.kind in "iu" or (widen and array.dtype.kind in "fc"):
        wide = np.complex128 if array.dtype.kind == "c" else np.float64
        traced = isinstance(array, jax.core.Tracer)
        array = array.astype(wide) if traced else np.asarray(array, wide)
    if array.ndim == 0 and not path.endswith((".knot", ".kink")):
        array = array.repeat(rows_of(grid, path)[1])
    return array


def require_shapes(grid: Grid, arrays: dict[str, Any], batch: int | None = None) -> None:
    """Raise `DcpError` unless each is a 64-bit array with a row for each of its parts.

    With `batch`, each has a trailing axis of that length or of length 1.
    """
    for path, array in arrays.items():
        if not isinstance(array, np.ndarray | jax.Array):
            raise DcpError(f"{grid.name}: {path} must be an array, not {type(array).__name__}")
        _require_type(grid, path, array.dtype)
        each, count = rows_of(grid, path)
        shape: tuple[int, ...] = (count,)
        what = f"one value for each {each} in service"
        if path.endswith((".knot", ".kink")):
            columns = arrays[path[:-4] + "knot"].shape[1:2] or (1,)
            shape, what = shape + columns, f"a row for each {each}, a column for each knot"
        allowed = [shape] if batch is None else [(*shape, batch), (*shape, 1)]
        if array.shape not in allowed:
            raise DcpError(f"{grid.name}: {path} has shape {array.shape}, not {allowed[0]}: {what}")


def _require_type(grid: Grid, path: str, dtype: np.dtype) -> None:
    admittance = path.startswith("y_")
    if dtype == np.float64 or (admittance and dtype == np.complex128):
        return
    if dtype in (np.float16, np.float32) or (admittance and dtype == np.complex64):
        raise DcpError(
            f"{grid.name}: {path} is {dtype}, but the grid's arrays must be 64-bit: "
            "a rounded grid is a different problem"
        )
    wanted = "complex128" if admittance else "real numbers in float64"
    raise DcpError(f"{grid.name}: {path} must hold {wanted}, not {dtype}")
