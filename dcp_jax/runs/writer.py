"""Creating, resuming and checkpointing a run folder."""

import json
import platform
import re
import shutil
import uuid
from contextlib import ExitStack, suppress
from dataclasses import dataclass, replace
from importlib import metadata
from os import PathLike
from pathlib import Path
from typing import Any, Literal, Self

import filelock

from dcp_jax.errors import DcpError
from dcp_jax.grid import Grid
from dcp_jax.grid.storage import grid_differences, grid_digest, load_grid, save_grid
from dcp_jax.io.files import os_errors
from dcp_jax.loads import Splits
from dcp_jax.runs.manifest import (
    GRID,
    MANIFEST,
    Manifest,
    checksums,
    files_of,
    find_manifest,
    plain,
    read_manifest,
    verified,
    write_manifest,
)
from dcp_jax.runs.stored_splits import describe_splits, save_splits
from dcp_jax.runs.trees import Tree, load_tree, save_tree

_LOCK = ".lock"
_CHECKPOINTS = "checkpoints"
_CHECKPOINT_NAME = re.compile(r"(state|best)-\d+-[0-9a-f]{8}")
_PACKAGES = ("dcp-jax", "jax", "jaxlib", "flax", "optax", "orbax-checkpoint", "numpy", "scipy")


@dataclass(frozen=True, eq=False)
class Checkpoint:
    """What training needs in order to go on."""

    step: int
    state: Tree
    metrics: list[dict[str, Any]]


