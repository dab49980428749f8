"""Parquet files, through the optional pyarrow."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from dcp_jax.errors import DcpError
from dcp_jax.io.files import os_errors

MAGIC = b"PAR1"


@contextmanager
def open_parquet(path: Path) -> Iterator[Any]:
    """Yield a `ParquetFile`, and report what pyarrow raises on damage, also later, as ours."""
    try:
        import pyarrow
        import pyarrow.parquet
    except ImportError as error:
        raise DcpError(f'{path}: Parquet needs the "parquet" extra: pip install pyarrow') from error
    with os_errors(path, "read"), path.open("rb") as stream:
        try:
            yield pyarrow.parquet.ParquetFile(
                stream, pre_buffer=False, page_checksum_verification=True
            )
        except DcpError:
            raise
        except (pyarrow.ArrowException, OSError, OverflowError, ValueError) as error:
            cause = " ".join(str(error).split())[:200]
            raise DcpError(f"{path}: cannot read as Parquet: {cause}") from error


def read_columns(path: Path, file: Any, columns: Sequence[str]) -> Iterator[Any]:
    """The named columns, as record batches of a few megabytes at most."""
    if missing := [name for name in columns if name not in file.schema_arrow.names]:
        raise DcpError(f"{path}: has no column {missing[0]!r}")
    rows = max(1, file.metadata.num_rows)
    step = min(2**16, max(1, 2**24 * rows // max(1, unpacked_bytes(file))))
    return file.iter_batches(step, columns=list(columns), use_threads=False)


def unpacked_bytes(file: Any) -> int:
    """About how much memory the whole file needs, from its footer alone."""
    # A column's own entry is not consulted: where that is damaged, pyarrow ends the process.
    groups = [file.metadata.row_group(k) for k in range(file.metadata.num_row_groups)]
    return sum(max(8 * g.num_rows * g.num_columns, g.total_byte_size) for g in groups)
