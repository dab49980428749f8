"""Published datasets, whose instances bring their own grid, changes and solutions.

`cases` takes a grid from this package, and `loads` the instances. Only PGLearn's is written too.
"""

from pathlib import Path

from dcp_jax.datasets.gridfm import find_gridfm
from dcp_jax.datasets.model import Dataset, Instances
from dcp_jax.datasets.opfdata import find_opfdata
from dcp_jax.datasets.pglearn import PgLearn
from dcp_jax.datasets.pglearn_splits import find_split
from dcp_jax.io.files import os_errors

__all__ = ["Dataset", "Instances", "find_dataset"]


def find_dataset(path: Path, splits: tuple[str, ...] = ("test", "train")) -> Dataset | None:
    """The dataset at `path`, if any. Of one that comes in splits, the first of these `splits`."""
    with os_errors(path, "read"):
        split = next(filter(None, (find_split(path, name) for name in splits)), None)
        return PgLearn(split) if split else find_gridfm(path) or find_opfdata(path)
