"""PGLearn: one case, and splits of loads and outages with their objectives and solutions.

The case is a case.json in the split's folder or the one above it, or else the text in its rows.
"""

from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from dcp_jax.datasets.model import TOLERANCE, Instances, other_case
from dcp_jax.datasets.pglearn_case import case_data, find_case_json, owners, read_pglearn
from dcp_jax.datasets.pglearn_splits import Group, H5Split, ParquetSplit, true_and_given
from dcp_jax.errors import DcpError
from dcp_jax.grid import Changes, Grid
from dcp_jax.grid.changes import unchanged
from dcp_jax.grid.storage import grid_differences
from dcp_jax.io.case_sizes import MAX_BYTES
from dcp_jax.io.checks import check_size, naming, warn
from dcp_jax.io.text import parse_json, read_text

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
    split: H5Split | ParquetSplit

    def grid(self, left_out: list[str]) -> Grid:
        return self._case(left_out)[2]

    def read(self, grid: Grid) -> Instances:
        """The ids are PGLearn's seeds."""
        source, case, theirs = self._case([])
        _require_same_case(source, theirs, grid)
        buses = owners(case, "bus_loads", grid.n_bus, len(case["pd"]))
        in_case = {name: np.array(case[name], bool) for name in ("branch_status", "gen_status")}
        with self.split.open("input") as (path, group):
            seeds = group("seed", (None,), "iu")
            check_size(path, len(seeds), grid.n_bus)
            seeds = seeds[()]
            changes = {k: _status(path, group, k, seeds, x) for k, x in in_case.items()}
            for name, usual in unchanged(grid).items():
                if name not in changes and case.get(f"dcp_varies_{name}"):
                    changes[name] = group(name, (len(seeds), len(usual)), "f")[()]
            per_load = (group(name, (len(seeds), len(buses)), "f") for name in ("pd", "qd"))
            pd, qd = (_per_bus(values, buses, grid.n_bus) for values in per_load)
        objectives = self._objectives(path, grid, theirs, seeds)
        solution = partial(self._solution, seeds, grid.n_bus, in_case["gen_status"])
        ids = tuple(map(str, seeds))
        return Instances(path, ids, pd, qd, Changes(**changes), objectives, solution)

    def _case(self, left_out: list[str]) -> tuple[Path, dict[str, Any], Grid]:
        above = (place.parent for place in true_and_given(self.split.folder))
        found = next(filter(None, map(find_case_json, (self.split.folder, *above))), None)
        path, text = (found, read_text(found, MAX_BYTES)) if found else self.split.own_case()
        with naming(path):
            if (case := case_data(parse_json(text))) is None:
                raise DcpError("its case is not one of PGLearn")
            return path, case, read_pglearn(case, path, left_out)

    def _solution(
        self, seeds: np.ndarray, buses: int, running: np.ndarray
    ) -> tuple[np.ndarray, ...]:
        with self.split.open("ACOPF/primal") as (_, group):
            vm, va = (group(k, (len(seeds), buses), "f")[()].astype(float) for k in ("vm", "va"))
            pg, qg = (group(k, (len(seeds), len(running)), "f")[()] for k in ("pg", "qg"))
        with np.errstate(all="ignore"):
            parts = vm * np.exp(1j * va), pg[:, running], qg[:, running]
        if self.split.has("ACOPF/meta"):
            unsolved = np.isnan(self._objective("ACOPF", seeds))
            for part in parts:
                part[unsolved] = np.nan
        return parts

    def _objectives(
        self, path: Path, grid: Grid, theirs: Grid, seeds: np.ndarray
    ) -> dict[str, np.ndarray]:
        found = {}
        for model, names in _FORMULATIONS.items():
            if name := next((name for name in names if self.split.has(f"{name}/meta")), None):
                found[model] = name
        if found and not np.allclose(grid.gen.cost.c2, theirs.gen.cost.c2, TOLERANCE, 0):
            cause = (
                "they include quadratic cost terms that are not this grid's"
                if theirs.gen.cost.c2.any()
                else "PGLearn leaves out the quadratic cost terms that this grid has; train with "
                "--costs linear to use them"
            )
            warn(path.parent, f"not using the stored objectives: {cause}")
            return {}
        return {model: self._objective(name, seeds) for model, name in found.items()}

    def _objective(self, formulation: str, seeds: np.ndarray) -> np.ndarray:
        with self.split.open(f"{formulation}/meta") as (path, group):
            if not np.array_equal(group("seed", seeds.shape, "iu")[()], seeds):
                raise DcpError(f"{path}: its seeds are not those of the split's input")
            objective = group("primal_objective_value", seeds.shape, "f")[()].astype(float)
            statuses = (group(f"{k}_status", seeds.shape, "OS") for k in ("termination", "primal"))
            try:
                ended, point = (status[()].astype("S64") for status in statuses)
            except UnicodeError as error:
                raise DcpError(f"{path}: a solver's status is not plain text") from error
        solved = np.isin(ended, _SOLVED) & (point == b"FEASIBLE_POINT")
        return np.where(solved & np.isfinite(objective), objective, np.nan)


def _require_same_case(path: Path, theirs: Grid, grid: Grid) -> None:
    if theirs.n_bus != grid.n_bus:
        raise other_case(path, grid, f"its {theirs.n_bus} buses against {grid.n_bus}")
    if fields := [x for x in grid_differences(theirs, grid, TOLERANCE) if x not in _MAY_DIFFER]:
        raise other_case(path, grid, ", ".join(fields[:4]) + ", ..." * (len(fields) > 4))


def _per_bus(per_load: Any, buses: np.ndarray, n_bus: int) -> np.ndarray:
    loads = np.arange(len(buses))
    bus_of_load = csr_array((np.ones(len(loads)), (loads, buses)), (len(loads), n_bus))
    per_bus = np.empty((len(per_load), n_bus))
    for block in _blocks(len(per_load), max(bus_of_load.shape)):
        per_bus[block] = per_load[block].astype(float) @ bus_of_load
    return per_bus


def _status(
    path: Path, group: Group, name: str, seeds: np.ndarray, in_case: np.ndarray
) -> np.ndarray:
    """Of the parts that the case has in service, which are those of the grid."""
    stored = group(name, (len(seeds), len(in_case)), "biuf")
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


def _blocks(rows: int, columns: int) -> list[slice]:
    step = max(1, _VALUES_PER_BLOCK // max(1, columns))
    return [slice(start, start + step) for start in range(0, rows, step)]
