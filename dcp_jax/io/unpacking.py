"""The guards of every reader against damaged files, and against files that unpack to too much."""

import bz2
import gzip
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from io import BufferedReader
from pathlib import Path

from dcp_jax.errors import DcpError

_ALWAYS_UNPACKED_BYTES = 2**26
_BZIP2_STARTS = (b"1AY&SY", b"\x17rE8P\x90")  # after "BZh9": a first block, or the end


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
