"""Changes from files of their own, each with a column per part, joined to the loads by time."""

import warnings
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from dcp_jax.cases import load_case, read_case
from dcp_jax.cases.load import Case
from dcp_jax.cases.table import listed
from dcp_jax.errors import DcpError
from dcp_jax.grid import Array, Changes, Grid
from dcp_jax.grid.changes import CHANGE_FIELDS, unchanged
from dcp_jax.io.checks import check_size, warn
from dcp_jax.loads.checks import checked_loads
from dcp_jax.loads.series_file import SeriesFile
from dcp_jax.loads.sets import Floats, Loads
from dcp_jax.loads.times import RowLabels, shared_rows


def case_for_series(case: Case, costs: str, series: Sequence[str]) -> Grid:
    """`load_case`, with every generator in service that one of the series names."""
    fields = ((CHANGE_FIELDS[entry.partition("=")[0]], entry) for entry in series)
    if not (of_units := [entry for field, entry in fields if field.part == "generator"]):
        return load_case(case, costs)
    grid = read_case(case, costs).grid
    named = {x.number for entry in of_units for x in SeriesFile(entry, grid).quantities.values()}
    grid = load_case(case, costs, idle := named - set(grid.gen_ids.tolist()))
    if idle:
        labels = np.compress(np.isin(grid.gen_ids, list(idle)), grid.labels("generator"))
        warnings.warn(
            f"{listed(labels, 3)}: out of service in the case, but in a series, so able to run",
            stacklevel=2,
        )
    return grid


def with_series(
    grid: Grid, given: tuple[Path, Loads] | None, series: Sequence[str], keep_all: bool = False
) -> Loads:
    """The loads of a file, or else nominal ones, at the times that every "FIELD=FILE" has too."""
    files = [SeriesFile(entry, grid) for entry in series]
    read = [file.read() for file in files]
    path, loads = given or (files[0].path, _nominal(grid, read[0][0]))
    rows, *others = shared_rows(
        [RowLabels(path, loads.ids, loads.time_columns), *(x for x, _ in read)]
    )
    if len(rows) < len(loads):
        if keep_all:
            lacking = loads.ids[np.setdiff1d(np.arange(len(loads)), rows)[0]]
            raise DcpError(f"{path}: a series has no row for {lacking[:40]!r}")
        span = f"{loads.ids[rows[0]][:40]!r} to {loads.ids[rows[-1]][:40]!r}"
        warn(path, f"kept the {len(rows):,} of {len(loads):,} rows that every series has: {span}")
    loads = loads.subset(rows)
    values = [x[own] for (_, x), own in zip(read, others, strict=True)]
    changes = _combined(grid, path, loads.changes or Changes(), zip(files, values, strict=True))
    return checked_loads(Path("--series"), grid, replace(loads, changes=changes))


def _combined(
    grid: Grid, path: Path, own: Changes, series: Iterable[tuple[SeriesFile, Floats]]
) -> Changes:
    """The load file's `own` changes, and those of each series at the same times."""
    arrays, usual = {name: x.astype(float) for name, x in own.given.items()}, unchanged(grid)
    # Which file sets each part's field. One that repeats another's values contradicts nothing.
    setters = {
        (name, k): path
        for name, x in arrays.items()
        for k in np.flatnonzero((x != usual[name]).any(0)).tolist()
    }
    for file, values in series:
        new = file.changes(values)
        array = arrays.setdefault(file.field, new)
        for k in file.positions:
            if (file.field, k) in setters and (array[:, k] != new[:, k]).any():
                label, other = grid.labels(file.part)[k], setters[file.field, k]
                raise DcpError(f"{file.path} and {other} both give the {file.field} of {label}")
            array[:, k], setters[file.field, k] = new[:, k], file.path
    _lower_pmin(grid, arrays, [k for name, k in setters if name == "pmin"])
    return Changes(**arrays)


def _nominal(grid: Grid, labels: RowLabels) -> Loads:
    check_size(labels.path, len(labels.ids), grid.n_bus)
    pd, qd = (np.broadcast_to(x, (len(labels.ids), grid.n_bus)) for x in (grid.pd, grid.qd))
    return Loads(pd, qd, tuple(labels.ids), time_columns=labels.columns)


def _lower_pmin(grid: Grid, arrays: dict[str, Floats], given: list[int]) -> None:
    """A unit that has less than the case's pmin available runs at what it has."""
    if "pmax" not in arrays:
        return
    below = arrays["pmax"] < grid.gen.pmin
    below[:, given] = False
    if below.any():
        pmin: Array = arrays.get("pmin", grid.gen.pmin)
        arrays["pmin"] = np.where(below, arrays["pmax"], pmin)
        labels = np.compress(below.any(axis=0), grid.labels("generator"))
        warnings.warn(
            f"{listed(labels, 3)}: pmax is below the case's pmin in {below.any(axis=1).sum():,} "
            "rows, and lowers it there",
            stacklevel=2,
        )
