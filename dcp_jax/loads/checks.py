"""What every source of loads must pass: shape and finiteness."""

import numpy as np
from numpy.typing import ArrayLike

from dcp_jax.errors import DcpError
from dcp_jax.grid import Grid
from dcp_jax.loads.sets import Floats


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
