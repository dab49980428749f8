"""The output of gridfm-datakit: Parquet tables with a row per scenario and part.

Powers are in MW and angles in degrees. Parts keep the tables' own numbers, from 0.
"""

import os
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from dcp_jax.datasets.matching import Own, matched
from dcp_jax.datasets.model import Instances, assemble_grid, zero_for_no_limit
from dcp_jax.errors import DcpError
from dcp_jax.grid import Changes, Grid
from dcp_jax.io.checks import check_memory, naming
from dcp_jax.io.parquet import count_rows, read_columns
from dcp_jax.io.text import read_text

_ENDS = ("ff", "ft", "tf", "tt")
_ADMITTANCES = tuple(f"Y{ends}_{part}" for ends in _ENDS for part in "ri")
_COSTS = ("cp0_eur", "cp1_eur_per_mw", "cp2_eur_per_mw2")
# For each table: its key, its status, the columns that no `Changes` can hold, and the others.
_TABLES = {
    "bus": ("bus", None, ("min_vm_pu", "max_vm_pu", "GS", "BS"), ("Pd", "Qd", "Vm", "Va")),
    "gen": (
        "idx",
        "in_service",
        ("bus", "min_q_mvar", "max_q_mvar"),
        ("min_p_mw", "max_p_mw", *_COSTS, "p_mw", "q_mvar"),
    ),
    "branch": (
        "idx",
        "br_status",
        ("from_bus", "to_bus", *_ADMITTANCES, "ang_min", "ang_max", "rate_a"),
        ("pf", "qf"),
    ),
}
_NAMES = {"bus": "bus", "gen": "generator", "branch": "branch"}
_MAX_LOG_BYTES = 2**24


@dataclass(frozen=True)
class _ByScenario:
    """Parts that are never in service are left out."""

    scenarios: np.ndarray
    ids: np.ndarray  # (parts,)
    status: np.ndarray  # (scenarios, parts)
    each: dict[str, np.ndarray]  # (scenarios, parts) the columns that may vary
    first: dict[str, np.ndarray]  # (parts,) all columns, where the part is first in service


@dataclass(frozen=True)
class GridFm:
    folder: Path

    def grid(self, left_out: list[str]) -> Grid:
        """Its nominal load is the scenarios' mean; limits and costs are the first scenario's."""
        return self._read().grid

    def read(self, grid: Grid) -> Instances:
        """Its buses are the case's by rising number, whatever their order in the case file."""
        return matched(self._read(), grid, np.argsort(grid.bus_ids))

    @np.errstate(all="ignore")  # the finished grid and instances are checked
    def _read(self) -> Own:
        bus, gen, branch = (_table(self.folder, name) for name in _TABLES)
        if not all(np.array_equal(table.scenarios, bus.scenarios) for table in (gen, branch)):
            raise DcpError(f"{self.folder}: its three tables do not have the same scenarios")
        if not np.array_equal(bus.ids, np.arange(len(bus.ids))):
            raise DcpError(f"{self.folder}: its buses are not numbered 0, 1, 2, ...")
        voltage = bus.each["Vm"] * np.exp(1j * np.radians(bus.each["Va"]))
        base = self._base_mva(branch, voltage)
        grid = self._grid(base, bus, gen, branch)
        pg, qg = (np.where(gen.status, gen.each[name], 0.0) / base for name in ("p_mw", "q_mvar"))
        polynomials = np.stack([gen.each[name] * base**k for k, name in enumerate(_COSTS)], -1)
        costs = (polynomials * pg[..., None] ** np.arange(3)).sum(axis=-1)
        optima = (
            {"ac": np.where(gen.status, costs, 0.0).sum(axis=1)} if self._holds_optima() else {}
        )
        ids = tuple(str(int(scenario)) for scenario in bus.scenarios)
        pd, qd = bus.each["Pd"] / base, bus.each["Qd"] / base
        pmin, pmax = gen.each["min_p_mw"] / base, gen.each["max_p_mw"] / base
        changes = Changes(branch.status, gen.status, pmin, pmax)
        instances = Instances(self.folder, ids, pd, qd, changes, optima, lambda: (voltage, pg, qg))
        return Own(grid, instances, polynomials)

    def _grid(self, base: float, bus: _ByScenario, gen: _ByScenario, branch: _ByScenario) -> Grid:
        buses = {
            "ids": bus.ids,
            "pd": bus.each["Pd"].mean(axis=0) / base,
            "qd": bus.each["Qd"].mean(axis=0) / base,
            "y_shunt": bus.first["GS"] + 1j * bus.first["BS"],
            "vmin": bus.first["min_vm_pu"],
            "vmax": bus.first["max_vm_pu"],
        }
        branches = _admittances(branch) | {
            "ids": branch.ids,
            "f_bus": branch.first["from_bus"],
            "t_bus": branch.first["to_bus"],
            "smax": branch.first["rate_a"] / base,
            "angmin": np.radians(branch.first["ang_min"]),
            "angmax": np.radians(branch.first["ang_max"]),
        }
        gens = {"ids": gen.ids, "bus": gen.first["bus"]}
        gens |= {f"c{k}": gen.first[name] * base**k for k, name in enumerate(_COSTS)}
        for end in ("min", "max"):
            gens[f"p{end}"] = gen.first[f"{end}_p_mw"] / base
            gens[f"q{end}"] = gen.first[f"{end}_q_mvar"] / base
        folder = Path(os.path.abspath(self.folder))
        name = folder.parent.name if folder.name == "raw" else folder.name
        with naming(self.folder):
            return assemble_grid(name, base, buses, zero_for_no_limit(branches), gens)

    def _base_mva(self, branch: _ByScenario, voltage: np.ndarray) -> float:
        """It is not stored, but flows are in MW and the admittances that give them per unit."""
        ends = np.array([branch.first["from_bus"], branch.first["to_bus"]])
        if not np.isin(ends, np.arange(voltage.shape[1])).all():
            raise DcpError(f"{self.folder}: a branch is linked to a bus that does not exist")
        some, y = slice(100), _admittances(branch)
        v_f, v_t = (voltage[some, end] for end in ends.astype(int))
        per_unit = v_f * np.conj(y["y_ff"] * v_f + y["y_ft"] * v_t)
        stored = branch.each["pf"][some] + 1j * branch.each["qf"][some]
        known = branch.status[some] & np.isfinite(per_unit) & np.isfinite(stored)
        per_unit, stored = per_unit[known], stored[known]
        fitted = np.vdot(per_unit, stored).real / np.vdot(per_unit, per_unit).real
        if not np.linalg.norm(stored - fitted * per_unit) < 1e-3 * np.linalg.norm(stored):
            raise DcpError(
                f"{self.folder}: its flows do not follow from its voltages and admittances, so "
                "its base power cannot be established"
            )
        rounded = float(f"{fitted:.3g}")
        return rounded if abs(rounded - fitted) < 1e-4 * fitted else float(fitted)

    def _holds_optima(self) -> bool:
        """In its other mode the rows are power flows, which may break limits and cost anything."""
        log = self.folder / "args.log"
        text = read_text(log, _MAX_LOG_BYTES) if log.is_file() else ""
        return set(re.findall(r"^ *mode: *['\"]?(\w+)", text, re.MULTILINE)) == {"opf"}


