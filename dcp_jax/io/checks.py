"""The guards of every reader: errors that name their file, and limits on what it may fill."""

import bz2
import gzip
import warnings
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from io import BufferedReader
from pathlib import Path

from dcp_jax.errors import DcpError
from dcp_jax.io.machine import usable_memory

MAX_INSTANCES = 10**7
MAX_ARRAY_BYTES = 2**35
_ALWAYS_UNPACKED_BYTES = 2**26
_BZIP2_STARTS = (b"1AY&SY", b"\x17rE8P\x90")  # after "BZh9": a first block, or the end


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


def array_limit() -> int:
    """The most bytes that a file's arrays may fill: never more than half of this machine's."""
    return int(min(MAX_ARRAY_BYTES, usable_memory() / 2))


def check_memory(path: Path, size: int, what: str) -> None:
    if size > (limit := array_limit()):
        raise DcpError(
            f"{path}: {what} exceed the limit of {limit:,} bytes on this machine; split the data"
        )


@contextmanager
def opened_as(path: Path, form: str) -> Iterator[BufferedReader]:
    """Open a file, and report whatever a library raises while it is open as a `DcpError`."""
    try:
        with path.open("rb") as stream:
            yield stream
    except DcpError:
        raise
    except Exception as error:  # parsers let through nearly every type on a damaged file
        if isinstance(error, OSError) and error.strerror:  # the disk failed, not the contents
            raise DcpError(f"{path}: cannot read: {error.strerror}") from error
        cause = " ".join(str(error).split())[:200] or type(error).__name__
        raise DcpError(f"{path}: cannot read as {form}: {cause}") from error


def check_unpacked(source: Path | str, size: int, limit: int) -> None:
    if size > limit:
        raise DcpError(f"{source}: larger than the limit of {limit:,} bytes unpacked")


def expansion_limit(path: Path, ratio: int) -> int:
    """The most that a file may unpack to, where honest ones pack far less than `ratio` times."""
    return max(_ALWAYS_UNPACKED_BYTES, ratio * path.stat().st_size)


def read_blocks(path: Path, limit: int) -> Iterator[bytes]:
    """The contents, a megabyte at a time, unpacked if gzip or bzip2, and at most `limit` bytes."""
    with opened_as(path, "gzip or bzip2") as raw:
        check_unpacked(path, path.stat().st_size, limit)
        head, size = raw.peek(10), 0
        stream: BufferedReader | gzip.GzipFile | bz2.BZ2File = raw
        if head.startswith(b"\x1f\x8b"):
            stream = gzip.GzipFile(fileobj=raw)
        elif head.startswith(b"BZh") and head[4:10] in _BZIP2_STARTS:
            stream = bz2.BZ2File(raw)
        while block := stream.read(2**20):
            check_unpacked(path, size := size + len(block), limit)
            yield block


def zip_members(
    path: Path, archive: zipfile.ZipFile, limit: int, wanted: Callable[[str], bool] = bool
) -> list[zipfile.ZipInfo]:
    """The members with a `wanted` name, if together they unpack to at most `limit` bytes."""
    members = [member for member in archive.infolist() if wanted(member.filename)]
    check_unpacked(path, sum(member.file_size for member in members), limit)
    for member in members:
        # For other kinds, zipfile does not stop at the stated size.
        if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise DcpError(f"{path}: {member.filename[:40]!r} has an unusual compression")
    return members
