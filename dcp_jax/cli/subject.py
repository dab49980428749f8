"""The first argument of the commands that work with or without a training: a case or a run."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, TypeAlias

from tyro.conf import Positional, arg

from dcp_jax.cli.program import folder_name
from dcp_jax.errors import DcpError
from dcp_jax.grid import Grid
from dcp_jax.loads import LoadFormat, Loads
from dcp_jax.loads.read import loads_or_nominal
from dcp_jax.loads.series import case_for_series
from dcp_jax.xla.cache import enable_compilation_cache

SubjectArgument: TypeAlias = Annotated[Positional[str], arg(metavar="CASE")]
OptionalLoads: TypeAlias = Annotated[Positional[Path | None], arg(metavar="[LOADS]")]


@dataclass(frozen=True)
class Subject:
    grid: Grid
    proxy: Any  # None for a case
    folder: Path  # for results

    @classmethod
    def open(
        cls, argument: str, costs: str = "file", load_format: LoadFormat | None = None
    ) -> "Subject":
        """A case gets every unit in service that the series of `load_format` name."""
        path = Path(argument)
        is_lost_run = os.sep in argument and not (path.suffix or os.path.exists(path.expanduser()))
        enable_compilation_cache()
        if not (is_lost_run or os.path.exists(path / "run.json")):
            grid = case_for_series(argument, costs, load_format.series if load_format else ())
            return cls(grid, None, Path("results", folder_name(argument)))
        if costs != "file":
            raise DcpError("--costs is for a case; a run has the costs that it was trained on")
        from dcp_jax.proxy import load_proxy  # which loads Flax

        proxy = load_proxy(path)
        return cls(proxy.grid, proxy, path)

    def loads(self, path: Path | None, load_format: LoadFormat) -> Loads:
        """Those of a file, or else the nominal load; with the changes of any series."""
        return loads_or_nominal(path, self.grid, load_format)
