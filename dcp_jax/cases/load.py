"""From a name, a path or a dict to a grid."""

import os
import re
import warnings
from collections.abc import Collection, Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeAlias, cast, get_args

import numpy as np

from dcp_jax.cases.costs import Costs, with_costs
from dcp_jax.cases.matlab.matfile import read_matfile
from dcp_jax.cases.matlab.values import to_struct
from dcp_jax.cases.matpower import build_grid, find_case, read_matpower
from dcp_jax.cases.pandapower.document import is_net_document
from dcp_jax.cases.pandapower.net import is_net, read_net
from dcp_jax.cases.pglib import find_pglib
from dcp_jax.cases.powermodels import is_powermodels, read_powermodels
from dcp_jax.cases.psse.network import read_psse
from dcp_jax.cases.report import CaseReport, Notes
from dcp_jax.cases.table import listed
from dcp_jax.datasets import find_dataset
from dcp_jax.datasets.pglearn_case import case_data, find_case_json, read_pglearn
from dcp_jax.errors import DcpError
from dcp_jax.grid import Grid
from dcp_jax.grid.invariants import require_valid
from dcp_jax.grid.storage import grid_differences
from dcp_jax.io.case_sizes import MAX_BYTES
from dcp_jax.io.checks import naming
from dcp_jax.io.files import os_errors
from dcp_jax.io.kinds import file_kind, split_name
from dcp_jax.io.text import parse_json, read_bytes, read_text

Case: TypeAlias = str | os.PathLike[str] | Mapping[str, Any]

_OTHER_FORMATS = {
    ".py": "Python files are never run; import it yourself and pass its dict to load_case",
    **dict.fromkeys(
        (".p", ".pkl", ".pickle"),
        "pickles are never loaded; save a pandapower net with to_json, and other cases as .mat",
    ),
    ".rawx": "PSS/E's RAWX is not read; save the case as a .raw file",
    ".sav": "PSS/E's binary files are not read; save the case as a .raw file",
}
_LOOSE_VMAX = 10


def load_case(case: Case, costs: str = "file", switch_on: Collection[int] = ()) -> Grid:
    """Read a grid, or raise `DcpError` with the file, the place and the cause.

    Args:
        case: a PGLib name (`ieee14`, `118_ieee__api`, `pglib_opf_case500_goc`); the path of a
            MATPOWER .m or .mat file, a PSS/E .raw file, a JSON file of pandapower, PowerModels
            or PYPOWER, or a dataset; a pandapower net; or a PYPOWER or PowerModels dict.
        costs: "file", "linear" to drop the quadratic terms, or "generation" for a cost of 1 per
            MW generated, whether or not the case has costs.
        switch_on: the numbers of generators to put in service, if the case has them out.

    Whatever is left out that could matter raises a `UserWarning`; `read_case` lists everything.
    """
    report = read_case(case, costs, switch_on)
    for warning in report.warnings:
        warnings.warn(f"{report.source}: {warning}", stacklevel=2)
    return report.grid


def read_case(case: Case, costs: str = "file", switch_on: Collection[int] = ()) -> CaseReport:
    """Like `load_case`, but with an account of what was read and left out, and no warnings."""
    if costs not in get_args(Costs):
        raise DcpError(f'costs must be "file", "linear" or "generation", not {costs!r}')
    notes, choice = Notes(switch_on=tuple(switch_on)), cast(Costs, costs)
    if costs == "generation":
        notes.applied.append("every generator costs 1 per MW, in place of any costs of the case")
    # Overflow is caught by checking the results, where the row at fault can be named.
    with np.errstate(all="ignore"):
        if isinstance(case, Mapping):
            source = "pandapower net" if is_net(case) else "case dict"
            with naming(source):
                grid = _read_mapping(case, "case", choice, notes)
        else:
            path = _locate(case)
            source, grid = str(path), _read_file(path, choice, notes)
        with naming(source):
            _check_grid(grid, notes)
            if absent := sorted(set(switch_on) - set(grid.gen_ids.tolist())):
                raise DcpError(
                    f"generator {listed(absent)} cannot be put in service: the case has no such "
                    "unit at a bus in service"
                )
    warned = (*grid.origin.warnings, *notes.warnings)  # a dataset's reader brings its own
    grid = replace(grid, origin=replace(grid.origin, warnings=warned))
    return CaseReport(grid, source, costs, tuple(notes.applied), tuple(notes.left_out), warned)


