"""What `dcp train --resume` takes from the run, so that no flag need be given twice."""

import os
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import get_args

from dcp_jax.cases import load_case, read_case
from dcp_jax.cli.program import Costs, warn
from dcp_jax.errors import DcpError
from dcp_jax.grid import Grid
from dcp_jax.grid.storage import grid_differences, grid_digest
from dcp_jax.loads import Splits
from dcp_jax.runs.manifest import MANIFEST, Manifest, read_manifest
from dcp_jax.training import TrainConfig
from dcp_jax.training.trials import StoredTraining, stored_config, stored_training

# Since run format 1, the case readers have come to fill these parts of a grid differently.
_READ_DIFFERENTLY = ("imax", "smax", "gen.capability", "dcline", "topology.dc_")


@dataclass(frozen=True)
class Resumed:
    """A run that was started, however early it was stopped."""

    folder: Path
    config: TrainConfig
    _manifest: Manifest
    _stored: StoredTraining | None  # None if it was stopped before its grid and loads were stored

    @classmethod
    def find(cls, folder: Path) -> "Resumed | None":
        if not os.path.exists(folder / MANIFEST):
            return None
        manifest = read_manifest(folder)
        return cls(folder, stored_config(folder, manifest), manifest, stored_training(folder))

    @property
    def is_whole(self) -> bool:
        """Whether the run holds its grid and loads."""
        return self._stored is not None

    def grid(self, case: str, costs: Costs | None) -> Grid:
        """The case with the run's costs. If no costs give the run's grid, training will say so."""
        if self._stored is None and self._manifest.began_in_format_1 and costs is None:
            raise DcpError(f"{self.folder}: stopped before it recorded its costs; give --costs")
        for choice in get_args(Costs) if costs is None else [costs]:
            with suppress(DcpError):  # a case without costs can be read in only one way
                if self._is_own(read_case(case, choice).grid):
                    return self._continued(load_case(case, choice))
        return load_case(case, costs or "file")

    def splits(self) -> Splits | None:
        """The run's copy of the user's loads; None if its loads are sampled."""
        if "file" not in self._manifest.splits["train"]:
            return None
        if self._stored is None:
            raise DcpError(f"{self.folder}: stopped before it copied its loads; give --data again")
        return self._stored.splits

    def _is_own(self, read: Grid) -> bool:
        if self._stored is None:
            return grid_digest(read) == self._manifest.grid_digest
        excused = _READ_DIFFERENTLY if self._manifest.began_in_format_1 else ()
        return all(name.startswith(excused) for name in grid_differences(self._stored.grid, read))

    def _continued(self, read: Grid) -> Grid:
        if self._stored is None or not (changed := grid_differences(self._stored.grid, read)):
            return read
        warn(
            f"{self.folder}: continuing on the run's own grid, and its bounds hold for that grid "
            f"only. The case now reads differently in {', '.join(changed)}: to bound the case as "
            "it reads now, train a new run"
        )
        return self._stored.grid
