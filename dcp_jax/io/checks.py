"""Errors and warnings that name their file, and the limits on what a file may fill in memory."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from dcp_jax.errors import DcpError
from dcp_jax.io.files import array_limit

MAX_INSTANCES = 10**7


@contextmanager
def naming(source: str | Path) -> Iterator[None]:
    """Put the source before the message of a `DcpError`."""
    try:
        yield
    except DcpError as error:
        raise DcpError(f"{source}: {error}") from error.__cause__


def warn(path: Path, message: str) -> None:
    warnings.warn(f"{path}: {message}", stacklevel=2)


def check_size(path: Path, instances: int, buses: int) -> None:
    """Refuse a file of loads, before its arrays are allocated, that is empty or too large."""
    if instances == 0:
        raise DcpError(f"{path}: holds no instances")
    check_rows(path, instances)
    check_memory(path, 16 * buses * instances, f"{instances:,} instances of {buses:,} buses")


def check_rows(path: Path, rows: int) -> None:
    if rows > MAX_INSTANCES:
        raise DcpError(f"{path}: more than the limit of {MAX_INSTANCES:,} rows; split the file")


def check_memory(path: Path, size: int, what: str) -> None:
    if size > (limit := array_limit()):
        raise DcpError(
            f"{path}: {what} exceed the limit of {limit:,} bytes on this machine; split the data"
        )
