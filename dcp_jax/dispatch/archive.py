"""Results as named arrays, and the archive of them that grows while the work goes on."""

import math
import os
import shutil
import struct
import zipfile
from collections.abc import Iterator, Mapping
from dataclasses import fields
from pathlib import Path
from typing import Any, NamedTuple, Self

import filelock
import numpy as np

from dcp_jax.dispatch.result import Record
from dcp_jax.errors import DcpError
from dcp_jax.grid.model import Array, Grid
from dcp_jax.io.checks import array_limit, opened_as
from dcp_jax.io.files import atomic_write, os_errors, read_npz, write_npz
from dcp_jax.loads import Loads
from dcp_jax.proofs import Proof

FORMAT = 2
PROOF = ("proof_sizes", "proof_shed", "proof_steps", "proof_places", "proof_values")
_SHARED = ("dispatch_format", "bus_ids", "gen_ids")  # the others have rows
_LENGTHS_IN_HEADER = 26  # a zip member's header ends there, with the lengths of what precedes data
_NO_PROOF = Proof(np.zeros((0, 4)), np.zeros(0, np.int32), np.zeros(0))


def as_arrays(grid: Grid, loads: Loads, result: Record) -> dict[str, Any]:
    """A batch's results with its instances, so that an archive of them is also a load file."""
    arrays = {name: x for name, x in vars(result).items() if name != "proof" and np.ndim(x)}
    arrays = {name: x.astype(str) if x.dtype.kind == "O" else x for name, x in arrays.items()}
    if "repaired_cost" in arrays:  # in a load file, `cost` is that of a feasible dispatch
        arrays["given_cost"] = given = arrays["cost"]
        arrays["cost"] = np.where(arrays["verdict"] == "feasible", given, arrays["repaired_cost"])
    proofs = [proof or _NO_PROOF for proof in vars(result)["proof"]]
    sizes, joined = [(len(x.steps), len(x.values)) for x in proofs], Proof.joined(proofs)
    packed = (
        np.array(sizes),
        np.array([x.shed for x in proofs]),
        joined.steps,
        joined.places,
        joined.values,
    )
    arrays |= dict(zip(PROOF, packed, strict=True))
    arrays |= dict(zip(_SHARED, (FORMAT, grid.bus_ids, grid.gen_ids), strict=True))
    arrays |= {"id": np.array(loads.ids), "pd": loads.pd, "qd": loads.qd}
    return arrays | (loads.changes.given if loads.changes else {})


def proofs_in(arrays: Mapping[str, Array], count: int, source: Path) -> Array:
    """(instances,) a `Proof` or None each. Only their sizes are checked here."""
    found = np.full(count, None)
    if not any(name in arrays for name in PROOF):
        return found
    sizes, shed, steps, places, values = (np.atleast_1d(arrays.get(name, ())) for name in PROOF)
    fits = sizes.shape == (count, 2) and sizes.dtype.kind == "i" and (sizes >= 0).all()
    if not (fits and shed.shape == (count,) and sizes.sum(0).tolist() == [len(steps), len(values)]):
        raise DcpError(f"{source}: the arrays {', '.join(PROOF)} do not fit its {count} instances")
    ends = sizes.cumsum(axis=0).T
    parts = (
        np.split(steps, ends[0]),
        np.split(places, ends[1]),
        np.split(values, ends[1]),
        shed.tolist(),
    )
    for row, own in enumerate(zip(*parts, strict=False)):
        found[row] = Proof(*own) if len(own[0]) else None
    return found


class Journal:
    """ARCHIVE.partial holds a small archive for each run of finished rows, until all are done."""

    def __init__(self, archive: Path, job: str) -> None:
        """`job` is a digest of all that the results depend on."""
        self.archive, self.folder, self._mark = archive, self.folder_of(archive), f"job-{job}"
        self._lock = filelock.FileLock(self.folder / "lock", blocking=False)

    @staticmethod
    def folder_of(archive: Path) -> Path:
        return archive.with_name(f"{archive.name}.partial")

    def is_begun(self) -> bool:
        return (self.folder / self._mark).exists()

    def __enter__(self) -> Self:
        with os_errors(self.folder, "write"):
            self.folder.mkdir(exist_ok=True)
            try:
                self._lock.acquire()
            except filelock.Timeout as error:
                raise DcpError(f"{self.folder}: another command is working on it") from error
            (self.folder / self._mark).touch()
        return self

    def __exit__(self, *error: object) -> None:
        self._lock.release()
        if error[0] is None or not self._pieces():
            shutil.rmtree(self.folder, ignore_errors=True)

    def _pieces(self) -> list[Path]:
        return sorted(self.folder.glob("rows-*.npz"))

    def kept(self, kind: Any) -> Iterator[Any]:
        """The rows that are done, in order."""
        row = 0
        for path in self._pieces():
            if path != self._path(row):
                raise DcpError(f"{self._path(row)} is missing; remove {self.folder} to start again")
            arrays: dict[str, Any] = read_npz(path, array_limit())
            arrays["cost"] = arrays.get("given_cost", arrays["cost"])
            arrays["proof"] = proofs_in(arrays, len(arrays["id"]), path)
            row += len(arrays["id"])
            yield kind(*(arrays[field.name] for field in fields(kind)))

    def _path(self, row: int) -> Path:
        return self.folder / f"rows-{row + 1:012}.npz"

    def add(self, row: int, arrays: Mapping[str, Any]) -> None:
        write_npz(self._path(row), arrays)

    def finish(self) -> None:
        """Join the pieces, with one array of one of them in memory at a time."""
        pieces = self._pieces()
        if len(pieces) == 1:
            with os_errors(self.archive, "write"):
                pieces[0].replace(self.archive)
            return
        contents = [_contents(path) for path in pieces]
        with atomic_write(self.archive) as stream, zipfile.ZipFile(stream, "w") as joined:
            for name, first in contents[0].items():
                parts = [first] if name in _SHARED else [piece[name] for piece in contents]
                kind = np.result_type(*{part.kind for part in parts})
                shape = first.shape and (sum(part.shape[0] for part in parts), *first.shape[1:])
                header = {"descr": kind.str, "fortran_order": False, "shape": shape}
                with joined.open(f"{name}.npy", "w", force_zip64=True) as member:
                    np.lib.format.write_array_header_1_0(member, header)
                    for part in parts:
                        member.write(part.read().astype(kind, copy=False).tobytes())


class _StoredArray(NamedTuple):
    """Where an array lies in a piece, which is too slow to open as an archive for each."""

    path: Path
    shape: tuple[int, ...]
    by_columns: bool
    kind: np.dtype
    offset: int

    def read(self) -> Array:
        values = np.fromfile(self.path, self.kind, math.prod(self.shape), offset=self.offset)
        return values.reshape(self.shape, order="F" if self.by_columns else "C")


def _contents(path: Path) -> dict[str, _StoredArray]:
    """Of a piece that this process has written, or has read whole."""
    found = {}
    with opened_as(path, "a NumPy .npz archive") as raw:
        for member in zipfile.ZipFile(raw).infolist():
            raw.seek(member.header_offset + _LENGTHS_IN_HEADER)
            raw.seek(sum(struct.unpack("<HH", raw.read(4))), os.SEEK_CUR)
            np.lib.format.read_magic(raw)
            header = np.lib.format.read_array_header_1_0(raw)
            found[member.filename.removesuffix(".npy")] = _StoredArray(path, *header, raw.tell())
    return found
