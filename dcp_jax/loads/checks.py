"""What every source of loads must pass: shape, finiteness and size."""

from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from dcp_jax.errors import DcpError
from dcp_jax.grid import Changes, Grid, check_changes
from dcp_jax.grid.changes import unchanged
from dcp_jax.io.checks import check_memory, check_size
from dcp_jax.loads.sets import Floats, Loads, numbered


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


def checked_loads(path: Path, grid: Grid, loads: Loads) -> Loads:
    """A file's instances, with ids, and with a row each of the changes that change anything."""
    for array in (loads.pd, loads.qd):  # widening to float64 can take eight times the space
        check_size(path, -(-array.size // grid.n_bus), grid.n_bus)
    pd, qd = map(np.atleast_2d, check_loads(grid, loads.pd, loads.qd, str(path)))
    given, usual = check_changes(grid, loads.changes, len(pd), str(path)).given, unchanged(grid)
    changed = {name: x for name, x in given.items() if (x != usual[name]).any()}
    check_memory(path, len(pd) * sum(usual[name].nbytes for name in changed), "its changes")
    rows = {name: np.tile(x, (len(pd), 1)) if x.ndim == 1 else x for name, x in changed.items()}
    ids = loads.ids or numbered(len(pd))
    return replace(loads, pd=pd, qd=qd, ids=ids, changes=Changes(**rows) if rows else None)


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
