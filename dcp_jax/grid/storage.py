"""A grid on disk: an .npz archive with one array per field."""

import json
from dataclasses import MISSING, asdict, fields, is_dataclass, replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from dcp_jax.errors import DcpError
from dcp_jax.grid.model import Capability, Grid, Origin
from dcp_jax.io.files import arrays_digest, read_npz, write_npz

FORMAT = 3  # 2 had no base voltages or names; 1 no origin, current limits or capability lines
_MAX_BYTES = 2**31
_WIDEST = {"i": np.int64, "f": np.float64, "c": np.complex128}


def grid_digest(grid: Grid) -> str:
    """A hash of every number in the grid, its topology included, but not its name or origin."""
    return arrays_digest(_numbers(grid))


def grid_differences(first: Grid, second: Grid, tolerance: float = 0.0) -> list[str]:
    """The fields, such as `gen.cost.c2`, that differ by more than a relative `tolerance`."""

    def same(ours: np.ndarray | None, theirs: np.ndarray | None) -> bool:
        if ours is None or theirs is None:
            return False
        if ours.shape != theirs.shape:
            return ours.size == theirs.size == 0
        return np.allclose(ours, theirs, rtol=tolerance, atol=0)

    these, those = _numbers(first), _numbers(second)
    return [key for key in these | those if not same(these.get(key), those.get(key))]


def save_grid(grid: Grid, path: str | PathLike[str]) -> None:
    """Write the grid atomically, with a format version and a checksum of all its contents."""
    origin = np.frombuffer(json.dumps(asdict(grid.origin), default=int).encode(), np.uint8)
    arrays = _numbers(grid) | {"origin": origin, "name": np.array(grid.name)}
    write_npz(Path(path), {"format": FORMAT, "digest": arrays_digest(arrays)} | arrays)


def load_grid(path: str | PathLike[str]) -> Grid:
    """Read what `save_grid` wrote, bit for bit, or raise `DcpError`.

    A grid in format 1 comes back with `origin.lost` set; see `cases.recover_origin`.
    """
    arrays = read_npz(Path(path), _MAX_BYTES)
    try:
        version, digest = arrays.pop("format").item(), arrays.pop("digest").item()
        name = (arrays.pop("name") if version == 1 else arrays["name"]).item()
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
    grid = _assemble(Grid, arrays | {"name": name, "base_mva": float(arrays["base_mva"])})
    if "gen.capability.low" in arrays:
        capability = _assemble(Capability, arrays, "gen.capability.")
        grid = replace(grid, gen=replace(grid.gen, capability=capability))
    return replace(grid, imax=arrays.get("imax"), origin=_origin(arrays.get("origin")))


def _origin(stored: np.ndarray | None) -> Origin:
    def frozen(value: Any) -> Any:
        return tuple(map(frozen, value)) if isinstance(value, list) else value

    if stored is None:
        return Origin(lost=True)
    return Origin(**{key: frozen(value) for key, value in json.loads(stored.tobytes()).items()})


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
