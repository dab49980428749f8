"""The JSON files in a folder or an archive, one at a time. Nothing is unpacked to the disk."""

import lzma
import os
import re
import tarfile
import zipfile
import zlib
from collections.abc import Iterator
from itertools import islice
from pathlib import Path, PurePosixPath

from dcp_jax.errors import DcpError
from dcp_jax.io.text import read_bytes

MAX_JSON_BYTES = 2**27
MAX_FOLDERS = 2000
MAX_EXPANSION = 300  # archives of examples pack to about a tenth
_ALWAYS_UNPACKED_BYTES = 2**26
_ARCHIVE = re.compile(r"\.(tar(\.gz|\.bz2|\.xz)?|tgz|zip)$", re.IGNORECASE)
_JSON = re.compile(r"(?<=.)\.json(\.gz|\.bz2)?$", re.IGNORECASE)
_DAMAGE = (
    *(tarfile.TarError, zipfile.BadZipFile, zlib.error, lzma.LZMAError),
    *(EOFError, OSError, OverflowError, RuntimeError, ValueError),
)


def is_archive(path: Path) -> bool:
    return bool(_ARCHIVE.search(path.name))


def is_json(name: str) -> bool:
    """macOS adds a hidden companion to each file that it copies or packs; those are left out."""
    return bool(_JSON.search(name)) and not PurePosixPath(name).name.startswith(".")


def stem(name: str) -> str:
    return _JSON.sub("", _ARCHIVE.sub("", PurePosixPath(name).name))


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
    if not is_archive(path):
        yield path.as_posix(), read_bytes(path, MAX_JSON_BYTES)
        return
    try:
        members = _zip_members if path.suffix.lower() == ".zip" else _tar_members
        for name, data in members(path):
            yield f"{path.as_posix()}/{name}", data
    except DcpError:
        raise
    except _DAMAGE as error:
        cause = " ".join(str(error).split())[:200]
        raise DcpError(f"{path}: cannot read as an archive: {cause}") from error


def _zip_members(path: Path) -> Iterator[tuple[str, bytes]]:
    with zipfile.ZipFile(path) as archive:
        members = [member for member in archive.infolist() if is_json(member.filename)]
        sizes = [member.file_size for member in members]
        _check_sizes(path, max(sizes, default=0), sum(sizes))
        for member in members:
            # For other kinds, zipfile does not stop at the stated size.
            if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                raise ValueError(f"{member.filename} has an unusual compression; unpack it first")
            with archive.open(member) as stream:
                yield member.filename, stream.read(member.file_size + 1)


def _tar_members(path: Path) -> Iterator[tuple[str, bytes]]:
    with tarfile.open(path) as archive:
        for member in archive:
            wanted = member.isfile() and is_json(member.name)
            _check_sizes(path, member.size * wanted, member.offset_data + member.size)
            if wanted and (stream := archive.extractfile(member)):
                yield member.name, stream.read()
        # tarfile takes a damaged header for the end, and gzip's checksum comes only at the end.
        if archive.fileobj is None or archive.fileobj.read(2**22).strip(b"\0"):
            raise ValueError("it is damaged after its first files")


def _check_sizes(path: Path, member: int, total: int) -> None:
    if member > MAX_JSON_BYTES:
        raise DcpError(f"{path}: holds a file larger than the limit of {MAX_JSON_BYTES:,} bytes")
    if total > (limit := max(_ALWAYS_UNPACKED_BYTES, MAX_EXPANSION * path.stat().st_size)):
        raise DcpError(f"{path}: unpacks to more than the limit of {limit:,} bytes")
