"""Every time in the manual: the proxy and our solvers beside the references, on one core."""

import multiprocessing
import os
import platform
import sys
import tempfile
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any, TypeVar

import jax

from dcp_jax import native
from dcp_jax.cases import load_case
from dcp_jax.cli.formats import json_text, write_text
from dcp_jax.cli.program import exit_code, folder_name, parse
from dcp_jax.errors import DcpError, require_range
from dcp_jax.evaluation.plots import save_figure
from dcp_jax.grid import Grid
from dcp_jax.grid.storage import grid_digest
from dcp_jax.io.files import free_path, os_errors
from dcp_jax.io.machine import usable_cores
from dcp_jax.runs import Run
from dcp_jax.training import TrainConfig, train
from experiments import commands, dispatch, outages
from experiments.arithmetic import peak_rate, use_one_core
from experiments.speed_report import plot, tables, tradeoff_plot, tradeoff_table
from experiments.timing import Effort, Timings, time_run
from experiments.tradeoff import Extent, measure_tradeoff

FORMAT = 2  # of timings.json

T = TypeVar("T")


@dataclass(frozen=True)
class Options:
    """Time the proxy, the completions, training and the solvers; print Markdown tables.

    All of it runs on one core. Run nothing else meanwhile.
    """

    # How much to measure.
    effort: Effort
    # What is compared on the featured case.
    extent: Extent
    # Names or paths of cases; their costs are made linear.
    cases: tuple[str, ...] = ("ieee118", "goc500", "pegase1354", "pegase9241")
    # If among the cases, this one also has its training, its gaps and a screen of outages timed.
    featured: str = "goc500"
    # The case on which `dcp bound` is timed from end to end. "": it is not.
    file_case: str = "ieee14"
    # Cases on which our solvers are timed, with their own costs. `proxy.solve` is timed on the
    # small ones that have a run, and the outages of the first are settled.
    exact: tuple[str, ...] = ("goc500", "pegase1354", "pegase2869", "pegase9241")
    # As `experiments.table1` leaves it. CASE/default+ is timed, or else CASE/default; CASE/all is
    # timed on changes.
    runs: Path = Path("runs/table1")
    # Steps of a throwaway training, for a case that has no such run.
    steps: int = 400
    # Where timings.json and the plots go. None: results/benchmark, then benchmark-2, ...
    out: Path | None = None

    def __post_init__(self) -> None:
        require_range("the number of cases", len(self.cases), 1)
        require_range("--solves", self.effort.solves, 1)
        require_range("--relaxations", self.extent.relaxations, 1, self.extent.instances)


def main(arguments: Sequence[str]) -> None:
    options = parse(Options, "python -m experiments.benchmark", arguments)
    grids = {folder_name(case): load_case(case, "linear") for case in options.cases}
    for name, grid in grids.items():  # so that a wrong run is refused at once
        _trained(grid, name, options), _stored(grid, options.runs / name / "all")
    out = options.out or free_path(Path("results/benchmark"))
    with os_errors(out, "create"):
        out.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory() as scratch:
        runs = _measure(grids, options, Path(scratch), out)
        _time_commands(runs, options, Path(scratch))
    if options.exact:
        _time_solvers(options)
    print(f"\nWrote timings.json and the plots in {out}")


def _measure(grids: dict[str, Grid], options: Options, scratch: Path, out: Path) -> dict[str, Path]:
    """Print the tables and write the files; return the run that was timed for each case."""
    featured, runs = folder_name(options.featured), {}
    peak = {kind: peak_rate(kind) for kind in ("float32", "float64")}
    report: dict[str, Any] = {"format": FORMAT, "machine": _machine(), "peak": peak, "cases": {}}
    print(f"{report['machine']}\n")
    timings: dict[str, Timings] = {}
    for name, grid in grids.items():
        print(f"timing {name}", file=sys.stderr)
        if name == featured:
            trained = _trained(grid, name, options)
            found = _in_new_process(measure_tradeoff, grid, trained, scratch / name, options.extent)
            report["tradeoff"] = asdict(found)
            save_figure(tradeoff_plot(found), out / "gap-against-time.png")
            print(f"{tradeoff_table(found)}\n")
        runs[name] = _run_for(grid, name, options, scratch)
        varied = _stored(grid, options.runs / name / "all")
        timings[name] = _in_new_process(time_run, runs[name], varied, options.effort)
        report["cases"][name] = asdict(timings[name])
        write_text(out / "timings.json", json_text(report))
    save_figure(plot(list(timings.values())), out / "timings.png")
    print(f"{tables(timings, peak, featured)}\n")
    return runs


def _time_commands(runs: dict[str, Path], options: Options, scratch: Path) -> None:
    flags = []
    if options.file_case:
        grid, name = load_case(options.file_case, "linear"), folder_name(options.file_case)
        flags += ["--bound-run", str(_run_for(grid, name, options, scratch))]
    if (name := folder_name(options.featured)) in runs:
        varied = options.runs / name / "all"
        flags += ["--screen-run", str(varied if varied.exists() else runs[name])]
    if flags:
        commands.main(flags)


def _time_solvers(options: Options) -> None:
    dispatch.main([*options.exact, "--relax-up-to", str(options.effort.solve_up_to)])
    grids = {folder_name(case): load_case(case, "linear") for case in options.exact}
    small = {name: x for name, x in grids.items() if x.n_bus <= options.effort.solve_up_to}
    trained = (_trained(grid, name, options) for name, grid in small.items())
    dispatch.main([*(str(run) for run in trained if run), "--flat-only", "--seconds", "20"])
    outages.main([options.exact[0]])


def _in_new_process(function: Callable[..., T], *arguments: Any) -> T:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), _compile_afresh) as pool:
        return pool.submit(function, *arguments).result()


def _compile_afresh() -> None:
    jax.config.update("jax_enable_compilation_cache", False)


def _stored(grid: Grid, folder: Path) -> Path | None:
    if not folder.exists():
        return None
    if grid_digest(Run.open(folder).grid) != grid_digest(grid):
        raise DcpError(f"{folder}: holds a run of another grid or other costs")
    return folder


def _trained(grid: Grid, name: str, options: Options) -> Path | None:
    folder = options.runs / name
    return _stored(grid, folder / "default+") or _stored(grid, folder / "default")


def _run_for(grid: Grid, name: str, options: Options, scratch: Path) -> Path:
    """The stored run, or one in the scratch folder, which is trained if it is not there yet."""
    run = _trained(grid, name, options) or scratch / name
    if not run.exists():
        train(grid, TrainConfig(steps=options.steps), run)
    return run


def _machine() -> str:
    return (
        f"{platform.system()} {platform.machine()}, {usable_cores()} of {os.cpu_count()} cores; "
        f"JAX {jax.__version__} on {jax.devices()[0].device_kind}; {native.describe()}"
    )


if __name__ == "__main__":
    use_one_core()
    sys.exit(exit_code(lambda: main(sys.argv[1:])))
