"""What every source of loads must pass: shape, finiteness and size."""

import warnings
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from dcp_jax.errors import DcpError
from dcp_jax.grid import Grid
from dcp_jax.io import files
from dcp_jax.loads.sets import Floats

MAX_INSTANCES = 10**7
MAX_ARRAY_BYTES = files.MAX_ARRAY_BYTES  # of pd and qd together


def check_loads(
    grid: Grid, pd: ArrayLike, qd: ArrayLike, source: str = "loads"
) -> tuple[Floats, Floats]:
    """Return pd and qd as float64, both (buses,) or both (instances, buses), or raise `DcpError`.

    `source` names them in the message.
    """
    pd, qd = _checked(grid, pd, f"{source}: pd"), _checked(grid, qd, f"{source}: qd")
    if pd.shape != qd.shape:
        raise DcpError(f"{source}: pd has shape {pd.shape} but qd has shape {qd.shape}")
    return pd, qd


def array_limit() -> int:
    """The most bytes that loads may fill."""
    return files.array_limit(MAX_ARRAY_BYTES)


def check_size(path: Path, instances: int, buses: int) -> None:
    """Refuse a file, before its arrays are allocated, that is empty or too large."""
    if instances == 0:
        raise DcpError(f"{path}: holds no instances")
    most = min(MAX_INSTANCES, array_limit() // (16 * buses))
    if instances > most:
        raise DcpError(
            f"{path}: {instances:,} instances are more than the limit of {most:,} for "
            f"{buses:,} buses on this machine; split the file"
        )


def too_many_rows(path: Path) -> DcpError:
    return DcpError(f"{path}: more than the limit of {MAX_INSTANCES:,} rows; split the file")


def warn(path: Path, message: str) -> None:
    warnings.warn(f"{path}: {message}", stacklevel=2)


def _checked(grid: Grid, values: ArrayLike, name: str) -> Floats:
    try:
        array = np.asarray(values)
    except (TypeError, ValueError) as error:
        raise DcpError(f"{name} is not an array of numbers: {error}") from error
    if array.dtype.kind not in "fiu":
        raise DcpError(f"{name} must hold real numbers, not {array.dtype}")
    buses = grid.n_bus
    if array.ndim not in (1, 2) or array.shape[-1] != buses:
        transposed = array.ndim == 2 and len(array) == buses
        raise DcpError(
            f"{name} has shape {array.shape}, but {grid.name} needs one value per bus: "
            f"({buses},) or (instances, {buses}){'; transpose it' if transposed else ''}"
        )
    array = array.astype(np.float64, copy=False)
    if not np.isfinite(array).all() or np.ma.is_masked(values):
        bad = ~np.isfinite(array) | np.ma.getmask(values)
        index = [int(k) for k in np.unravel_index(bad.argmax(), bad.shape)]
        value = "masked" if np.isfinite(array[*index]) else array[*index]
        raise DcpError(f"{name}{index} is {value} (bus {grid.bus_ids[index[-1]]})")
    return array