def recover_origin(grid: Grid) -> Grid:
    """Give a grid that was stored without its origin that of PGLib's case, if it is that case."""
    if not (grid.origin.lost and grid.name.startswith("pglib_opf_case")):
        return grid
    for costs in ("file", "linear"):
        with suppress(DcpError):
            published = read_case(find_pglib(grid.name), costs).grid
            # Another machine may round an admittance differently.
            if not grid_differences(grid, published, tolerance=1e-12):
                return replace(grid, origin=published.origin)
    return grid


def _locate(case: str | os.PathLike[str]) -> Path:
    if not isinstance(case, str | os.PathLike):
        raise DcpError(f"a case is a name, a path or a dict, not {type(case).__name__}")
    name = os.fspath(case)
    path = Path(os.path.expanduser(name))
    if not name or "\0" in name:
        raise DcpError(f"{name!r} is not the name or path of a case")
    with os_errors(path, "read"):
        if not path.is_dir():
            return path if path.exists() else find_pglib(name)
        if found := find_case_json(path):
            return found
        if find_dataset(path):
            return path
    try:
        return find_pglib(name)  # a run folder may share its case's name
    except DcpError:
        raise DcpError(f"{path}: a folder without PGLearn's case.json or another dataset") from None


def _read_file(path: Path, costs: Costs, notes: Notes) -> Grid:
    name, suffix = split_name(path)
    if suffix in _OTHER_FORMATS:
        raise DcpError(f"{path}: {_OTHER_FORMATS[suffix]}")
    if dataset := find_dataset(path):
        return with_costs(dataset.grid(notes.left_out), costs)
    if (kind := file_kind(path)) == "mat":
        data = read_bytes(path, MAX_BYTES)
        with naming(path):
            return build_grid(find_case(read_matfile(data), []), name, costs, notes)
    text = read_text(path, MAX_BYTES)
    with naming(path):
        if kind != "json":
            return (read_psse if kind == "psse" else read_matpower)(text, name, costs, notes)
        if fields := case_data(document := parse_json(text)):
            return with_costs(read_pglearn(fields, path, notes.left_out), costs)
        if not isinstance(document, dict) or not re.search(r'"bus\\?"', text):
            raise DcpError("not a case of pandapower, PowerModels, PYPOWER, PGLearn or OPFData")
        return _read_mapping(document, name, costs, notes)


def _read_mapping(case: Mapping[str, Any], name: str, costs: Costs, notes: Notes) -> Grid:
    if is_net(case) or is_net_document(case):
        return read_net(case, name, costs, notes)
    if is_powermodels(case):
        return read_powermodels(case, name, costs, notes)
    return build_grid(find_case(to_struct(case), []), name, costs, notes)


def _check_grid(grid: Grid, notes: Notes) -> None:
    """The checks on a whole grid, whatever it was read from."""
    if not grid.n_gen:
        raise DcpError("no generator is in service")
    require_valid(grid)
    _check_islands(grid)
    # A completion charges its repairs at vmax squared, so this limit cannot be read as none.
    if len(loose := grid.bus_ids[grid.vmax > _LOOSE_VMAX]):
        notes.warnings.append(
            f"bus {listed(loose)}: the upper voltage limit exceeds {_LOOSE_VMAX} p.u.; bounds stay "
            "valid but may be very weak, so give a realistic limit"
        )


def _check_islands(grid: Grid) -> None:
    """Refuse an island that draws power and has no source.

    Its bound would grow without limit, while a solver that drops the island reports a finite cost.
    """
    topology, island = grid.topology, grid.topology.island
    draws = (grid.pd != 0) | (grid.qd != 0) | (grid.y_shunt != 0)
    # A branch's admittance block is singular unless the branch has charging or iron losses.
    charged = ~np.isclose(grid.y_ff * grid.y_tt, grid.y_ft * grid.y_tf, rtol=1e-12, atol=0)
    draws[topology.f_bus[charged]] = True
    sources = np.concatenate([topology.gen_bus, topology.dc_f_bus, topology.dc_t_bus])
    stranded = np.setdiff1d(island[draws], island[sources])
    if len(stranded):
        buses = grid.bus_ids[np.isin(island, stranded)]
        raise DcpError(
            f"no generator or DC line in service reaches bus {listed(buses)}, so the load, shunt "
            "or line charging there cannot be balanced; connect it, or isolate it with bus type 4"
        )
