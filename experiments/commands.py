"""Two commands as a user meets them, each beside the least that its work could take."""

import compileall
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

import dcp_jax
from dcp_jax.cli.formats import markdown_table
from dcp_jax.cli.program import exit_code, parse
from dcp_jax.errors import require_range
from dcp_jax.evaluation import screen
from dcp_jax.loads import write_columns
from dcp_jax.proxy import enable_compilation_cache, load_proxy
from dcp_jax.runs import Run
from dcp_jax.solvers import make_solver


@dataclass(frozen=True)
class Options:
    """Time `dcp bound` against reading its file, and a screen of outages against one Ipopt solve.

    Run nothing else meanwhile. Each time is the best of several, after one call to warm up.
    """

    # A run for `dcp bound`, which is timed from the start of its process to the end.
    bound_run: Path | None = None
    # A run whose single outages are screened at nominal load, in this process.
    screen_run: Path | None = None
    # Rows of the load file.
    rows: int = 200_000
    # Timed calls of each.
    repeats: int = 3

    def __post_init__(self) -> None:
        require_range("the number of runs", bool(self.bound_run) + bool(self.screen_run), 1)
        require_range("--rows", self.rows, 1)
        require_range("--repeats", self.repeats, 1)


def main(arguments: Sequence[str]) -> None:
    options = parse(Options, "python -m experiments.commands", arguments)
    enable_compilation_cache()
    rows = []
    if options.bound_run is not None:
        rows.append(_bound(options.bound_run, options.rows, options.repeats))
    if options.screen_run is not None:
        rows.append(_screen(options.screen_run, options.repeats))
    print(markdown_table(rows))


def _bound(run: Path, rows: int, repeats: int) -> dict[str, str]:
    compileall.compile_dir(dcp_jax.__path__[0], quiet=2)  # as pip does when it installs
    with tempfile.TemporaryDirectory() as folder:
        _write_loads(Run.open(run), rows, file := Path(folder, "loads.csv"))
        command = [sys.executable, "-m", "dcp_jax", "bound", str(run), str(file)]
        return _compared(
            f"`dcp bound` on {rows:,} rows / `numpy.loadtxt`",
            lambda: subprocess.run(command, stdout=subprocess.DEVNULL, check=True),
            lambda: np.loadtxt(file, delimiter=",", skiprows=1),
            repeats,
        )


def _write_loads(run: Run, rows: int, file: Path) -> None:
    """The training loads over and over, to four decimals, as a meter would give them."""
    grid, train = run.grid, run.splits.train
    pd, qd = train.take(np.arange(rows) % len(train))
    columns = {
        f"{name}_{grid.bus_ids[bus]}": (grid.base_mva * values[:, bus]).round(4)
        for bus in np.flatnonzero(pd.any(axis=0) | qd.any(axis=0))
        for name, values in (("pd", pd), ("qd", qd))
    }
    with file.open("w") as stream:
        write_columns(stream, {"id": np.arange(1, rows + 1)} | columns)


def _screen(run: Path, repeats: int) -> dict[str, str]:
    proxy = load_proxy(run)
    grid, ipopt = proxy.grid, make_solver(proxy.grid, certify=False)
    return _compared(
        f"screening {grid.n_branch + grid.n_gen:,} outages / one Ipopt solve",
        lambda: screen(proxy, grid.pd, grid.qd),
        lambda: ipopt(grid.pd, grid.qd),
        repeats,
    )


def _compared(
    what: str, ours: Callable[[], object], other: Callable[[], object], repeats: int
) -> dict[str, str]:
    times = np.array([[_timed(ours), _timed(other)] for _ in range(1 + repeats)])
    row = {"measured": what}
    for clock, (first, second) in zip(("wall", "CPU"), times[1:].min(axis=0).T, strict=True):
        row[f"{clock} time, s"] = f"{first:.3g} / {second:.3g}"
        row[f"{clock} ratio"] = f"{first / second:.2f}"
    return row


def _timed(function: Callable[[], object]) -> np.ndarray:
    """Seconds on the wall, and of all cores together, with those of child processes."""

    def clocks() -> np.ndarray:
        children = os.times().children_user + os.times().children_system
        return np.array([time.perf_counter(), time.process_time() + children])

    began = clocks()
    function()
    return clocks() - began


if __name__ == "__main__":
    sys.exit(exit_code(lambda: main(sys.argv[1:])))
