"""Parquet files, through the optional pyarrow."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from dcp_jax.errors import DcpError
from dcp_jax.io.checks import opened_as


@contextmanager
def open_parquet(path: Path) -> Iterator[Any]:
    """Yield a `ParquetFile`, and report what pyarrow raises on damage, also later, as ours."""
    try:
        import pyarrow.parquet
    except ImportError as error:
        raise DcpError(f'{path}: Parquet needs the "parquet" extra: pip install pyarrow') from error
    with opened_as(path, "Parquet") as stream:
        yield pyarrow.parquet.ParquetFile(stream, pre_buffer=False, page_checksum_verification=True)


def count_rows(files: Sequence[Path]) -> int:
    total = 0
    for path in files:
        with open_parquet(path) as file:
            total += max(0, file.metadata.num_rows)
    return total


def read_columns(
    files: Sequence[Path], names: Sequence[str], convert: Callable[[Path, Any], np.ndarray]
) -> dict[str, np.ndarray]:
    """The named columns of some files, each put through `convert` a few megabytes at a time."""
    parts: dict[str, list[np.ndarray]] = {name: [] for name in names}
    for path in files:
        with open_parquet(path) as file:
            if missing := [name for name in names if name not in file.schema_arrow.names]:
                raise DcpError(f"{path}: has no column {missing[0]!r}")
            step = 2**24 * file.metadata.num_rows // max(1, unpacked_bytes(file))
            step = min(2**16, max(1, step))
            for batch in file.iter_batches(step, columns=list(names), use_threads=False):
                for name in names:
                    parts[name].append(convert(path, batch[name]))
    return {name: np.concatenate(parts.pop(name) or [np.zeros(0)]) for name in names}


def unpacked_bytes(file: Any) -> int:
    """About how much memory the whole file needs, from its footer alone."""
    # A column's own entry is not consulted: where that is damaged, pyarrow ends the process.
    groups = [file.metadata.row_group(k) for k in range(file.metadata.num_row_groups)]
    return sum(max(8 * g.num_rows * g.num_columns, g.total_byte_size) for g in groups)
