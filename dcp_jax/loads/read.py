"""Loads from a user's file or folder."""

import os
import re
from collections.abc import Sequence
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import cast

import numpy as np

from dcp_jax.cases.load import Case
from dcp_jax.datasets import Instances, find_dataset
from dcp_jax.errors import DcpError
from dcp_jax.grid import Grid
from dcp_jax.io.checks import warn
from dcp_jax.io.files import os_errors
from dcp_jax.io.kinds import file_kind, split_name
from dcp_jax.loads.checks import checked_loads
from dcp_jax.loads.csv_header import LoadFormat
from dcp_jax.loads.csv_reader import read_table
from dcp_jax.loads.npz_reader import read_npz_loads
from dcp_jax.loads.sampler import shuffled
from dcp_jax.loads.series import case_for_series, with_series
from dcp_jax.loads.sets import Floats, Loads, Solutions, Splits, held_out

_ADVICE = {
    ".h5": "give the folder, if this is a PGLearn dataset",
    ".json": "it is no OPFData example; for a PGLearn dataset, give the folder",
    **dict.fromkeys((".xls", ".xlsb", ".ods", ".numbers"), "save the sheet as .xlsx or CSV"),
    **dict.fromkeys((".npy", ".mat", ".pkl"), "save the loads as CSV or .npz"),
}
_SUSPECT_RATIO = 20


def read_loads(
    path: str | PathLike[str], grid: Grid, load_format: LoadFormat | None = None
) -> Loads:
    """Read a table, an .npz archive or a dataset; of a whole PGLearn dataset, its test split.

    With series, the instances are those at the times that all files share.
    """
    return read_loads_with(path, grid, load_format, None)[0]


def read_series(
    case: Case,
    loads: str | PathLike[str] | None,
    series: Sequence[str],
    costs: str = "file",
    load_format: LoadFormat | None = None,
) -> tuple[Grid, Loads]:
    """A case with every unit in service that a series names, and its loads joined to the series.

    Args:
        case, costs: as for `load_case`.
        loads: a load file. None: the nominal load at every time.
        series: "FIELD=FILE" for each file, such as "pmax=wind.csv".
    """
    load_format = replace(load_format or LoadFormat(), series=cast(tuple, series))
    grid = case_for_series(case, costs, load_format.series)
    return grid, loads_or_nominal(loads, grid, load_format)


def loads_or_nominal(
    path: str | PathLike[str] | None, grid: Grid, load_format: LoadFormat
) -> Loads:
    if path is not None:
        return read_loads(path, grid, load_format)
    if load_format.series:
        return with_series(grid, None, load_format.series)
    return Loads(grid.pd[None], grid.qd[None], ("nominal",))


def read_loads_with(
    path: str | PathLike[str],
    grid: Grid,
    load_format: LoadFormat | None,
    extra: re.Pattern[str] | None,
) -> tuple[Loads, dict[str, Floats]]:
    """`read_loads`, and of a table with a row per instance, the columns that match `extra`.

    Their names are matched and returned in lower case, and their numbers are not scaled. Series
    must then cover every row.
    """
    path, load_format = Path(path), load_format or LoadFormat()
    with os_errors(path, "read"):
        if dataset := find_dataset(path, ("test",)):
            refuse_series(path, load_format)
            return _checked(dataset.read(grid), grid), {}
        if path.is_dir():
            raise _not_a_dataset(path)
    if advice := _ADVICE.get(split_name(path)[1]):
        raise DcpError(f"{path}: loads are not read from this kind of file; {advice}")
    if (kind := file_kind(path)) in ("npz", "zip"):
        loads = _plausible(path, grid, read_npz_loads(path, grid), "per unit")
        columns: dict[str, Floats] = {}
    else:
        loads, columns = read_table(path, kind, grid, load_format, extra)
        loads = _plausible(path, grid, loads, "in MW and MVAr")
    if load_format.series:
        loads = with_series(grid, (path, loads), load_format.series, keep_all=extra is not None)
    return loads, columns


def refuse_series(path: Path, load_format: LoadFormat | None) -> None:
    if load_format and load_format.series:
        raise DcpError(f"{path}: has no times, so --series cannot be joined to it")


def read_splits(
    path: str | PathLike[str], grid: Grid, seed: int = 0, load_format: LoadFormat | None = None
) -> Splits:
    """Split a user's loads 90/5/5 at random.

    A PGLearn dataset keeps its own test split, and 5% of its training split go to validation.
    """
    path = Path(path)
    with os_errors(path, "read"):
        if not (train := find_dataset(path, ("train",))):
            return Splits(*_carve(path, read_loads(path, grid, load_format), 2, seed))
        refuse_series(path, load_format)
        loads, test = _checked(train.read(grid), grid), find_dataset(path, ("test",))
        if test is None or test == train:
            return Splits(*_carve(path, loads, 2, seed))
        rest, validation = _carve(path, loads, 1, seed)
        return Splits(rest, validation, _checked(test.read(grid), grid))


def read_solutions(path: str | PathLike[str], grid: Grid) -> Solutions:
    """The instances that `read_loads` takes from a dataset, with the dispatches stored there."""
    with os_errors(path := Path(path), "read"):
        if not (dataset := find_dataset(path, ("test",))):
            raise _not_a_dataset(path)
        instances = dataset.read(grid)
        return Solutions(_checked(instances, grid), *instances.solution())


def is_dataset(path: str | PathLike[str]) -> bool:
    """Whether a path holds instances of PGLearn, OPFData or gridfm-datakit."""
    return bool(find_dataset(Path(path)))


def brings_loads(case: str | PathLike[str]) -> bool:
    """Whether a case is a dataset to train on. A single OPFData example is only a grid."""
    path = Path(os.path.expanduser(case))
    return os.path.exists(path) and file_kind(path) != "json" and is_dataset(path)


def _checked(instances: Instances, grid: Grid) -> Loads:
    path, ids, pd, qd, changes, objectives, _ = instances
    relaxations = {model: x for model, x in objectives.items() if model != "ac"}
    return checked_loads(path, grid, Loads(pd, qd, ids, objectives.get("ac"), relaxations, changes))


def _not_a_dataset(path: Path) -> DcpError:
    return DcpError(
        f"{path}: not a PGLearn dataset, which needs input.h5 or test-*.parquet for its test "
        "split, and holds no OPFData examples or gridfm-datakit tables"
    )


def _carve(path: Path, loads: Loads, parts: int, seed: int) -> list[Loads]:
    """What is left for training, then `parts` held-out sets; each keeps the file's order."""
    if len(loads) <= parts:
        raise DcpError(f"{path}: training needs at least {parts + 1} instances, not {len(loads)}")
    cuts = len(loads) - held_out(len(loads)) * np.arange(parts, 0, -1)
    return [loads.subset(np.sort(rows)) for rows in np.split(shuffled(len(loads), seed), cuts)]


def _plausible(path: Path, grid: Grid, loads: Loads, units: str) -> Loads:
    """The loads, after a warning if their size suggests another unit."""
    nominal = float(np.abs(grid.pd).sum())
    with np.errstate(over="ignore"):
        typical = float(np.median(np.abs(loads.pd[:1000]).sum(axis=1)))
    if nominal and not nominal / _SUSPECT_RATIO <= typical <= nominal * _SUSPECT_RATIO:
        warn(path, f"the loads are {typical / nominal:.3g} times the nominal; are they {units}?")
    return loads
