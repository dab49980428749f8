"""Loads, outages, stored objectives and solutions from a PGLearn dataset.

The layout is ROOT/case.json, ROOT/SPLIT/input.h5 and ROOT/SPLIT/FORMULATION/meta.h5, each
perhaps gzipped. A dataset that was never split has input.h5 in its root. The Parquet form has the
same arrays as columns.
"""

import json
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
from scipy.sparse import csr_array

from dcp_jax.cases import read_case
from dcp_jax.cases.pglearn import find_case_json
from dcp_jax.datasets.shards import Shards, find_shards
from dcp_jax.errors import DcpError
from dcp_jax.grid import Changes, Grid
from dcp_jax.grid.storage import grid_differences
from dcp_jax.io.case_sizes import MAX_BYTES
from dcp_jax.io.text import read_text
from dcp_jax.loads.changes import stored_changes
from dcp_jax.loads.checks import check_loads, check_size, warn
from dcp_jax.loads.hdf5 import dataset, find_h5, open_h5
from dcp_jax.loads.sets import Floats, Loads, Solutions

# A split is its folder or its Parquet files. An array is asked for by name, shape and kinds.
Split: TypeAlias = Path | Shards
Arrays: TypeAlias = Callable[[str, tuple[int | None, ...], str], Any]

_FORMULATIONS = {
    "ac": ("ACOPF",),
    "soc": ("SOCOPF", "SOCOPFQuad"),
    "sdp": ("SparseSDPOPF", "SDPOPF"),
}
_SOLVED = (b"OPTIMAL", b"LOCALLY_SOLVED", b"SLOW_PROGRESS")  # as in PGLearn's own merge step
# Neither these nor the nominal load change what an instance costs; c2 is dealt with apart.
_MAY_DIFFER = {"pd", "qd", "topology.bus_ids", "gen.cost.c2"}
_VALUES_PER_BLOCK = 2**22


@dataclass(frozen=True)
class PgLearn:
    """A dataset whose case is known to be `grid`."""

    grid: Grid
    bus_of_load: csr_array  # (loads, buses), one 1 in each row
    statuses: dict[str, np.ndarray]  # the case's own; the grid has only the parts in service

    def read(self, split: Split) -> Loads:
        """The instances of one split; their ids are PGLearn's seeds."""
        if isinstance(split, Shards):
            check_size(split.files[0], len(split), self.grid.n_bus)
        with _open(split, "input") as (path, array):
            seeds = array("seed", (None,), "iu")
            check_size(path, len(seeds), self.grid.n_bus)
            seeds = seeds[()]
            changes = Changes(**{k: self._status(path, array, k, seeds) for k in self.statuses})
            pd, qd = (self._per_bus(array, name, len(seeds)) for name in ("pd", "qd"))
        pd, qd = check_loads(self.grid, pd, qd, str(path))
        objectives = self._objectives(path, split, seeds)
        ids, stored = tuple(map(str, seeds)), stored_changes(path, self.grid, changes, len(seeds))
        return Loads(pd, qd, ids, objectives.pop("ac", None), objectives, stored)

    def solutions(self, split: Split) -> Solutions:
        loads, running = self.read(split), self.statuses["gen_status"]
        with _open(split, "ACOPF/primal") as (_, array):
            vm, va = (array(k, loads.pd.shape, "f")[()].astype(np.float64) for k in ("vm", "va"))
            pg, qg = (array(k, (len(loads), len(running)), "f")[()] for k in ("pg", "qg"))
        with np.errstate(all="ignore"):
            parts = [vm * np.exp(1j * va), pg[:, running], qg[:, running]]
        if _has(split, "ACOPF/meta"):
            unsolved = np.isnan(_objective(split, "ACOPF", np.array(list(map(int, loads.ids)))))
            for part in parts:
                part[unsolved] = np.nan
        return Solutions(loads, *parts)

    def _per_bus(self, array: Arrays, name: str, count: int) -> Floats:
        per_load = array(name, (count, self.bus_of_load.shape[0]), "f")
        per_bus = np.empty((count, self.grid.n_bus))
        for block in _blocks(count, max(self.bus_of_load.shape)):
            per_bus[block] = per_load[block].astype(np.float64) @ self.bus_of_load
        return per_bus

    def _status(self, path: Path, array: Arrays, name: str, seeds: np.ndarray) -> np.ndarray:
        in_case = self.statuses[name]
        stored = array(name, (len(seeds), len(in_case)), "biuf")
        status = np.empty((len(seeds), in_case.sum()), bool)
        for block in _blocks(*stored.shape):
            values = stored[block]
            if (bad := np.argwhere((values != 0) & ((values != 1) | ~in_case))).size:
                row, unit = bad[0]
                allowed = "0 or 1" if in_case[unit] else "0, as the case has it out of service"
                raise DcpError(
                    f"{path}: in the instance with seed {seeds[block][row]}, {name} of number "
                    f"{unit + 1} must be {allowed}"
                )
            status[block] = values[:, in_case]
        return status

    def _objectives(self, path: Path, split: Split, seeds: np.ndarray) -> dict[str, Floats]:
        found = {}
        for model, names in _FORMULATIONS.items():
            if name := next((name for name in names if _has(split, f"{name}/meta")), None):
                found[model] = name
        if found and np.any(self.grid.gen.cost.c2):
            warn(
                path.parent,
                "not using the stored objectives: PGLearn leaves out the quadratic cost terms "
                "that this grid has; train with --costs linear to use them",
            )
            return {}
        return {model: _objective(split, name, seeds) for model, name in found.items()}


