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
            yield pyarrow.parquet.ParquetFile(stream, page_checksum_verification=True)
        except DcpError:
            raise
        except (pyarrow.ArrowException, OSError, OverflowError, ValueError) as error:
            cause = " ".join(str(error).split())[:200]
            raise DcpError(f"{path}: cannot read as Parquet: {cause}") from error


def unpacked_bytes(file: Any, columns: Sequence[str] | None = None) -> int:
    """About how much memory the columns need, from the file's footer alone."""
    groups = map(file.metadata.row_group, range(file.metadata.num_row_groups))
    chunks = (group.column(k) for group in groups for k in range(group.num_columns))
    return sum(
        max(8 * chunk.num_values, chunk.total_uncompressed_size)
        for chunk in chunks
        if columns is None or chunk.path_in_schema.partition(".")[0] in columns
    )
