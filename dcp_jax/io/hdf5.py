"""HDF5 files, gzipped or not, within limits."""

import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, TYPE_CHECKING

from dcp_jax.errors import DcpError
from dcp_jax.io.checks import expansion_limit, opened_as, read_blocks

if TYPE_CHECKING:
    import h5py

MAX_UNPACKED_BYTES = 2**35
MAX_EXPANSION = 100  # sampled loads hardly compress, so real files stay far below this


def find_h5(folder: Path, stem: str) -> Path | None:
    return next(filter(Path.is_file, (folder / f"{stem}.h5", folder / f"{stem}.h5.gz")), None)


@contextmanager
def open_h5(path: Path) -> Iterator["h5py.File"]:
    """Open a file, and report what h5py raises on damage, also later, as a `DcpError`."""
    import h5py

    with opened_as(path, "HDF5") as raw, ExitStack() as stack:
        stream: IO[bytes] = raw
        if path.suffix == ".gz":
            stream = stack.enter_context(tempfile.TemporaryFile())
            limit = min(MAX_UNPACKED_BYTES, expansion_limit(path, MAX_EXPANSION))
            stream.writelines(read_blocks(path, limit))
        yield stack.enter_context(h5py.File(stream, "r"))


def h5_array(
    path: Path, file: "h5py.File", name: str, shape: tuple[int | None, ...], kinds: str
) -> "h5py.Dataset":
    """An unread array with one of NumPy's type `kinds`; None in `shape` matches any length."""
    import h5py

    if not isinstance(file.get(name, getlink=True), h5py.HardLink):
        raise DcpError(f"{path}: has no array {name!r}")
    found = file[name]
    if not isinstance(found, h5py.Dataset) or found.is_virtual or found.external:
        raise DcpError(f"{path}: {name!r} is not an array stored in this file")
    fits = found.ndim == len(shape) and all(
        wanted in (None, length) for wanted, length in zip(shape, found.shape, strict=True)
    )
    if not fits:
        expected = str(shape).replace("None", "instances")
        raise DcpError(f"{path}: {name} has shape {found.shape}, where {expected} is expected")
    if found.dtype.kind not in kinds or found.dtype.itemsize > 64:
        raise DcpError(f"{path}: {name} has the unexpected type {found.dtype}")
    if found.size and not found.id.get_storage_size():  # HDF5 would return zeros
        raise DcpError(f"{path}: {name} was declared but never written")
    return found