class RunWriter:
    """The only writer of a run folder while its `with` block lasts.

    With `resume`, the folder's run is continued if the grid, loads and configuration are the same,
    and refused if not, however early it was stopped. Without, a run that has a checkpoint is
    refused, and one that has none is replaced. A folder that holds anything else is always refused.

    `defaults` stand in for settings that the stored run lacks because it is older than they are.
    """

    def __init__(
        self,
        path: str | PathLike[str],
        grid: Grid,
        config: dict[str, Any],
        splits: Splits,
        resume: bool = False,
        defaults: dict[str, Any] | None = None,
    ) -> None:
        self.path = Path(path)
        self._grid, self._splits, self._resume = grid, splits, resume
        self._defaults = plain(defaults or {})
        self._manifest = Manifest(
            plain(config), _versions(), describe_splits(grid, splits), grid_digest=grid_digest(grid)
        )
        # The kernel drops this lock when its holder dies, so a stale file blocks nobody.
        self._lock = filelock.FileLock(self.path / _LOCK, blocking=False, thread_local=False)

    def __enter__(self) -> Self:
        with os_errors(self.path, "write"), ExitStack() as on_failure:
            self._refuse_foreign_folder()  # before the lock file would litter it
            self.path.mkdir(parents=True, exist_ok=True)
            self._acquire_lock()
            on_failure.callback(self._lock.release)
            stored = find_manifest(self.path)
            if stored is not None and self._resume:
                self._refuse_different_run(stored)
            if stored is None or stored.state is None:
                self._create()
            else:
                self._adopt(stored)
            self._prune()
            on_failure.pop_all()
        return self

    def __exit__(self, *exception: object) -> None:
        self._lock.release()

    def restore(self) -> Checkpoint | None:
        """The latest checkpoint; None on a fresh run."""
        manifest = self._manifest
        if manifest.state is None:
            return None
        state = load_tree(verified(self.path, manifest, manifest.state))
        return Checkpoint(manifest.step, state, plain(manifest.metrics))

    def checkpoint(
        self, step: int, state: Tree, metrics: list[dict[str, Any]], best: Tree | None = None
    ) -> None:
        """Commit the training state, all metrics so far and, if given, a new best model."""
        self._require_lock()
        manifest = replace(
            self._manifest, step=int(step), metrics=plain(metrics), status="unfinished", message=""
        )
        try:
            manifest = self._with_tree(manifest, "state", state)
            if best is not None:
                manifest = self._with_tree(manifest, "best", best)
            self._commit(manifest)
        finally:
            self._prune()

    def finish(self, status: Literal["finished", "diverged"], message: str = "") -> None:
        """Record how training ended."""
        self._commit(replace(self._manifest, status=status, message=message))

    def _refuse_foreign_folder(self) -> None:
        if not self.path.exists():
            return
        if not self.path.is_dir():
            raise DcpError(f"{self.path}: a file is in the way of the run folder")
        visible = sorted(p.name for p in self.path.iterdir() if not p.name.startswith("."))
        if MANIFEST in visible:
            read_manifest(self.path)
        elif visible:
            raise DcpError(
                f"{self.path}: the folder is not empty (it holds {visible[0]}) and has no "
                f"{MANIFEST}, so it is not a run, or a damaged one; choose another with --out"
            )

    def _acquire_lock(self) -> None:
        try:
            self._lock.acquire()
        except filelock.Timeout as error:
            raise DcpError(
                f"{self.path}: another process is writing this run; wait for it, or choose "
                "another folder with --out"
            ) from error

    def _require_lock(self) -> None:
        if not self._lock.is_locked:
            raise RuntimeError("a RunWriter writes only inside its `with` block")

    def _create(self) -> None:
        self._commit(self._manifest)  # first, so that a half-created folder is known as ours
        save_grid(self._grid, self.path / GRID)
        files = checksums(self.path, GRID) | save_splits(self.path, self._manifest, self._splits)
        self._commit(replace(self._manifest, files=files))

    def _adopt(self, stored: Manifest) -> None:
        if not self._resume:
            raise DcpError(
                f"{self.path}: already holds a run ({stored.status}, step {stored.step}); "
                "continue it with --resume, choose another folder with --out, or delete it"
            )
        for name in stored.files:
            verified(self.path, stored, name)
        self._manifest = stored

    def _refuse_different_run(self, stored: Manifest) -> None:
        differences = _differences(self._defaults | stored.config, self._manifest.config)
        if GRID in stored.files:
            grid = load_grid(verified(self.path, stored, GRID))
            if fields := grid_differences(grid, self._grid):
                more = ", ..." if len(fields) > 4 else ""
                differences.append(f"the grid differs in {', '.join(fields[:4])}{more}")
        elif stored.grid_digest not in (None, self._manifest.grid_digest):
            differences.append("the grid differs")
        if changed := [k for k, v in self._manifest.splits.items() if v != stored.splits[k]]:
            differences.append(f"the loads differ ({', '.join(changed)})")
        if differences:
            raise DcpError(f"{self.path}: cannot resume a different run: {'; '.join(differences)}")

    def _with_tree(self, manifest: Manifest, role: str, tree: Tree) -> Manifest:
        """Save `tree` under a new name, and return `manifest` with it as its `role`."""
        name = f"{_CHECKPOINTS}/{role}-{manifest.step}-{uuid.uuid4().hex[:8]}"
        save_tree(self.path / name, tree)
        previous = getattr(manifest, role)
        replaced = files_of(manifest, previous) if previous else {}
        files = {file: sha for file, sha in manifest.files.items() if file not in replaced}
        changes: dict[str, Any] = {role: name, "files": files | checksums(self.path, name)}
        return replace(manifest, **changes)

    def _commit(self, manifest: Manifest) -> None:
        self._require_lock()
        write_manifest(self.path, manifest)
        self._manifest = manifest

    def _prune(self) -> None:
        """Delete superseded and half-written files. What cannot go now goes next time."""
        with suppress(OSError, DcpError):
            # Ask the disk: Ctrl-C may have come between a commit and our note of it.
            committed = read_manifest(self.path)
            for pattern in (f".{MANIFEST}.*.partial", f".{GRID}.*.partial", "loads/.*.partial"):
                for partial in self.path.glob(pattern):
                    partial.unlink()
            for folder in self.path.glob(f"{_CHECKPOINTS}/*"):
                in_use = f"{_CHECKPOINTS}/{folder.name}" in (committed.state, committed.best)
                if _CHECKPOINT_NAME.fullmatch(folder.name) and not in_use:
                    shutil.rmtree(folder, ignore_errors=True)
            self._manifest = committed


def _differences(stored: dict[str, Any], given: dict[str, Any]) -> list[str]:
    def show(config: dict[str, Any], key: str) -> str:
        return json.dumps(config[key], sort_keys=True) if key in config else "unset"

    # Values may be equal in number (1 and 1.0) or only in text (NaN).
    return [
        f"{key} was {show(stored, key)}, now {show(given, key)}"
        for key in stored | given
        if stored.get(key) != given.get(key) and show(stored, key) != show(given, key)
    ]


def _versions() -> dict[str, str]:
    versions = {"python": platform.python_version()}
    for package in _PACKAGES:
        with suppress(metadata.PackageNotFoundError):
            versions[package] = metadata.version(package)
    return versions
