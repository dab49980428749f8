"""Reading a run folder. Nothing here writes, so the folder may be read-only."""

import os
from dataclasses import dataclass, field
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Any

from dcp_jax.cases import recover_origin
from dcp_jax.errors import DcpError
from dcp_jax.grid import Grid
from dcp_jax.grid.storage import load_grid
from dcp_jax.loads import Splits
from dcp_jax.runs.manifest import GRID, MANIFEST, Manifest, Status, read_manifest, verified
from dcp_jax.runs.stored_splits import load_splits
from dcp_jax.runs.trees import Tree, load_tree


@dataclass(frozen=True, eq=False)
class Run:
    """A run as of its latest checkpoint. Each file is checked against its checksum when read."""

    path: Path
    grid: Grid = field(repr=False)
    _manifest: Manifest = field(repr=False)

    @classmethod
    def open(cls, path: str | PathLike[str]) -> "Run":
        """Read the manifest and the grid; weights and loads wait until they are asked for."""
        folder = Path(path)
        manifest = read_manifest(folder)
        if manifest.state is None:
            cause = manifest.message or "training is starting, or was stopped early"
            raise DcpError(f"{folder}: the run has no checkpoint yet: {cause}")
        return cls(folder, stored_grid(folder, manifest), manifest)

    @property
    def config(self) -> dict[str, Any]:
        """The configuration given to the writer, with lists in place of tuples."""
        return self._manifest.config

    @property
    def versions(self) -> dict[str, str]:
        """Of Python and the packages that started the run."""
        return self._manifest.versions

    @property
    def metrics(self) -> list[dict[str, Any]]:
        return self._manifest.metrics

    @property
    def status(self) -> Status:
        """An "unfinished" run is still training, or was stopped."""
        return self._manifest.status

    @property
    def message(self) -> str:
        """What happened to a diverged run."""
        return self._manifest.message

    @property
    def warnings(self) -> tuple[str, ...]:
        """What to tell whoever uses the run: doubts about its case, and how its training ended."""
        origin = self.grid.origin
        found = [f"{self.grid.name}: {text}" for text in origin.warnings]
        if origin.lost:
            found.append(
                f"{self.path}: stored without its case's warnings; `dcp info CASE` shows them"
            )
        if self.status == "unfinished":
            found.append(
                f"{self.path}: training is unfinished, at step {self._manifest.step:,}; its bounds "
                "are valid but may be weak. If it was stopped, continue it with --resume"
            )
        elif self.status == "diverged":
            found.append(f"{self.path}: {self.message or 'training diverged'}")
        return tuple(found)

    @cached_property
    def splits(self) -> Splits:
        return load_splits(self.path, self._manifest, self.grid)

    def best(self) -> Tree:
        """The best model so far, as NumPy arrays."""
        manifest = self._manifest
        while manifest.best is not None:
            try:
                return load_tree(verified(self.path, manifest, manifest.best))
            except DcpError:
                # A training in progress may have replaced it with a better one.
                latest = read_manifest(self.path)
                if latest.best == manifest.best or not _same_run(latest, manifest):
                    raise
                manifest = latest
        raise DcpError(f"{self.path}: the run has no model yet. {manifest.message}".strip())


def stored_grid(folder: Path, manifest: Manifest) -> Grid:
    return recover_origin(load_grid(verified(folder, manifest, GRID)))


def predates_sdp_plus(folder: Path) -> bool:
    """Whether the folder holds a run on "sdp" from the time when that was the default."""
    if not os.path.exists(folder / MANIFEST):
        return False
    manifest = read_manifest(folder)
    return manifest.began_in_format_1 and manifest.config.get("relaxation") == "sdp"


def sampled_range(folder: Path) -> tuple[float, float] | None:
    """The range of a run's sampled loads, which was its case's default when it began."""
    if not os.path.exists(folder / MANIFEST):
        return None
    return read_manifest(folder).splits["train"].get("load_range")


def _same_run(first: Manifest, second: Manifest) -> bool:
    return first.config == second.config and first.files.get(GRID) == second.files.get(GRID)
