"""run.json: it names every other file of a run, with a checksum.

Files are written first and never changed; replacing the manifest is the one step that commits
them. So a kill at any moment leaves either the previous checkpoint or the new one.
"""

import hashlib
import json
import os
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any, Literal, TypeAlias

import numpy as np

from dcp_jax.errors import DcpError
from dcp_jax.io.files import atomic_write, file_digest, os_errors

FORMAT = 2
MANIFEST = "run.json"
GRID = "grid.npz"

Status: TypeAlias = Literal["unfinished", "finished", "diverged"]

_MARK = "dcp_jax_run_format"
_MAX_BYTES = 2**28


@dataclass(frozen=True)
class Manifest:
    """The contents of run.json. Paths are relative to the run folder."""

    config: dict[str, Any]
    versions: dict[str, str]
    splits: dict[str, dict[str, Any]]
    status: Status = "unfinished"
    message: str = ""
    step: int = 0
    state: str | None = None  # the folder of the resumable state; None before any checkpoint
    best: str | None = None  # the folder of the best model
    metrics: list[dict[str, Any]] = field(default_factory=list)
    files: dict[str, str] = field(default_factory=dict)  # path -> SHA-256
    # Known before the grid's file is written, so that a run stopped in between can be resumed.
    grid_digest: str | None = None  # None in format 1

    @property
    def began_in_format_1(self) -> bool:
        return self.grid_digest is None


def plain(value: Any) -> Any:
    """`value` as it will read back from JSON: lists for tuples, Python numbers for NumPy's."""
    return json.loads(json.dumps(value, default=_as_list))


def write_manifest(folder: Path, manifest: Manifest) -> None:
    body = asdict(manifest)
    document = {_MARK: FORMAT, "checksum": _checksum(body), **body}
    with atomic_write(folder / MANIFEST) as stream:
        stream.write(json.dumps(document, indent=1).encode() + b"\n")


def find_manifest(folder: Path) -> Manifest | None:
    """None if no run was started in the folder."""
    return read_manifest(folder) if os.path.exists(folder / MANIFEST) else None


def read_manifest(folder: Path) -> Manifest:
    path = folder / MANIFEST
    with os_errors(path, "read"):
        if not folder.exists():
            raise DcpError(f"{folder}: no such run folder; `dcp train` makes one")
        if not path.is_file():
            raise DcpError(f"{folder}: not a run folder, or a damaged one: it has no {MANIFEST}")
        if path.stat().st_size > _MAX_BYTES:
            raise DcpError(f"{path}: larger than the limit of {_MAX_BYTES:,} bytes")
        text = path.read_bytes()
    try:
        body = json.loads(text)
        version, checksum = body.pop(_MARK), body.pop("checksum", None)
        manifest = None if version > FORMAT else Manifest(**body)
    except (AttributeError, KeyError, RecursionError, TypeError, ValueError) as error:
        raise DcpError(f"{path}: damaged, or not written by dcp_jax") from error
    if manifest is None:
        raise DcpError(
            f"{path}: run format {version} is newer than this dcp_jax reads ({FORMAT}); "
            "upgrade dcp_jax"
        )
    if checksum != _checksum(body):
        raise DcpError(f"{path}: damaged or edited: its contents do not match their checksum")
    return manifest


def checksums(folder: Path, part: str) -> dict[str, str]:
    """Entries of `Manifest.files` for the file `part`, or for all files below it."""
    paths = sorted((folder / part).rglob("*")) or [folder / part]
    return {p.relative_to(folder).as_posix(): file_digest(p) for p in paths if p.is_file()}


def files_of(manifest: Manifest, part: str) -> dict[str, str]:
    """The entries of `Manifest.files` that are `part` or lie below it."""
    return {name: sha for name, sha in manifest.files.items() if f"{name}/".startswith(f"{part}/")}


def verified(folder: Path, manifest: Manifest, part: str) -> Path:
    """The path of `part`, once its files have matched their checksums."""
    files = files_of(manifest, part)
    if not files or any(Path(name).anchor or ".." in Path(name).parts for name in files):
        raise DcpError(f"{folder / MANIFEST}: damaged: {part} is not among the run's files")
    for name, expected in files.items():
        with os_errors(folder / name, "read"):
            if not (folder / name).is_file():
                raise DcpError(f"{folder}: damaged run folder: {name} is missing")
        if file_digest(folder / name) != expected:
            raise DcpError(f"{folder}: damaged run folder: {name} does not match its checksum")
    return folder / part


def _checksum(body: dict[str, Any]) -> str:
    """Of the values, not the text, so that changed line ends or indentation do no harm."""
    return hashlib.sha256(json.dumps(body, sort_keys=True).encode()).hexdigest()


def _as_list(value: Any) -> Any:
    if not hasattr(value, "__array__"):
        raise TypeError(f"a run cannot record a {type(value).__name__}")
    return np.asarray(value).tolist()
