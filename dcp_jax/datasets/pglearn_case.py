"""The grid of a PGLearn dataset, from its case.json: per unit, radians, and positions from 1."""

import os
import textwrap
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from dcp_jax.datasets.model import assemble_grid
from dcp_jax.errors import DcpError
from dcp_jax.grid import Grid
from dcp_jax.io.case_sizes import MAX_ROWS
from dcp_jax.io.kinds import split_name

_ENDS = ("ff", "ft", "tf", "tt")
_GEN = ("gen_status", "pgmin", "pgmax", "qgmin", "qgmax", "c0", "c1", "c2")
_BRANCH = ("branch_status", "bus_fr", "bus_to", "smax", "dvamin", "dvamax")
_ADMITTANCES = tuple(part + ends for part in "gb" for ends in _ENDS)
# JSON has no infinity, so Julia writes null for it.
_NULL = dict.fromkeys(("pgmin", "qgmin", "dvamin"), -np.inf)
_NULL |= dict.fromkeys(("pgmax", "qgmax", "dvamax", "smax"), np.inf)
INFINITE = 10**100  # squares and products of smaller numbers stay finite
FORMAT = 1  # under "dcp_format" in a case that we wrote, whose quadratic costs count


def find_case_json(folder: Path) -> Path | None:
    paths = (folder / f"case.json{packing}" for packing in ("", ".gz", ".bz2"))
    return next(filter(Path.is_file, paths), None)


def case_data(document: Any) -> dict[str, Any] | None:
    """The fields of a PGLearn case; None for any other JSON."""
    data = document.get("data", document) if isinstance(document, dict) else None
    return data if isinstance(data, dict) and "bus_loads" in data else None


@np.errstate(all="ignore")  # the finished grid is checked
def read_pglearn(data: dict[str, Any], path: Path, left_out: list[str]) -> Grid:
    """The grid that PGLearn solved. Its buses are numbered 1, 2, ... in the file's order."""
    if data.get("dcp_format", FORMAT) != FORMAT:
        raise DcpError(f"its dcp_format is {data['dcp_format']!r}; this version reads {FORMAT}")
    bus, load = _table(data, ("vmin", "vmax", "gs", "bs")), _table(data, ("pd", "qd"))
    gen, branch, count = _table(data, _GEN), _table(data, _BRANCH + _ADMITTANCES), len(bus["ids"])
    load_bus = owners(data, "bus_loads", count, len(load["ids"]))
    gen["bus"] = owners(data, "bus_gens", count, len(gen["ids"]))
    gen = _in_service(gen, "generator", "gen_status", left_out)
    branch = _in_service(branch, "branch", "branch_status", left_out)
    for part, table, key in (("bus", bus, "vmax"), ("branch", branch, "smax")):
        if (bad := table[key] <= 0).any():
            raise DcpError(f"{_rows(part, table, bad)}: {key} is not positive")
    bus |= {key: np.bincount(load_bus, load[key], count).astype(float) for key in ("pd", "qd")}
    bus |= {"y_shunt": bus["gs"] + 1j * bus["bs"], "vmin": np.maximum(bus["vmin"], 0.0)}
    with suppress(DcpError):  # no bound depends on the base voltages
        bus["base_kv"] = np.nan_to_num(_table(data, ("vmin", "vnom"))["vnom"], posinf=0.0)
    branch |= {f"y_{ends}": branch[f"g{ends}"] + 1j * branch[f"b{ends}"] for ends in _ENDS}
    branch |= {"f_bus": branch["bus_fr"] - 1, "t_bus": branch["bus_to"] - 1}
    branch |= {"angmin": branch["dvamin"], "angmax": branch["dvamax"]}
    gen |= {x + end: gen[f"{x}g{end}"] for x in "pq" for end in ("min", "max")}
    # The file lists quadratic terms, but PGLearn's objective omits them. Kept, they would lift
    # bounds above the dataset's own optimal costs. NaN stays, to be refused.
    quadratic = (gen["c2"] != 0) & ("dcp_format" not in data)
    gen["c2"] = np.where(quadratic, 0 * abs(gen["c2"]), gen["c2"])
    dropped = f"{_rows('generator', gen, quadratic)}: quadratic cost term dropped"
    warnings = (f"{dropped}, as in PGLearn's own solves",) if quadratic.any() else ()
    stem, suffix = split_name(path)
    folder = Path(os.path.abspath(path)).parent.name
    name = stem if suffix == ".json" and stem != "case" else folder or stem
    base = _numbers([data.get("base_mva")], "base_mva")[0]
    grid = assemble_grid(name, base, bus, branch, gen)
    return replace(grid, origin=replace(grid.origin, warnings=warnings))


def owners(data: dict[str, Any], field: str, buses: int, count: int) -> np.ndarray:
    """(count,) the bus of each load or generator, from the lists of them at each bus."""
    groups = data.get(field)
    if isinstance(groups, list) and all(isinstance(group, list) for group in groups):
        members = [k if type(k) is int else 0 for group in groups for k in group]
        if len(groups) == buses > 0 and sorted(members) == list(range(1, count + 1)):
            return np.repeat(np.arange(buses), list(map(len, groups)))[np.argsort(members)]
    raise DcpError(f"field {field} needs a list for each bus, which share the numbers 1 to {count}")


def _table(data: dict[str, Any], fields: tuple[str, ...]) -> dict[str, np.ndarray]:
    table = {field: _numbers(data.get(field), field) for field in fields}
    rows = len(table[fields[0]])
    if uneven := [field for field in fields if len(table[field]) != rows]:
        raise DcpError(f"fields {fields[0]} and {uneven[0]} differ in length")
    return table | {"ids": np.arange(1, rows + 1)}


def _numbers(entries: Any, field: str) -> np.ndarray:
    if not (isinstance(entries, list) and all(isinstance(x, int | float | None) for x in entries)):
        raise DcpError(f"field {field} must be a list of numbers")
    if len(entries) > MAX_ROWS:
        raise DcpError(f"field {field} has more rows than the limit of {MAX_ROWS:,}")
    values = np.array([_NULL.get(field, np.nan) if x is None else x for x in entries], object)
    values[values >= INFINITE], values[values <= -INFINITE] = np.inf, -np.inf
    return values.astype(float)


def _in_service(
    table: dict[str, np.ndarray], part: str, status: str, left_out: list[str]
) -> dict[str, np.ndarray]:
    if (bad := ~np.isin(table[status], (0, 1))).any():
        raise DcpError(f"{_rows(part, table, bad)}: {status} is not true or false")
    if (out := table[status] == 0).any():
        left_out.append(f"{_rows(part, table, out)}: out of service")
    return {field: values[~out] for field, values in table.items()}


def _rows(part: str, table: dict[str, np.ndarray], chosen: np.ndarray) -> str:
    numbers = textwrap.shorten(", ".join(map(str, table["ids"][chosen][:20])), 30)
    return f"{part} row{'s' * int(chosen.sum() > 1)} {numbers}"
