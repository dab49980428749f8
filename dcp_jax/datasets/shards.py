"""PGLearn's Parquet form: files SPLIT-00000-of-00002.parquet with a row per instance.

Its columns are the HDF5 form's arrays under their paths, such as input/pd and ACOPF/primal/vm.
The case is a case.json nearby, or else the text in the column case/json.
"""

from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from dcp_jax.errors import DcpError
from dcp_jax.io.parquet import open_parquet, read_columns

_CASE = "case/json"


@dataclass(frozen=True)
class Shards:
    """The files of one split."""

    files: tuple[Path, ...]

    def __len__(self) -> int:
        total = 0
        for path in self.files:
            with open_parquet(path) as file:
                total += max(0, file.metadata.num_rows)
        return total

    def has(self, column: str) -> bool:
        with open_parquet(self.files[0]) as file:
            return column in file.schema_arrow.names

    def case_text(self) -> str:
        path = self.files[0]
        with open_parquet(path) as file:
            if _CASE in file.schema_arrow.names:
                for batch in file.iter_batches(1, columns=[_CASE], use_threads=False):
                    if len(batch) and isinstance(text := batch[0][0].as_py(), str):
                        return text
        raise DcpError(f"{path}: has no column {_CASE}; put the dataset's case.json beside it")

    def column(self, name: str, shape: tuple[int | None, ...], kinds: str) -> np.ndarray:
        """An array with one of NumPy's type `kinds`; a row of a 2-D `shape` is a list."""
        parts = []
        for path in self.files:
            with open_parquet(path) as file:
                for batch in read_columns(path, file, [name]):
                    parts.append(_values(path, name, batch[0], shape[1:], kinds))
        if not parts or shape[0] not in (None, sum(map(len, parts))):
            raise DcpError(f"{self.files[0]}: column {name} does not have a row for each instance")
        return np.concatenate(parts)


def _values(path: Path, name: str, column: Any, row: tuple[Any, ...], kinds: str) -> np.ndarray:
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


def find_shards(path: Path, split: str) -> Shards | None:
    """A file itself, or the split's files in a folder or in its one folder that has any."""
    if not path.is_dir():
        files = [path] if path.suffix.lower() == ".parquet" else []
        with suppress(DcpError):  # the reader of tables says what is wrong with the file
            return Shards((path,)) if files and Shards((path,)).has("input/pd") else None
        return None
    pattern = f"{split}-*.parquet"
    files = sorted(path.glob(pattern)) or sorted(path.glob(f"*/{pattern}"))
    if len(folders := sorted({file.parent.name for file in files})) > 1:
        raise DcpError(f"{path}: holds several datasets; give one folder, such as {folders[0]}")
    return Shards(tuple(files)) if files else None
