"""Loads from a NumPy archive."""

from dataclasses import fields
from pathlib import Path

import numpy as np

from dcp_jax.errors import DcpError
from dcp_jax.grid import Changes, Grid
from dcp_jax.io.checks import check_size
from dcp_jax.io.files import array_limit, read_npz
from dcp_jax.loads.changes import stored_changes
from dcp_jax.loads.checks import check_loads
from dcp_jax.loads.sets import Loads, numbered

_CHANGES = tuple(field.name for field in fields(Changes))


def read_npz_loads(path: Path, grid: Grid) -> Loads:
    arrays = read_npz(path, array_limit(), ("pd", "qd", "id", "cost", *_CHANGES))
    if missing := [name for name in ("pd", "qd") if name not in arrays]:
        raise DcpError(
            f"{path}: has no array {' or '.join(missing)}; write it with numpy.savez(path, pd=pd, "
            "qd=qd), or, if this is a spreadsheet, save it as CSV"
        )
    for name in ("pd", "qd"):  # widening to float64 can take eight times the space
        check_size(path, -(-arrays[name].size // grid.n_bus), grid.n_bus)
    pd, qd = map(np.atleast_2d, check_loads(grid, arrays["pd"], arrays["qd"], str(path)))

    ids = _column(path, arrays, "id", len(pd), "iuUS", "integers or strings")
    cost = _column(path, arrays, "cost", len(pd), "fiu", "real numbers")
    if cost is not None and np.isinf(cost).any():
        raise DcpError(f"{path}: cost[{np.isinf(cost).argmax()}] is infinite; use NaN for unknown")
    changes = Changes(**{name: arrays[name] for name in _CHANGES if name in arrays})
    return Loads(
        pd,
        qd,
        numbered(len(pd)) if ids is None else tuple(map(_text, ids.tolist())),
        None if cost is None else cost.astype(np.float64),
        changes=stored_changes(path, grid, changes, len(pd)),
    )


def _column(
    path: Path, arrays: dict[str, np.ndarray], name: str, count: int, kinds: str, expected: str
) -> np.ndarray | None:
    if name not in arrays:
        return None
    values = np.atleast_1d(arrays[name])
    if values.shape != (count,) or values.dtype.kind not in kinds:
        raise DcpError(
            f"{path}: {name} must hold {expected}, one per instance: shape ({count},), not "
            f"{values.dtype} of shape {values.shape}"
        )
    return values


def _text(value: bytes | str | int) -> str:
    encoded = value if isinstance(value, bytes) else str(value).encode(errors="replace")
    return encoded.decode(errors="replace")
