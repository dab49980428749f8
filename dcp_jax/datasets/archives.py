"""The JSON files in a folder or an archive, one at a time. Nothing is unpacked to the disk."""

import os
import re
import tarfile
import zipfile
from collections.abc import Iterator
from itertools import islice
from pathlib import Path, PurePosixPath
from typing import IO

from dcp_jax.errors import DcpError
from dcp_jax.io.case_sizes import MAX_BYTES
from dcp_jax.io.checks import check_unpacked, expansion_limit, opened_as, zip_members
from dcp_jax.io.kinds import file_kind, split_name
from dcp_jax.io.text import read_bytes

MAX_FOLDERS = 2000
MAX_EXPANSION = 300  # archives of examples pack to about a tenth


def is_archive(path: Path) -> bool:
    return split_name(path)[1] in (".tar", ".tgz", ".zip")


def is_json(name: str) -> bool:
    """macOS adds a hidden companion to each file that it copies or packs; those are left out."""
    return split_name(name)[1] == ".json" and not PurePosixPath(name).name.startswith(".")


def natural(name: str) -> list[int | str]:
    """A key that sorts example_9 before example_10."""
    return [int(x) if k % 2 else x for k, x in enumerate(re.split("([0-9]{1,18})", name))]


def files_below(folder: Path) -> list[Path]:
    """The JSON files at any depth, and then the archives, each in their natural order."""
    walk = list(islice(os.walk(folder), MAX_FOLDERS + 1))
    if len(walk) > MAX_FOLDERS:
        raise DcpError(f"{folder}: more than the limit of {MAX_FOLDERS:,} folders for a dataset")
    paths = (Path(place, name) for place, _, names in walk for name in names)
    found = [path for path in paths if (is_json(path.name) or is_archive(path)) and path.is_file()]
    return sorted(found, key=lambda path: (is_archive(path), natural(path.as_posix())))


def json_files(path: Path) -> Iterator[tuple[str, bytes]]:
    """The name and the contents of the file, or of each JSON file in it if it is an archive."""
    if (kind := file_kind(path)) == "json":
        yield path.as_posix(), read_bytes(path, MAX_BYTES)
        return
    with opened_as(path, "an archive") as stream:
        members = _tar_members if kind == "tar" else _zip_members
        for name, size, member in members(path, stream, expansion_limit(path, MAX_EXPANSION)):
            check_unpacked(source := f"{path.as_posix()}/{name}", size, MAX_BYTES)
            yield source, member.read(size + 1)


def _zip_members(path: Path, stream: IO[bytes], limit: int) -> Iterator[tuple[str, int, IO[bytes]]]:
    with zipfile.ZipFile(stream) as archive:
        for member in zip_members(path, archive, limit, is_json):
            yield member.filename, member.file_size, archive.open(member)


def _tar_members(path: Path, stream: IO[bytes], limit: int) -> Iterator[tuple[str, int, IO[bytes]]]:
    with tarfile.open(fileobj=stream) as archive:
        for member in archive:
            check_unpacked(path, member.offset_data + member.size, limit)
            if member.isfile() and is_json(member.name) and (found := archive.extractfile(member)):
                yield member.name, member.size, found
        # tarfile takes a damaged header for the end, and gzip's checksum comes only at the end.
        if archive.fileobj is None or archive.fileobj.read(2**22).strip(b"\0"):
            raise ValueError("it is damaged after its first files")
