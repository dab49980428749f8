"""The speed of the proxy beside the reference solvers, from small grids to large ones."""

import multiprocessing
import os
import platform
import sys
import tempfile
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import asdict, dataclass
from pathlib import Path

import jax

from dcp_jax.cases import load_case
from dcp_jax.cli.formats import json_text, write_text
from dcp_jax.cli.program import exit_code, folder_name, parse
from dcp_jax.errors import DcpError
from dcp_jax.evaluation.plots import save_figure
from dcp_jax.grid import Grid
from dcp_jax.grid.storage import grid_digest
from dcp_jax.io.files import free_path, os_errors
from dcp_jax.runs import Run
from dcp_jax.training import TrainConfig, train
from experiments.speed_report import plot, tables
from experiments.timing import Effort, Timings, time_run

FORMAT = 1  # of timings.json


@dataclass(frozen=True)
class Options:
    """Time the proxy, the completions, a training step, Clarabel and Ipopt; print Markdown tables.

    Run nothing else meanwhile. Each case is measured in a process of its own.
    """

    # How much to measure.
    effort: Effort
    # Names or paths of cases; their costs are made linear.
    cases: tuple[str, ...] = ("ieee14", "ieee118", "goc500", "pegase1354", "pegase9241")
    # A run in CASE/default here is timed, as `experiments.table1` leaves it.
    runs: Path = Path("runs/table1")
    # Steps of a throwaway training, for a case that has no such run.
    steps: int = 400
    # Where timings.json and timings.png go. None: results/benchmark, then benchmark-2, ...
    out: Path | None = None


def main(arguments: Sequence[str]) -> None:
    options = parse(Options, "python -m experiments.benchmark", arguments)
    if not options.cases or options.effort.solves < 1:
        raise DcpError("the benchmark needs at least one case and one solve")
    config = TrainConfig(steps=options.steps)
    grids = {folder_name(case): load_case(case, "linear") for case in options.cases}
    out = options.out or free_path(Path("results/benchmark"))
    with os_errors(out, "create"):
        out.mkdir(parents=True, exist_ok=True)

    timings: dict[str, Timings] = {}
    for name, grid in grids.items():
        with tempfile.TemporaryDirectory() as scratch:
            run = _run_for(grid, options.runs / name / "default", config, Path(scratch))
            print(f"timing {name}", file=sys.stderr)
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
                timings[name] = pool.submit(time_run, run, options.effort).result()
        cases = {name: asdict(found) for name, found in timings.items()}
        report = {"format": FORMAT, "machine": _machine(), "cases": cases}
        write_text(out / "timings.json", json_text(report))
    save_figure(plot(list(timings.values())), out / "timings.png")
    print(f"{_machine()}\n\n{tables(timings)}\n\nWrote timings.json and timings.png in {out}")


def _run_for(grid: Grid, folder: Path, config: TrainConfig, scratch: Path) -> Path:
    if not folder.exists():
        train(grid, config, scratch)
        return scratch
    if grid_digest(Run.open(folder).grid) != grid_digest(grid):
        raise DcpError(f"{folder}: holds a run of another grid or other costs")
    return folder


def _machine() -> str:
    return (
        f"{platform.system()} {platform.machine()}, {os.cpu_count()} cores; JAX {jax.__version__} "
        f"on {jax.devices()[0].device_kind}"
    )


if __name__ == "__main__":
    sys.exit(exit_code(lambda: main(sys.argv[1:])))
