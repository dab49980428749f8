"""Solved instances on disk: one file per grid, model and load."""

import hashlib
import os
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from dcp_jax.duals import Dual, DualPrediction
from dcp_jax.grid import Array, Changes, Grid, apply_changes
from dcp_jax.grid.islands import phase_shifts
from dcp_jax.grid.storage import grid_digest
from dcp_jax.io.files import read_npz, with_prefix, write_npz
from dcp_jax.io.machine import cache_home
from dcp_jax.solvers.solution import Primal, Solution

# Of a file. Those of version 1 do not say so, and lie in the same folder.
VERSION = 2
_FOLDER = "labels-v1"
_PARTS = {"primal": Primal, "prediction": DualPrediction, "dual": Dual, "ray": Dual}
_MAX_BYTES = 2**30


class LabelCache:
    """The labels of one grid. Writes are atomic, so any number of processes may share it."""

    def __init__(self, grid: Grid) -> None:
        self._grid, self._digest = grid, grid_digest(grid)
        self._folder = Path(os.environ.get("DCP_CACHE_DIR") or cache_home(), _FOLDER)

    def path(self, model: str, pd: Array, qd: Array, changes: Changes | None = None) -> Path:
        """A changed grid is filed as a grid of its own, however its changes were spelled."""
        grid = self._digest if changes is None else grid_digest(apply_changes(self._grid, changes))
        load = np.array([pd, qd], dtype="<f8") + 0.0  # adding 0 turns -0 into 0
        return self._folder / grid / model / f"{hashlib.sha256(load.tobytes()).hexdigest()}.npz"

    def read(self, model: str, path: Path, *, dual: bool) -> Solution | None:
        """None if the file is missing, damaged or outdated, or lacks a wanted dual: solve again."""
        try:
            arrays = read_npz(path, _MAX_BYTES)
            version = arrays.pop("version", np.array(1)).item()
            parts = {
                name: with_prefix(arrays, f"{name}.") for name in _PARTS if dual or name != "dual"
            }
            solution = Solution(
                **{name: x.item() for name, x in arrays.items() if "." not in name},
                **{name: _PARTS[name](**part) for name, part in parts.items() if part},
            )
        except (TypeError, ValueError):  # which includes DcpError
            return None
        if dual and solution.dual is None and solution.certified_bound is not None:
            return None
        if version == 1:
            return self._still_right(model, solution)
        return solution if version == VERSION else None

    def _still_right(self, model: str, solution: Solution) -> Solution | None:
        """What is left of a label of version 1, when "infeasible" needed no proof."""
        if model == "ac" and solution.status == "optimal":
            return solution
        if self._troubled_version_1:
            return None
        if model == "ac" and solution.status == "infeasible":
            return replace(solution, status="locally_infeasible")
        has_answer = solution.objective is not None or solution.certified_bound is not None
        return solution if has_answer else None

    @cached_property
    def _troubled_version_1(self) -> bool:
        """Its solvers failed, or gave weak bounds, at large phase shifts and at huge limits."""
        grid, gen = self._grid, self._grid.gen
        limits = np.abs(np.concatenate([grid.smax, gen.pmin, gen.pmax, gen.qmin, gen.qmax]))
        huge = (limits > 1e5) & (limits < np.inf)
        return bool(huge.any() or (np.abs(phase_shifts(grid)) > np.radians(20)).any())


def write_label(path: Path, solution: Solution) -> None:
    arrays = _present(solution) | {"version": VERSION}
    for part in _PARTS:
        if part in arrays:
            arrays |= {f"{part}.{name}": x for name, x in _present(arrays.pop(part)).items()}
    write_npz(path, arrays)


def _present(record: Any) -> dict[str, Any]:
    return {name: value for name, value in vars(record).items() if value is not None}