def find_gridfm(path: Path) -> GridFm | None:
    """The folder of the tables, the one above it, or one of the tables."""
    is_table = path.name in [f"{name}_data.parquet" for name in _TABLES]
    for folder in (path.parent,) if is_table else (path, path / "raw"):
        found = [(folder / f"{name}_data.parquet").exists() for name in _TABLES]
        if sum(found) > is_table:
            return GridFm(folder)
    return None


def _admittances(branch: _ByScenario) -> dict[str, np.ndarray]:
    return {f"y_{k}": branch.first[f"Y{k}_r"] + 1j * branch.first[f"Y{k}_i"] for k in _ENDS}


def _table(folder: Path, name: str) -> _ByScenario:
    path, part = folder / f"{name}_data.parquet", _NAMES[name]
    key, switch, fixed, varying = _TABLES[name]
    columns = _columns(path, ["scenario", key, *filter(None, [switch]), *fixed, *varying])
    order = np.lexsort((columns[key], columns["scenario"]))
    scenarios, ids = np.unique(columns["scenario"]), np.unique(columns[key])
    numbers = np.concatenate([scenarios, ids])
    whole = ((numbers % 1 == 0) & (abs(numbers) < 2**53)).all()
    complete = whole and len(order) == len(scenarios) * len(ids) > 0
    if not (complete and (columns[key][order].reshape(-1, len(ids)) == ids).all()):
        raise DcpError(f"{path}: must have one row for each scenario and {part}")
    for column, values in columns.items():
        columns[column] = values[order].reshape(-1, len(ids))
    status = columns[switch] if switch else np.ones_like(columns[key])
    if not np.isin(status, (0, 1)).all():
        raise DcpError(f"{path}: {switch} must be 0 or 1")
    used = np.flatnonzero(status.any(axis=0))
    status = status[:, used] == 1
    first = {column: x[status.argmax(axis=0), used] for column, x in columns.items()}
    for column in fixed:
        same = np.isclose(columns[column][:, used], first[column], 1e-12, 0, equal_nan=True)
        if (differs := status & ~same).any():
            row, unit = np.argwhere(differs)[0]
            what = "admittance perturbation" if column in _ADMITTANCES else "such a change"
            raise DcpError(
                f"{path}: {column} of {part} {ids[used[unit]]:.0f} changes in scenario "
                f"{scenarios[row]:.0f}. A proxy follows loads, outages, active power limits and "
                f"cost factors; generate the data without {what}"
            )
    each = {column: np.where(status, columns[column][:, used], first[column]) for column in varying}
    return _ByScenario(scenarios, ids[used], status, each, first)


def _columns(path: Path, names: list[str]) -> dict[str, np.ndarray]:
    """Of one file, or of all the partitions in a folder."""
    files = sorted(path.rglob("[!.]*.parquet")) if path.is_dir() else [path]
    rows = count_rows(files)
    # There are three tables, and a sorted copy.
    check_memory(path, 4 * 8 * rows * len(names), f"{rows:,} rows")
    return read_columns(files, names, lambda _, x: x.cast("float64").to_numpy(zero_copy_only=False))
