"""Reading a run folder. Nothing here writes, so the folder may be read-only."""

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
from dcp_jax.runs.manifest import GRID, Manifest, Status, read_manifest, verified
from dcp_jax.runs.stored_splits import load_splits
from dcp_jax.runs.trees import Tree, load_tree


@dataclass(frozen=True, eq=False)
class Run:
    """A run as of its latest checkpoint. Each file is checked against its checksum when read."""

    path: Path
    grid: Grid = field(repr=False)
    config: dict[str, Any] = field(repr=False)  # as given to the writer, with lists for tuples
    versions: dict[str, str] = field(repr=False)  # of Python and the packages that started the run
    metrics: list[dict[str, Any]] = field(repr=False)
    status: Status = field(repr=False)  # an "unfinished" run is still training, or was stopped
    message: str = field(repr=False)  # what happened to a diverged run
    _manifest: Manifest = field(repr=False)

    @classmethod
    def open(cls, path: str | PathLike[str]) -> "Run":
        """Read the manifest and the grid; weights and loads wait until they are asked for."""
        folder = Path(path)
        manifest = read_manifest(folder)
        if manifest.state is None:
            cause = manifest.message or "training is starting, or was stopped early"
            raise DcpError(f"{folder}: the run has no checkpoint yet: {cause}")
        told = manifest.config, manifest.versions, manifest.metrics, manifest.status
        return cls(folder, stored_grid(folder, manifest), *told, manifest.message, manifest)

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

    def state(self) -> Tree:
        """The latest training state, of a run that is no longer training."""
        assert self._manifest.state is not None
        return load_tree(verified(self.path, self._manifest, self._manifest.state))

    def best(self) -> Tree:
        """The best model so far, as NumPy arrays."""
        manifest = self._manifest
        while manifest.best is not None:
            try:
                return load_tree(verified(self.path, manifest, manifest.best))
            except DcpError:
                # A training in progress may have replaced it with a better one.
                latest = read_manifest(self.path)
                same_grid = latest.files.get(GRID) == manifest.files.get(GRID)
                if latest.best == manifest.best or latest.config != self.config or not same_grid:
                    raise
                manifest = latest
        raise DcpError(f"{self.path}: the run has no model yet. {manifest.message}".strip())


def stored_grid(folder: Path, manifest: Manifest) -> Grid:
    return recover_origin(load_grid(verified(folder, manifest, GRID)))
