"""The two forms of a PGLearn split, which hold the same groups of arrays.

One is a folder with input.h5, ACOPF/meta.h5 and so on, each perhaps gzipped. The other is files
SPLIT-00000-of-00002.parquet, with a row per instance and columns such as input/pd.
"""

import os
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import IO, Any, TypeAlias

import numpy as np

from dcp_jax.errors import DcpError
from dcp_jax.io.checks import check_rows, expansion_limit, opened_as, read_blocks
from dcp_jax.io.kinds import file_kind
from dcp_jax.io.parquet import count_rows, open_parquet, read_columns

# An array is asked for by its name, its shape and the NumPy type kinds that it may have.
Group: TypeAlias = Callable[[str, tuple[int | None, ...], str], Any]
_CASE = "case/json"

MAX_UNPACKED_BYTES = 2**35
MAX_EXPANSION = 100  # sampled loads hardly compress, so real files stay far below this


@dataclass(frozen=True)
class H5Split:
    folder: Path

    def has(self, group: str) -> bool:
        return bool(_find_h5(self.folder, group))

    @contextmanager
    def open(self, group: str) -> Iterator[tuple[Path, Group]]:
        """The file that holds a group, such as "ACOPF/meta", and a way to get its arrays."""
        if (path := _find_h5(self.folder, group)) is None:
            raise DcpError(f"{self.folder}: this PGLearn split has no {group}.h5 or {group}.h5.gz")
        import h5py

        # What h5py raises on damage, also later, is reported as a `DcpError`.
        with opened_as(path, "HDF5") as raw, ExitStack() as stack:
            stream: IO[bytes] = raw
            if path.suffix == ".gz":
                stream = stack.enter_context(tempfile.TemporaryFile())
                limit = min(MAX_UNPACKED_BYTES, expansion_limit(path, MAX_EXPANSION))
                stream.writelines(read_blocks(path, limit))
            yield path, partial(_h5_array, path, stack.enter_context(h5py.File(stream, "r")))

    def own_case(self) -> tuple[Path, str]:
        raise DcpError(f"{self.folder}: neither this PGLearn split nor its parent has case.json")


@dataclass(frozen=True)
class ParquetSplit:
    folder: Path
    files: tuple[Path, ...]

    def has(self, group: str) -> bool:
        with open_parquet(self.files[0]) as file:
            return any(name.startswith(f"{group}/") for name in file.schema_arrow.names)

    @contextmanager
    def open(self, group: str) -> Iterator[tuple[Path, Group]]:
        check_rows(self.files[0], count_rows(self.files))
        yield self.files[0], lambda name, *form: self._column(f"{group}/{name}", *form)

    def own_case(self) -> tuple[Path, str]:
        """The text of the case in the first row, and its file."""
        with open_parquet(path := self.files[0]) as file:
            if _CASE in file.schema_arrow.names:
                for batch in file.iter_batches(1, columns=[_CASE], use_threads=False):
                    if len(batch) and isinstance(text := batch[0][0].as_py(), str):
                        return path, text
        raise DcpError(f"{path}: has no column {_CASE}; put the dataset's case.json beside it")

    def _column(self, name: str, shape: tuple[int | None, ...], kinds: str) -> np.ndarray:
        values = read_columns(self.files, [name], partial(_values, name, shape[1:], kinds))[name]
        if shape[0] not in (None, len(values)):
            raise DcpError(f"{self.files[0]}: column {name} does not have a row for each instance")
        return values


def _values(name: str, row: tuple[Any, ...], kinds: str, path: Path, column: Any) -> np.ndarray:
    """Where the array has two axes, each cell is a list."""
    count = len(column)
    if row:
        is_list = hasattr(column, "value_lengths") and not column.null_count
        if not (is_list and (column.value_lengths().to_numpy() == row[0]).all()):
            raise DcpError(f"{path}: each cell of {name} must be a list of {row[0]} values")
        column = column.flatten()
    values = column.to_numpy(zero_copy_only=False)
    if values.dtype.kind not in kinds or (column.null_count and values.dtype.kind != "f"):
        raise DcpError(f"{path}: {name} has gaps, or the unexpected type {column.type}")
    return values.reshape(count, *row)


def find_split(path: Path, name: str) -> H5Split | ParquetSplit | None:
    """The split that `path` is or belongs to, or else the split `name` of the dataset there."""
    folders = [path, path / name]
    if path.name in ("primal.h5", "primal.h5.gz") and path.is_file():
        folders = [place.parent.parent for place in true_and_given(path)]
    if folder := next((folder for folder in folders if _find_h5(folder, "input")), None):
        return H5Split(folder)
    if path.is_dir():
        pattern = f"{name}-*.parquet"
        files = sorted(path.glob(pattern)) or sorted(path.glob(f"*/{pattern}"))
        if len(parents := sorted({file.parent.name for file in files})) > 1:
            raise DcpError(f"{path}: holds several datasets; give one folder, such as {parents[0]}")
        return ParquetSplit(files[0].parent, tuple(files)) if files else None
    with suppress(DcpError):  # the reader of tables says what is wrong with the file
        split = ParquetSplit(path.parent, (path,))
        return split if file_kind(path) == "parquet" and split.has("input") else None
    return None


def true_and_given(path: Path) -> tuple[Path, Path]:
    """A link may lead into a dataset, or, as in Hugging Face's cache, out of it to a bare file."""
    return path.resolve(), Path(os.path.abspath(path))


def _find_h5(folder: Path, stem: str) -> Path | None:
    return next(filter(Path.is_file, (folder / f"{stem}.h5", folder / f"{stem}.h5.gz")), None)


def _h5_array(path: Path, file: Any, name: str, shape: tuple[int | None, ...], kinds: str) -> Any:
    """An unread array with one of NumPy's type `kinds`; None in `shape` matches any length."""
    import h5py

    if not isinstance(file.get(name, getlink=True), h5py.HardLink):
        raise DcpError(f"{path}: has no array {name!r}")
    found = file[name]
    if not isinstance(found, h5py.Dataset) or found.is_virtual or found.external:
        raise DcpError(f"{path}: {name!r} is not an array stored in this file")
    fits = found.ndim == len(shape) and all(
        wanted in (None, length) for wanted, length in zip(shape, found.shape, strict=True)
    )
    if not fits:
        expected = str(shape).replace("None", "instances")
        raise DcpError(f"{path}: {name} has shape {found.shape}, where {expected} is expected")
    if found.dtype.kind not in kinds or found.dtype.itemsize > 64:
        raise DcpError(f"{path}: {name} has the unexpected type {found.dtype}")
    if found.size and not found.id.get_storage_size():  # HDF5 would return zeros
        raise DcpError(f"{path}: {name} was declared but never written")
    return found
