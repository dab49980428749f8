"""What kind of file a path is."""

import re
import zipfile
from contextlib import suppress
from pathlib import Path, PurePath
from typing import Literal

from dcp_jax.errors import DcpError
from dcp_jax.io.checks import opened_as

# "matpower" is MATPOWER's text, and "mat" its binary form. "text" is any other file, CSV included.
FileKind = Literal[
    "matpower", "mat", "psse", "json", "npz", "xlsx", "parquet", "zip", "tar", "text"
]

_SUFFIXES: dict[str, FileKind] = {".m": "matpower", ".mat": "mat", ".raw": "psse", ".json": "json"}
_SUFFIXES |= {".npz": "npz", ".xlsx": "xlsx", ".xlsm": "xlsx", ".parquet": "parquet"}
_SUFFIXES |= {".tar": "tar", ".tgz": "tar"}
_PACKING = re.compile(r"(?<=.)\.(gz|bz2)$|(?<=\.tar)\.xz$", re.IGNORECASE)


def split_name(path: Path | str) -> tuple[str, str]:
    """The stem and the lower-case suffix, less any packing: a.v2.M.gz gives "a.v2" and ".m"."""
    name = PurePath(_PACKING.sub("", PurePath(path).name))
    return name.stem, name.suffix.lower()


def file_kind(path: Path) -> FileKind:
    """By the last suffix before any .gz or .bz2, or else by the contents. It never raises."""
    if kind := _SUFFIXES.get(split_name(path)[1]):
        return kind
    with suppress(DcpError, OSError):  # the file's reader says what is wrong with it
        if path.is_file():  # a pipe can be read only once
            return _by_contents(path)
    return "text"


def _by_contents(path: Path) -> FileKind:
    with opened_as(path, "a file") as stream:
        if (magic := stream.read(4)) != b"PK\x03\x04":
            return "parquet" if magic == b"PAR1" else "text"
    with suppress(DcpError), opened_as(path, "an archive") as stream:
        names = zipfile.ZipFile(stream).namelist()
        if "xl/workbook.xml" in names:
            return "xlsx"
        if all(name.endswith(".npy") for name in names):
            return "npz"
    return "zip"
