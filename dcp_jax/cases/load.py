"""From a name, a path or a dict to a grid."""

import os
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from dcp_jax.cases.checks import check_grid
from dcp_jax.cases.columns import INDEX_FUNCTIONS
from dcp_jax.cases.limits import MAX_BYTES
from dcp_jax.cases.mapping import to_struct
from dcp_jax.cases.matlab.matfile import read_matfile
from dcp_jax.cases.matlab.script import read_script
from dcp_jax.cases.matpower import build_grid, find_case
from dcp_jax.cases.pglearn import find_case_json, read_pglearn
from dcp_jax.cases.pglib import find_pglib
from dcp_jax.cases.report import CaseReport, Notes
from dcp_jax.errors import DcpError
from dcp_jax.grid import Grid
from dcp_jax.grid.storage import grid_differences
from dcp_jax.io.files import os_errors
from dcp_jax.io.text import read_bytes, read_text

Case: TypeAlias = str | os.PathLike[str] | Mapping[str, Any]

_OTHER_FORMATS = {
    ".py": "Python files are never run; import it yourself and pass its dict to load_case",
    ".raw": "PSS/E files are not read; convert it with MATPOWER's psse2mpc and add costs",
    **dict.fromkeys(
        (".p", ".pkl", ".pickle"), "pickles are never loaded; export a MATPOWER .mat file"
    ),
}


def load_case(case: Case, costs: str = "file") -> Grid:
    """Read a grid, or raise `DcpError` with the file, the place and the cause.

    Args:
        case: a PGLib name (`ieee14`, `118_ieee__api`, `pglib_opf_case500_goc`), the path of a
            MATPOWER .m or .mat file or of a PGLearn dataset folder, or a PYPOWER-style dict.
        costs: "file", or "linear" to drop the quadratic terms.

    Whatever is left out that could matter raises a `UserWarning`; `read_case` lists everything.
    """
    report = read_case(case, costs)
    for warning in report.warnings:
        warnings.warn(f"{report.source}: {warning}", stacklevel=2)
    return report.grid


def read_case(case: Case, costs: str = "file") -> CaseReport:
    """Like `load_case`, but with an account of what was read and left out, and no warnings."""
    if costs not in ("file", "linear"):
        raise DcpError(f'costs must be "file" or "linear", not {costs!r}')
    notes, linear = Notes(), costs == "linear"
    # Overflow is caught by checking the results, where the row at fault can be named.
    with np.errstate(all="ignore"):
        if isinstance(case, Mapping):
            source = "case dict"
            with _naming(source):
                grid = build_grid(find_case(to_struct(case), []), "case", linear, notes)
        else:
            path = _locate(case)
            source, grid = str(path), _read_file(path, linear, notes)
        with _naming(source):
            check_grid(grid)
    warned = tuple(notes.warnings)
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
    try:
        return find_pglib(name)  # a run folder may share its case's name
    except DcpError:
        raise DcpError(f"{path}: a folder without PGLearn's case.json") from None


def _read_file(path: Path, linear: bool, notes: Notes) -> Grid:
    unpacked = Path(path.stem) if path.suffix.lower() in (".gz", ".bz2") else path
    name, suffix = unpacked.stem, unpacked.suffix.lower()
    if suffix in _OTHER_FORMATS:
        raise DcpError(f"{path}: {_OTHER_FORMATS[suffix]}")
    if suffix == ".mat":
        data = read_bytes(path, MAX_BYTES)
        with _naming(path):
            return build_grid(find_case(read_matfile(data), []), name, linear, notes)
    text = read_text(path, MAX_BYTES)
    with _naming(path):
        if suffix == ".json":
            folder = Path(os.path.abspath(path)).parent.name
            return read_pglearn(text, folder if name == "case" and folder else name, notes)
        script = read_script(text, INDEX_FUNCTIONS)
        notes.applied.extend(script.applied)
        return build_grid(find_case(script.variables, script.outputs), name, linear, notes)


@contextmanager
def _naming(source: str | Path) -> Iterator[None]:
    try:
        yield
    except DcpError as error:
        raise DcpError(f"{source}: {error}") from error.__cause__
