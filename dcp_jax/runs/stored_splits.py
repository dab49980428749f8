"""A run's splits: sampled ones by their seed, all others as a copy of the loads."""

import json
from pathlib import Path
from typing import Any

import numpy as np

from dcp_jax.errors import DcpError
from dcp_jax.grid import Changes, Grid
from dcp_jax.io.files import arrays_digest, read_npz, with_prefix, write_npz
from dcp_jax.loads import Loads, LoadSet, Splits, changes_of
from dcp_jax.loads.sampler import SampledLoads
from dcp_jax.loads.sets import numbered
from dcp_jax.runs.manifest import Manifest, checksums, verified

_RELAXATION = "relaxation."
_CHANGE = "change."


def describe_splits(grid: Grid, splits: Splits) -> dict[str, dict[str, Any]]:
    """The manifest's `splits`; equal descriptions mean equal loads."""
    return {name: _describe(grid, name, loads) for name, loads in vars(splits).items()}


def save_splits(folder: Path, manifest: Manifest, splits: Splits) -> dict[str, str]:
    """Write the copies that the manifest calls for, and return their checksums."""
    files: dict[str, str] = {}
    for name, loads in vars(splits).items():
        if file := manifest.splits[name].get("file"):
            write_npz(folder / file, _arrays(loads))
            files |= checksums(folder, file)
    return files


def load_splits(folder: Path, manifest: Manifest, grid: Grid) -> Splits:
    def load(entry: dict[str, Any]) -> LoadSet:
        if "file" in entry:
            return _read_copy(verified(folder, manifest, entry["file"]))
        load_range = tuple(entry["load_range"])
        nominal = np.array([grid.pd, grid.qd])
        return SampledLoads(nominal, entry["seed"], load_range, entry["start"], entry["count"])

    return Splits(**{name: load(entry) for name, entry in manifest.splits.items()})


def _describe(grid: Grid, name: str, loads: LoadSet) -> dict[str, Any]:
    if isinstance(loads, SampledLoads) and np.array_equal(loads.nominal, [grid.pd, grid.qd]):
        return {
            "seed": loads.seed,
            "load_range": list(loads.load_range),
            "start": loads.start,
            "count": loads.count,
        }
    arrays = _arrays(loads)
    if arrays["pd"].shape[1:] != (grid.n_bus,):
        raise DcpError(
            f"the {name} loads have shape {arrays['pd'].shape}, but {grid.name} has "
            f"{grid.n_bus} buses"
        )
    return {"file": f"loads/{name}.npz", "count": len(loads), "digest": arrays_digest(arrays)}


def _arrays(loads: LoadSet) -> dict[str, np.ndarray]:
    if not isinstance(loads, Loads):
        rows = np.arange(len(loads))
        loads = Loads(*loads.take(rows), ids=numbered(len(rows)), changes=changes_of(loads, rows))
    # JSON, because an array of strings would pad every id to the longest.
    ids = np.frombuffer(json.dumps(loads.ids).encode(), np.uint8)
    arrays: dict[str, np.ndarray] = {"pd": loads.pd, "qd": loads.qd, "ids_json": ids}
    if loads.cost is not None:
        arrays["cost"] = loads.cost
    if loads.changes is not None:
        arrays |= {_CHANGE + name: np.asarray(x) for name, x in loads.changes.given.items()}
    return arrays | {_RELAXATION + model: values for model, values in loads.relaxations.items()}


def _read_copy(path: Path) -> Loads:
    arrays = read_npz(path, limit=path.stat().st_size)  # copies are not compressed
    relaxations, changed = with_prefix(arrays, _RELAXATION), with_prefix(arrays, _CHANGE)
    changes = Changes(**changed) if changed else None
    ids = tuple(json.loads(arrays["ids_json"].tobytes()))
    return Loads(arrays["pd"], arrays["qd"], ids, arrays.get("cost"), relaxations, changes)
