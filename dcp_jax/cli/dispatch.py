"""`dcp dispatch`."""

import io
import re
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryFile
from typing import Literal

import numpy as np

from dcp_jax.cli.formats import print_table
from dcp_jax.cli.program import LoadsArgument, RunArgument, parse, warn
from dcp_jax.dispatch import dispatch_tables, solved_case
from dcp_jax.dispatch.certificate import Dispatched
from dcp_jax.dispatch.files import save_dispatches
from dcp_jax.dispatch.matpower import write_case
from dcp_jax.errors import DcpError, require_range
from dcp_jax.grid import Grid
from dcp_jax.io.files import atomic_write, free_path, os_errors
from dcp_jax.loads import LoadFormat, Loads, read_loads, write_columns
from dcp_jax.proxy import enable_compilation_cache, load_proxy
from dcp_jax.proxy.proxy import MAX_REFINE

_PRINTED = ("status", "cost", "bound", "gap_percent", "path")


@dataclass(frozen=True)
class Shared:
    """The options that `dcp certify` has too."""

    # Folder for buses.csv, generators.csv and dclines.csv, in MW and the case's own numbers. Files
    # of those names are replaced.
    tables: Path | None = None
    # Folder for a solved MATPOWER case of each dispatch, named by its row number and id. Files of
    # those names are replaced.
    matpower: Path | None = None
    # Those cases as text for MATPOWER, or as MATLAB data, which PYPOWER reads too.
    matpower_format: Literal["m", "mat"] = "m"
    # Steps of ascent on each instance's dual. They never lower a bound.
    refine: int = 0
    # Processes. None: one per core if the batch is large. 0: work in this process.
    workers: int | None = None

    def __post_init__(self) -> None:
        require_range("--refine", self.refine, 0, MAX_REFINE)
        require_range("--workers", self.workers, 0)


@dataclass(frozen=True)
class Options:
    """Find a feasible dispatch for each row of a load file, with its cost and its proven gap.

    "solved" means that the dispatch passed an independent check at 1e-6 per unit. "infeasible" is
    a proof. The table goes to standard output, and the dispatches and prices to a file.
    """

    # A run folder made by `dcp train`.
    run: RunArgument
    # A load file or a dataset, as for `dcp bound`.
    loads: LoadsArgument
    # How to read an ambiguous load file.
    load_format: LoadFormat
    # Further output, and effort.
    shared: Shared
    # The .npz archive for the dispatches; it is replaced. None: RUN/dispatch.npz, or the first
    # free name after it.
    out: Path | None = None
    # Print a JSON list of objects, not CSV.
    json: bool = False


def main(arguments: Sequence[str]) -> None:
    options = parse(Options, "dcp dispatch", arguments)
    enable_compilation_cache()
    proxy, shared = load_proxy(options.run), options.shared
    loads = read_loads(options.loads, proxy.grid, options.load_format)

    def archive() -> Path:
        """Asked for again after the work, in case another command took the name meanwhile."""
        return options.out or free_path(options.run / "dispatch", ".npz")

    check_outputs(archive(), options.loads, shared)
    result = proxy.solve(
        loads.pd, loads.qd, loads.changes, refine=shared.refine, workers=shared.workers
    )
    # The files come first, so that a reader who closes the pipe early does not lose them.
    try:
        save(proxy.grid, loads, result, archive(), shared)
    finally:
        print_table({"id": loads.ids} | {k: getattr(result, k) for k in _PRINTED}, options.json)
    if (failed := result.status == "failed").any():
        warn(
            f"{options.loads}: {failed.sum()} of {len(loads)} rows (first: "
            f"{loads.ids[failed.argmax()]!r}): no dispatch found, and no proof that none exists"
        )


def check_outputs(archive: Path | None, source: Path, shared: Shared) -> None:
    """Refuse, before any long work, places that cannot or must not be written."""
    if archive is not None:
        with os_errors(archive, "write"):
            if archive.suffix.lower() != ".npz" or archive.is_dir():
                raise DcpError(f"{archive}: --out names an .npz file; for CSV files use --tables")
            if archive.exists() and source.exists() and archive.samefile(source):
                raise DcpError(f"{archive}: --out would replace the file that is being read")
    for folder in filter(None, (archive and archive.parent, shared.tables, shared.matpower)):
        with os_errors(folder, "write here (choose another place with --out or its own flag)"):
            folder.mkdir(parents=True, exist_ok=True)
            TemporaryFile(dir=folder).close()


def save(
    grid: Grid, loads: Loads, result: Dispatched, archive: Path | None, shared: Shared
) -> None:
    """Write a batch's `DispatchResult` or `Certificate` wherever it was asked for."""
    if archive is not None:
        save_dispatches(archive, grid, loads, result)
        print(f"the dispatches are in {archive}", file=sys.stderr)
    if shared.tables is not None:
        for name, columns in dispatch_tables(grid, result, loads.pd, loads.qd, loads.ids).items():
            with atomic_write(shared.tables / f"{name}.csv") as stream:
                text = io.TextIOWrapper(stream, "utf-8", "backslashreplace", newline="")
                write_columns(text, columns)
                text.detach()
    if shared.matpower is not None:
        for k in np.flatnonzero(np.isfinite(result.voltage).all(axis=1)):
            changes = loads.changes and loads.changes.take(k)
            case = solved_case(grid, result.take(k), loads.pd[k], loads.qd[k], changes)
            # MATLAB wants a function's name, and the row number keeps repeated ids apart.
            label = "" if loads.ids[k] == str(k + 1) else f"_{loads.ids[k][:40]}"
            name = re.sub(r"[^A-Za-z0-9]", "_", f"case_{k + 1}{label}")
            write_case(shared.matpower / f"{name}.{shared.matpower_format}", case)
