"""Atomic writes, checksums, and archives of arrays."""

import hashlib
import os
import uuid
import zipfile
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from dcp_jax.errors import DcpError
from dcp_jax.io.checks import opened_as, zip_members

_NPZ = "a NumPy .npz archive"


def free_path(path: Path, suffix: str = "") -> Path:
    """PATH if nothing is there, or else the first free of PATH-2, PATH-3, ...; plus `suffix`."""
    paths = (Path(f"{path}-{k}{suffix}" if k > 1 else f"{path}{suffix}") for k in count(1))
    return next(found for found in paths if not found.exists())


@contextmanager
def os_errors(path: Path, action: str) -> Iterator[None]:
    """Report the operating system's errors as "PATH: cannot ACTION: cause"."""
    try:
        yield
    except OSError as error:
        raise DcpError(f"{path}: cannot {action}: {error.strerror or error}") from error


@contextmanager
def atomic_write(path: Path) -> Iterator[BinaryIO]:
    """Yield a stream whose contents replace `path` on success; on failure `path` is untouched."""
    with os_errors(path, "write"):
        partial = path.parent / f".{path.name}.{uuid.uuid4().hex}.partial"
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            with partial.open("wb") as stream:
                yield stream
                stream.flush()
                os.fsync(stream.fileno())
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)
        sync(path.parent)


def sync(path: Path) -> None:
    """Push a file, or a folder's entries, to the disk, so that they survive a power cut."""
    # Windows and some network file systems cannot do this; the data is written all the same.
    with suppress(OSError):
        descriptor = os.open(path, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def file_digest(path: Path) -> str:
    """The SHA-256 of a file."""
    with os_errors(path, "read"), path.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


def arrays_digest(arrays: Mapping[str, np.ndarray]) -> str:
    """The SHA-256 of named arrays: their names, types, shapes and values."""
    digest = hashlib.sha256()
    for name, array in sorted(arrays.items()):
        portable = np.ascontiguousarray(array, array.dtype.newbyteorder("<"))
        digest.update(f"{name} {portable.dtype.str} {array.shape}\n".encode())
        digest.update(portable.data)
    return digest.hexdigest()


def write_npz(path: Path, arrays: Mapping[str, Any]) -> None:
    """Write named arrays atomically."""
    with atomic_write(path) as stream:
        np.savez(stream, allow_pickle=False, **arrays)


def npz_names(path: Path) -> list[str]:
    """The names of an archive's arrays, none of which is read."""
    with opened_as(path, _NPZ) as stream:
        return [name.removesuffix(".npy") for name in zipfile.ZipFile(stream).namelist()]


def read_npz(path: Path, limit: int, names: Collection[str] | None = None) -> dict[str, np.ndarray]:
    """Read the arrays in `names` (or all) that exist, if they unpack to at most `limit` bytes."""
    arrays = {}
    with opened_as(path, _NPZ) as raw, zipfile.ZipFile(raw) as archive:
        for member in zip_members(
            path, archive, limit, lambda x: names is None or x.removesuffix(".npy") in names
        ):
            with archive.open(member) as stream:
                array = np.lib.format.read_array(stream, allow_pickle=False)
                if stream.read(1):  # the archive's checksum is tested only at the member's end
                    raise ValueError(f"{member.filename} is longer than its header says")
            arrays[member.filename.removesuffix(".npy")] = array
    return arrays


def with_prefix(arrays: Mapping[str, Any], prefix: str) -> dict[str, Any]:
    """The arrays whose names start so, under the rest of their names."""
    return {name.removeprefix(prefix): x for name, x in arrays.items() if name.startswith(prefix)}
