"""Loads and stored objectives from a PGLearn dataset.

The layout is ROOT/case.json, ROOT/SPLIT/input.h5 and ROOT/SPLIT/FORMULATION/meta.h5, each
perhaps gzipped. A dataset that was never split has input.h5 in its root.
"""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from scipy.sparse import csr_array

from dcp_jax.cases import load_case
from dcp_jax.cases.limits import MAX_BYTES
from dcp_jax.cases.pglearn import find_case_json
from dcp_jax.errors import DcpError
from dcp_jax.grid import Grid
from dcp_jax.grid.storage import grid_differences
from dcp_jax.io.text import read_text
from dcp_jax.loads.checks import check_loads, check_size, warn
from dcp_jax.loads.hdf5 import dataset, find_h5, open_h5
from dcp_jax.loads.sets import Floats, Loads

if TYPE_CHECKING:
    import h5py

_FORMULATIONS = {
    "ac": ("ACOPF",),
    "soc": ("SOCOPF", "SOCOPFQuad"),
    "sdp": ("SparseSDPOPF", "SDPOPF"),
}
_SOLVED = (b"OPTIMAL", b"LOCALLY_SOLVED")
# Neither these nor the nominal load change what an instance costs; c2 is dealt with apart.
_MAY_DIFFER = {"pd", "qd", "topology.bus_ids", "gen.cost.c2"}
_VALUES_PER_BLOCK = 2**22


@dataclass(frozen=True)
class Dataset:
    """A dataset whose case is known to be `grid`."""

    grid: Grid
    bus_of_load: csr_array  # (loads, buses), one 1 in each row
    statuses: dict[str, np.ndarray]  # the case's own branch_status and gen_status

    def read(self, folder: Path) -> Loads:
        """The instances of one split's folder; their ids are PGLearn's seeds."""
        path = find_h5(folder, "input")
        if path is None:
            raise DcpError(f"{folder}: a PGLearn split needs input.h5 or input.h5.gz")
        with open_h5(path) as file:
            seeds = dataset(path, file, "seed", (None,), "iu")
            check_size(path, len(seeds), self.grid.n_bus)
            seeds = seeds[()]
            self._refuse_outages(path, file, seeds)
            pd, qd = (self._per_bus(path, file, name, len(seeds)) for name in ("pd", "qd"))
        pd, qd = check_loads(self.grid, pd, qd, str(path))
        objectives = self._objectives(folder, seeds)
        return Loads(pd, qd, tuple(map(str, seeds)), objectives.pop("ac", None), objectives)

    def _per_bus(self, path: Path, file: "h5py.File", name: str, count: int) -> Floats:
        per_load = dataset(path, file, name, (count, self.bus_of_load.shape[0]), "f")
        per_bus = np.empty((count, self.grid.n_bus))
        for block in _blocks(count, max(self.bus_of_load.shape)):
            per_bus[block] = per_load[block].astype(np.float64) @ self.bus_of_load
        return per_bus

    def _refuse_outages(self, path: Path, file: "h5py.File", seeds: np.ndarray) -> None:
        for name, nominal in self.statuses.items():
            status = dataset(path, file, name, (len(seeds), len(nominal)), "biuf")
            for block in _blocks(*status.shape):
                if (changed := np.argwhere(status[block] != nominal)).size:
                    row, unit = changed[0]
                    raise DcpError(
                        f"{path}: the instance with seed {seeds[block][row]} has an outage: "
                        f"{name} differs from the case's at number {unit + 1}. A proxy holds "
                        'for one topology; use a dataset whose status sampler is "Full"'
                    )

    def _objectives(self, folder: Path, seeds: np.ndarray) -> dict[str, Floats]:
        files = {}
        for model, names in _FORMULATIONS.items():
            if path := next(filter(None, (find_h5(folder / n, "meta") for n in names)), None):
                files[model] = path
        if files and np.any(self.grid.gen.cost.c2):
            warn(
                folder,
                "not using the stored objectives: PGLearn leaves out the quadratic cost terms "
                "that this grid has; train with --costs linear to use them",
            )
            return {}
        return {model: _objective(path, seeds) for model, path in files.items()}


def open_dataset(folder: Path, grid: Grid) -> Dataset:
    """Open the dataset that `folder` is the root or a split of, if its case is `grid`."""
    for root in (folder, folder.resolve().parent):
        if case := find_case_json(root):
            _require_same_case(root, grid)
            return _dataset(case, grid)
    raise DcpError(
        f"{folder}: not a PGLearn dataset: neither it nor its parent has case.json or case.json.gz"
    )


def _require_same_case(root: Path, grid: Grid) -> None:
    theirs = load_case(root)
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


def _dataset(path: Path, grid: Grid) -> Dataset:
    """`load_case` has checked these fields."""
    document = json.loads(read_text(path, MAX_BYTES))
    data = document.get("data", document)
    pairs = [(load - 1, bus) for bus, loads in enumerate(data["bus_loads"]) for load in loads]
    entries = tuple(np.array(pairs, np.int64).reshape(-1, 2).T)
    bus_of_load = csr_array((np.ones(len(pairs)), entries), (len(pairs), grid.n_bus))
    statuses = {name: np.array(data[name], bool) for name in ("branch_status", "gen_status")}
    return Dataset(grid, bus_of_load, statuses)


def _objective(path: Path, seeds: np.ndarray) -> Floats:
    with open_h5(path) as file:

        def column(name: str, kinds: str) -> np.ndarray:
            return dataset(path, file, name, seeds.shape, kinds)[()]

        if not np.array_equal(column("seed", "iu"), seeds):
            raise DcpError(f"{path}: its seeds are not those of the split's input.h5")
        objective = column("primal_objective_value", "f").astype(np.float64)
        solved = np.isin(column("termination_status", "OS").astype("S64"), _SOLVED)
        feasible = column("primal_status", "OS").astype("S64") == b"FEASIBLE_POINT"
    return np.where(solved & feasible & np.isfinite(objective), objective, np.nan)


def _blocks(rows: int, columns: int) -> list[slice]:
    step = max(1, _VALUES_PER_BLOCK // max(1, columns))
    return [slice(start, start + step) for start in range(0, rows, step)]