def find_split(path: Path, name: str) -> Split | None:
    """The split that `path` is, or else the split `name` of the dataset that it is."""
    if path.name in ("primal.h5", "primal.h5.gz") and path.is_file():
        path = path.resolve().parent.parent
    folders = (folder for folder in (path, path / name) if find_h5(folder, "input"))
    return next(folders, None) or find_shards(path, name)


def open_dataset(path: Path, split: Split, grid: Grid) -> PgLearn:
    """Open the dataset of a `split` that was found at `path`, if its case is `grid`."""
    folder = split.files[0].parent if isinstance(split, Shards) else split
    if case := next(filter(None, map(find_case_json, (folder, folder.resolve().parent))), None):
        _require_same_case(case.parent, grid)
        return _dataset(read_text(case, MAX_BYTES), grid)
    if isinstance(split, Shards):
        _require_same_case(split.files[0], grid)
        return _dataset(split.case_text(), grid)
    raise DcpError(f"{path}: not a PGLearn dataset: neither it nor its parent has case.json")


def _require_same_case(root: Path, grid: Grid) -> None:
    theirs = read_case(root).grid
    # Their admittances were computed by other code, so the last digits may differ.
    fields = grid_differences(theirs, grid, tolerance=1e-9)
    if fields := [field for field in fields if field not in _MAY_DIFFER]:
        what = ", ".join(fields[:4]) + (", ..." if len(fields) > 4 else "")
        if theirs.n_bus != grid.n_bus:
            what = f"its {theirs.n_bus} buses against {grid.n_bus}"
        raise DcpError(
            f"{root}: the dataset's own case differs from the grid {grid.name} in {what}; "
            "train with the dataset's folder as the case"
        )


def _dataset(case: str, grid: Grid) -> PgLearn:
    """`read_case` has checked these fields."""
    document = json.loads(case)
    data = document.get("data", document)
    pairs = [(load - 1, bus) for bus, loads in enumerate(data["bus_loads"]) for load in loads]
    entries = tuple(np.array(pairs, np.int64).reshape(-1, 2).T)
    bus_of_load = csr_array((np.ones(len(pairs)), entries), (len(pairs), grid.n_bus))
    statuses = {name: np.array(data[name], bool) for name in ("branch_status", "gen_status")}
    return PgLearn(grid, bus_of_load, statuses)


def _has(split: Split, meta: str) -> bool:
    return split.has(f"{meta}/seed") if isinstance(split, Shards) else bool(find_h5(split, meta))


@contextmanager
def _open(split: Split, group: str) -> Iterator[tuple[Path, Arrays]]:
    """The file that holds a group of arrays, such as "ACOPF/meta", and a way to get them."""
    if isinstance(split, Shards):
        yield split.files[0], lambda name, *form: split.column(f"{group}/{name}", *form)
        return
    if (path := find_h5(split, group)) is None:
        raise DcpError(f"{split}: this PGLearn split has no {group}.h5 or {group}.h5.gz")
    with open_h5(path) as file:
        yield path, partial(dataset, path, file)


def _objective(split: Split, formulation: str, seeds: np.ndarray) -> Floats:
    with _open(split, f"{formulation}/meta") as (path, array):

        def column(name: str, kinds: str) -> np.ndarray:
            return array(name, seeds.shape, kinds)[()]

        if not np.array_equal(column("seed", "iu"), seeds):
            raise DcpError(f"{path}: its seeds are not those of the split's input")
        objective = column("primal_objective_value", "f").astype(np.float64)
        try:
            ended, point = (
                column(f"{k}_status", "OS").astype("S64") for k in ("termination", "primal")
            )
        except UnicodeError as error:
            raise DcpError(f"{path}: a solver's status is not plain text") from error
    solved = np.isin(ended, _SOLVED) & (point == b"FEASIBLE_POINT")
    return np.where(solved & np.isfinite(objective), objective, np.nan)


def _blocks(rows: int, columns: int) -> list[slice]:
    step = max(1, _VALUES_PER_BLOCK // max(1, columns))
    return [slice(start, start + step) for start in range(0, rows, step)]
