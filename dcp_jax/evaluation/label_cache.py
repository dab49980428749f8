"""Solved instances on disk: one file per grid, model and load."""

import hashlib
import os
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np

from dcp_jax.duals import Dual
from dcp_jax.errors import DcpError
from dcp_jax.grid import Changes, apply_changes
from dcp_jax.grid.model import Array, Grid
from dcp_jax.grid.storage import grid_digest
from dcp_jax.io.files import read_npz, write_npz
from dcp_jax.solvers.solution import Primal, Solution

# Names a folder, so releases never read each other's labels. Raise it when the layout of a file
# changes, or when the solvers' answers do.
VERSION = 1
_MAX_BYTES = 2**30


def cache_folder() -> Path:
    if chosen := os.environ.get("DCP_CACHE_DIR"):
        return Path(chosen)
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "dcp_jax"


class LabelCache:
    """The labels of one grid. Writes are atomic, so any number of processes may share it."""

    def __init__(self, grid: Grid) -> None:
        self._grid, self._digest = grid, grid_digest(grid)
        self._folder = cache_folder() / f"labels-v{VERSION}"

    def path(self, model: str, pd: Array, qd: Array, changes: Changes | None = None) -> Path:
        """A changed grid is filed as a grid of its own, however its changes were spelled."""
        grid = self._digest if changes is None else grid_digest(apply_changes(self._grid, changes))
        load = np.array([pd, qd], dtype="<f8") + 0.0  # adding 0 turns -0 into 0
        return self._folder / grid / model / f"{hashlib.sha256(load.tobytes()).hexdigest()}.npz"


def write_label(path: Path, solution: Solution) -> None:
    arrays = _present(solution)
    for part in ("primal", "dual"):
        if part in arrays:
            arrays |= {f"{part}.{name}": x for name, x in _present(arrays.pop(part)).items()}
    write_npz(path, arrays)


def read_label(path: Path, *, dual: bool) -> Solution | None:
    """None if the file is missing, is damaged, or lacks a wanted dual: solve again."""
    try:
        arrays = read_npz(path, _MAX_BYTES)
        solution = Solution(
            **{name: x.item() for name, x in arrays.items() if "." not in name},
            primal=_part(Primal, "primal.", arrays),
            dual=_part(Dual, "dual.", arrays) if dual else None,
        )
    except (DcpError, TypeError):
        return None
    lacks_dual = dual and solution.dual is None and solution.certified_bound is not None
    return None if lacks_dual else solution


def _present(record: Any) -> dict[str, Any]:
    values = {field.name: getattr(record, field.name) for field in fields(record)}
    return {name: value for name, value in values.items() if value is not None}


def _part(kind: type, prefix: str, arrays: dict[str, Array]) -> Any:
    found = {name.removeprefix(prefix): x for name, x in arrays.items() if name.startswith(prefix)}
    return kind(**found) if found else None
