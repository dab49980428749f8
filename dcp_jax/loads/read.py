"""Loads from a user's file or folder."""

import os
import re
import zipfile
from contextlib import suppress
from os import PathLike
from pathlib import Path

import numpy as np

from dcp_jax.datasets import find_dataset
from dcp_jax.datasets.archives import is_json
from dcp_jax.errors import DcpError
from dcp_jax.grid import Grid
from dcp_jax.io.files import os_errors
from dcp_jax.io.parquet import MAGIC
from dcp_jax.loads.checks import warn
from dcp_jax.loads.csv_reader import read_table
from dcp_jax.loads.format import LoadFormat
from dcp_jax.loads.matching import matched
from dcp_jax.loads.npz_reader import read_npz_loads
from dcp_jax.loads.pglearn import find_split, open_dataset
from dcp_jax.loads.sampler import shuffled
from dcp_jax.loads.sets import Floats, Loads, Solutions, Splits, held_out

_ADVICE = {
    (".h5", ".h5.gz"): "give the folder, if this is a PGLearn dataset",
    (".json", ".json.gz"): "it is no OPFData example; for a PGLearn dataset, give the folder",
    (".xls", ".xlsb", ".ods", ".numbers"): "save the sheet as .xlsx or CSV",
    (".npy", ".mat", ".pkl"): "save the loads as CSV or .npz",
}
_KINDS = {".npz": "npz", ".xlsx": "xlsx", ".xlsm": "xlsx", ".parquet": "parquet"}
_SUSPECT_RATIO = 20


def read_loads(
    path: str | PathLike[str], grid: Grid, load_format: LoadFormat | None = None
) -> Loads:
    """Read a table, an .npz archive or a dataset; of a whole PGLearn dataset, its test split."""
    return read_loads_with(path, grid, load_format, None)[0]


def read_loads_with(
    path: str | PathLike[str],
    grid: Grid,
    load_format: LoadFormat | None,
    extra: re.Pattern[str] | None,
) -> tuple[Loads, dict[str, Floats]]:
    """`read_loads`, and of a table with a row per instance, the columns that match `extra`.

    Their names are matched and returned in lower case, and their numbers are not scaled.
    """
    path = Path(path)
    with os_errors(path, "read"):
        if split := find_split(path, "test"):
            return open_dataset(path, split, grid).read(split), {}
        if dataset := find_dataset(path):
            return matched(path, dataset.read(), grid).loads, {}
        if path.is_dir():
            raise _not_a_dataset(path)
        for suffixes, advice in _ADVICE.items():
            if path.name.lower().endswith(suffixes):
                raise DcpError(f"{path}: loads are not read from this kind of file; {advice}")
        kind = _kind(path)
    columns: dict[str, Floats] = {}
    if kind == "npz":
        loads = read_npz_loads(path, grid)
    else:
        loads, columns = read_table(path, kind, grid, load_format or LoadFormat(), extra)
    _warn_of_units(path, grid, loads, "per unit" if kind == "npz" else "in MW and MVAr")
    return loads, columns


def read_splits(
    path: str | PathLike[str], grid: Grid, seed: int = 0, load_format: LoadFormat | None = None
) -> Splits:
    """Split a user's loads 90/5/5 at random.

    A PGLearn dataset keeps its own test split, and 5% of its training split go to validation.
    """
    path = Path(path)
    with os_errors(path, "read"):
        if train := find_split(path, "train"):
            dataset, test = open_dataset(path, train, grid), find_split(path, "test")
            if test is None or test == train:
                return Splits(*_carve(path, dataset.read(train), 2, seed))
            rest, validation = _carve(path, dataset.read(train), 1, seed)
            return Splits(rest, validation, dataset.read(test))
    return Splits(*_carve(path, read_loads(path, grid, load_format), 2, seed))


def read_solutions(path: str | PathLike[str], grid: Grid) -> Solutions:
    """The instances that `read_loads` takes from a dataset, with the dispatches stored there."""
    path = Path(path)
    with os_errors(path, "read"):
        if split := find_split(path, "test"):
            return open_dataset(path, split, grid).solutions(split)
        if dataset := find_dataset(path):
            return matched(path, dataset.read(), grid)
    raise _not_a_dataset(path)


def is_dataset(path: str | PathLike[str]) -> bool:
    """Whether a path holds instances of PGLearn, OPFData or gridfm-datakit."""
    path = Path(path)
    with os_errors(path, "read"):
        return bool(find_split(path, "test") or find_split(path, "train") or find_dataset(path))


def brings_loads(case: str | PathLike[str]) -> bool:
    """Whether a case is a dataset to train on. A single OPFData example is only a grid."""
    path = Path(os.path.expanduser(case))
    return not is_json(path.name) and os.path.exists(path) and is_dataset(path)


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


def _kind(path: Path) -> str:
    """By the file's suffix, or else by its first bytes."""
    if path.suffix.lower() in _KINDS or not path.is_file():  # a pipe can be read only once
        return _KINDS.get(path.suffix.lower(), "csv")
    with path.open("rb") as stream:
        magic = stream.read(4)
    if magic != b"PK\x03\x04":
        return "parquet" if magic == MAGIC else "csv"
    with (
        suppress(zipfile.BadZipFile, NotImplementedError, ValueError),
        zipfile.ZipFile(path) as archive,
    ):
        if "xl/workbook.xml" in archive.namelist():
            return "xlsx"
    return "npz"


def _warn_of_units(path: Path, grid: Grid, loads: Loads, units: str) -> None:
    nominal = float(np.abs(grid.pd).sum())
    with np.errstate(over="ignore"):
        typical = float(np.median(np.abs(loads.pd[:1000]).sum(axis=1)))
    if nominal and not nominal / _SUSPECT_RATIO <= typical <= nominal * _SUSPECT_RATIO:
        warn(path, f"the loads are {typical / nominal:.3g} times the nominal; are they {units}?")
