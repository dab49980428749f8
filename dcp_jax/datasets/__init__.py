"""Published datasets whose instances bring their own grid, changes and solutions.

This package only reads them. `cases` takes a grid from it, and `loads` the instances. PGLearn has
only its Parquet files here; its grid is read in `cases.pglearn`, and the rest in `loads.pglearn`.
"""

from pathlib import Path

from dcp_jax.datasets.gridfm import find_gridfm
from dcp_jax.datasets.model import Dataset, Instances
from dcp_jax.datasets.opfdata import find_opfdata
from dcp_jax.io.files import os_errors

__all__ = ["Dataset", "Instances", "find_dataset"]


def find_dataset(path: Path) -> Dataset | None:
    """The OPFData examples or gridfm-datakit output at `path`; None if it holds neither."""
    with os_errors(path, "read"):
        return find_gridfm(path) or find_opfdata(path)
