"""A grid on disk: an .npz archive with one array per field."""

from dataclasses import MISSING, fields, is_dataclass
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from dcp_jax.errors import DcpError
from dcp_jax.grid.model import Grid
from dcp_jax.io.files import arrays_digest, read_npz, write_npz

FORMAT = 1
_MAX_BYTES = 2**31
_WIDEST = {"i": np.int64, "f": np.float64, "c": np.complex128}


def grid_digest(grid: Grid) -> str:
    """A hash of every number in the grid, its topology included; the name does not count."""
    return arrays_digest(_numbers(grid))


def grid_differences(first: Grid, second: Grid, tolerance: float = 0.0) -> list[str]:
    """The fields, such as `gen.cost.c2`, that differ by more than a relative `tolerance`."""

    def same(ours: np.ndarray, theirs: np.ndarray) -> bool:
        if ours.shape != theirs.shape:
            return ours.size == theirs.size == 0
        return np.allclose(ours, theirs, rtol=tolerance, atol=0)

    others = _numbers(second)
    return [key for key, values in _numbers(first).items() if not same(values, others[key])]


def save_grid(grid: Grid, path: str | PathLike[str]) -> None:
    """Write the grid atomically, with a format version and its digest."""
    header = {"format": FORMAT, "digest": grid_digest(grid), "name": grid.name}
    write_npz(Path(path), header | _numbers(grid))


def load_grid(path: str | PathLike[str]) -> Grid:
    """Read what `save_grid` wrote, bit for bit, or raise `DcpError`."""
    arrays = read_npz(Path(path), _MAX_BYTES)
    try:
        version, digest = arrays.pop("format").item(), arrays.pop("digest").item()
        name = arrays.pop("name").item()
        newer = version > FORMAT
    except (KeyError, TypeError, ValueError) as error:
        raise DcpError(f"{path}: not a grid saved by dcp_jax") from error
    if newer:
        raise DcpError(
            f"{path}: grid format {version} is newer than this dcp_jax reads ({FORMAT}); "
            "upgrade dcp_jax"
        )
    if arrays_digest(arrays) != digest:
        raise DcpError(f"{path}: damaged: the grid's numbers do not match their checksum")
    return _assemble(Grid, arrays | {"name": name, "base_mva": float(arrays["base_mva"])})


def _numbers(part: Any, prefix: str = "") -> dict[str, np.ndarray]:
    arrays: dict[str, np.ndarray] = {}
    for field in fields(part):
        key, value = prefix + field.name, getattr(part, field.name)
        if value is None or key == "origin":
            continue
        if is_dataclass(value):
            arrays |= _numbers(value, f"{key}.")
        elif key != "name":
            array = np.asarray(float(value) if key == "base_mva" else value)
            arrays[key] = array.astype(_WIDEST.get(array.dtype.kind, array.dtype), copy=False)
    return arrays


def _assemble(kind: Any, values: dict[str, Any], prefix: str = "") -> Any:
    def value(key: str, field_type: Any) -> Any:
        return _assemble(field_type, values, f"{key}.") if is_dataclass(field_type) else values[key]

    required = [field for field in fields(kind) if field.default is MISSING]
    return kind(**{field.name: value(prefix + field.name, field.type) for field in required})
