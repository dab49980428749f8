"""Loads from a user's file or folder."""

from os import PathLike
from pathlib import Path

import numpy as np

from dcp_jax.errors import DcpError
from dcp_jax.grid import Grid
from dcp_jax.io.files import os_errors
from dcp_jax.loads.checks import warn
from dcp_jax.loads.csv_reader import read_csv
from dcp_jax.loads.format import LoadFormat
from dcp_jax.loads.hdf5 import find_h5
from dcp_jax.loads.npz_reader import read_npz_loads
from dcp_jax.loads.pglearn import open_dataset
from dcp_jax.loads.sampler import shuffled
from dcp_jax.loads.sets import Loads, Splits, held_out

_ADVICE = {
    (".h5", ".h5.gz", ".json", ".json.gz"): "give the folder, if this is a PGLearn dataset",
    (".xls", ".xlsx", ".ods", ".numbers"): "save the sheet as CSV",
    (".npy", ".mat", ".parquet", ".pkl"): "save the loads as CSV or .npz",
}
_SUSPECT_RATIO = 20


def read_loads(
    path: str | PathLike[str], grid: Grid, load_format: LoadFormat | None = None
) -> Loads:
    """Read a CSV file, an .npz archive, a PGLearn split, or a PGLearn dataset's test split."""
    path = Path(path)
    with os_errors(path, "read"):
        if path.is_dir():
            return open_dataset(path, grid).read(path if find_h5(path, "input") else path / "test")
        for suffixes, advice in _ADVICE.items():
            if path.name.lower().endswith(suffixes):
                raise DcpError(f"{path}: loads are not read from this kind of file; {advice}")
        is_npz = _is_npz(path)
    loads = read_npz_loads(path, grid) if is_npz else read_csv(path, grid)
    _warn_of_units(path, grid, loads, "per unit" if is_npz else "in MW and MVAr")
    return loads


def read_splits(
    path: str | PathLike[str], grid: Grid, seed: int = 0, load_format: LoadFormat | None = None
) -> Splits:
    """Split a user's loads 90/5/5 at random.

    A PGLearn dataset keeps its own test split, and 5% of its training split go to validation.
    """
    path = Path(path)
    with os_errors(path, "read"):
        if path.is_dir() and not find_h5(path, "input"):
            dataset = open_dataset(path, grid)
            train, validation = _carve(path, dataset.read(path / "train"), 1, seed)
            return Splits(train, validation, dataset.read(path / "test"))
    return Splits(*_carve(path, read_loads(path, grid, load_format), 2, seed))


def brings_loads(case: str | PathLike[str]) -> bool:
    """Whether a case is a dataset, whose own instances `read_splits` gives."""
    folder = Path(case).expanduser()
    return any(find_h5(place, "input") for place in (folder, folder / "train"))


def _carve(path: Path, loads: Loads, parts: int, seed: int) -> list[Loads]:
    """What is left for training, then `parts` held-out sets; each keeps the file's order."""
    if len(loads) <= parts:
        raise DcpError(f"{path}: training needs at least {parts + 1} instances, not {len(loads)}")
    cuts = len(loads) - held_out(len(loads)) * np.arange(parts, 0, -1)
    return [loads.subset(np.sort(rows)) for rows in np.split(shuffled(len(loads), seed), cuts)]


def _is_npz(path: Path) -> bool:
    if path.suffix.lower() == ".npz":
        return True
    if not path.is_file():  # a pipe can be read only once
        return False
    with path.open("rb") as stream:
        return stream.read(4) == b"PK\x03\x04"


def _warn_of_units(path: Path, grid: Grid, loads: Loads, units: str) -> None:
    nominal = float(np.abs(grid.pd).sum())
    with np.errstate(over="ignore"):
        typical = float(np.median(np.abs(loads.pd[:1000]).sum(axis=1)))
    if nominal and not nominal / _SUSPECT_RATIO <= typical <= nominal * _SUSPECT_RATIO:
        warn(path, f"the loads are {typical / nominal:.3g} times the nominal; are they {units}?")
