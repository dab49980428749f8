"""What `optimal_point` and `dcp dispatch --pglearn` give and cost, beside Ipopt."""

import os
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import h5py
import jax
import numpy as np

from dcp_jax import Grid, load_case, make_solver, optimal_point
from dcp_jax.cli.formats import markdown_table
from dcp_jax.cli.program import exit_code, parse
from dcp_jax.errors import require_range
from dcp_jax.loads import sample_splits
from dcp_jax.solvers.ac import AcSolver
from experiments.arithmetic import use_one_core

_STEP = 1e-6  # relative; so short that the same limits bind at both of its ends
_FIELDS = ("cost", "voltage", "pg", "qg", "price")
_KINDS = {
    "loads": ("pd", "qd"),
    "costs": ("c0", "c1", "c2"),
    "limits": ("pmin", "pmax", "qmin", "qmax", "vmin", "vmax", "angmin", "angmax"),
    "ratings": ("smax",),
    "admittances": ("y_ff", "y_ft", "y_tf", "y_tt", "y_shunt"),
}


@dataclass(frozen=True)
class Options:
    """Check derivatives, and time them and a dataset in CPU time; print Markdown tables."""

    # Cases whose derivatives are measured.
    cases: tuple[str, ...] = ("ieee30", "ieee118")
    # The case of the dataset.
    labelled: str = "goc500"
    # Its instances; Ipopt solves a fiftieth as many. 0 leaves it out.
    instances: int = 20_000

    def __post_init__(self) -> None:
        require_range("--instances", self.instances, 0)


def main(arguments: Sequence[str]) -> None:
    options = parse(Options, "python -m experiments.research", arguments)
    jax.config.update("jax_enable_x64", True)
    grids = {case: load_case(case) for case in options.cases}
    rows = [{"case": k} | errors(x) | times(x, 1) | times(x, 64) for k, x in grids.items()]
    if rows:
        print(markdown_table(rows), flush=True)
    if options.instances:
        print(markdown_table([dataset(options.labelled, options.instances)]))


def errors(grid: Grid) -> dict[str, str]:
    """Along a random direction in each kind of data: the largest error in any field, relative to
    that field's largest derivative, against central differences of Ipopt."""
    rng, found = np.random.default_rng(0), {}
    for kind, names in _KINDS.items():

        def noise(path: tuple, x: np.ndarray, names: tuple[str, ...] = names) -> np.ndarray:
            return (
                np.where(np.isfinite(x), x, 0) * rng.normal(size=x.shape) * (path[-1].name in names)
            )

        direction = jax.tree.map_with_path(noise, grid)
        ours = jax.jvp(optimal_point, (grid,), (direction,))[1]
        ahead, behind = (_ipopt(grid, direction, step) for step in (_STEP, -_STEP))
        worst = 0.0
        for name, high, low in zip(_FIELDS, ahead, behind, strict=True):
            theirs = (high - low) / (2 * _STEP)
            # A field that does not move is judged against its own size.
            size = max(np.max(abs(theirs)), 1e-3 * np.max(abs(high)))
            worst = np.maximum(worst, np.max(abs(getattr(ours, name) - theirs)) / size)
        found[kind] = f"{worst:.0e}"
    return found


def _ipopt(grid: Grid, direction: Grid, step: float) -> tuple[Any, ...]:
    grid = jax.tree.map(lambda x, along: x + step * along, grid, direction)
    solution = AcSolver(grid, tolerance=1e-11)(grid.pd, grid.qd)
    x, y = solution.primal, solution.prediction
    assert x is not None and y is not None, solution.message
    return solution.objective, x.voltage, x.pg, x.qg, y.lam_p / grid.base_mva


def times(grid: Grid, count: int, rounds: int = 15) -> dict[str, str]:
    """Of a loss on every field, and of its gradient in the loads and in all the grid's data."""

    def loss(instances: tuple) -> Any:
        point = jax.vmap(optimal_point, (None, 0, 0))(*instances)
        return sum((abs(getattr(point, name)) ** 2).sum() for name in _FIELDS)

    calls = jax.jit(loss), jax.jit(jax.value_and_grad(loss))
    factors = np.linspace(1.0, 0.8, count)[:, None]
    placed = jax.device_put((grid, factors * grid.pd, factors * grid.qd))
    seconds = [[_seconds(call, placed) for call in calls] for _ in range(rounds)]
    solve, both = np.median(seconds, axis=0)
    return {
        f"batch of {count}: ms, with gradient": f"{1e3 * solve / count:.2f}, {both / solve:.2f}x"
    }


def _seconds(call: Callable[..., Any], *arguments: Any) -> float:
    began = time.process_time()
    jax.block_until_ready(call(*arguments))
    return time.process_time() - began


def dataset(case: str, count: int) -> dict[str, Any]:
    """The whole command, with its start and its files, against Ipopt's solves alone."""
    grid, few = load_case(case), max(count // 50, 1)
    pd, qd = sample_splits(grid, samples=2 * count + 3).train.take(np.arange(count))
    with TemporaryDirectory() as folder:
        np.savez(Path(folder, "loads.npz"), pd=pd, qd=qd)
        paths = [f"{folder}/loads.npz", "--pglearn", folder, "--out", f"{folder}/dispatch.npz"]
        command = [sys.executable, "-m", "dcp_jax", "dispatch", case, *paths, "--gap", "inf"]
        began = sum(os.times()[2:4])
        subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
        ours, gaps = sum(os.times()[2:4]) - began, []
        for split in ("train", "test"):
            with h5py.File(Path(folder, split, "ACOPF", "meta.h5")) as meta:
                gaps += [*100 * (1 - meta["certified_bound"][()] / meta["primal_objective_value"])]
    solver = make_solver(grid, certify=False, prove=False)
    solver()  # the first solve sets Ipopt up
    theirs = sum(_seconds(solver, pd[k], qd[k]) for k in range(few))
    return {
        "case": case,
        "solved": f"{len(gaps):,} of {count:,}",
        "seconds": f"{ours:.1f}",
        f"Ipopt's for {few}": f"{theirs:.1f}",
        "gap under 0.001%": f"{np.mean(np.array(gaps) < 1e-3):.0%}",
        "worst gap, %": f"{max(gaps):.2g}",
    }


if __name__ == "__main__":
    use_one_core()
    sys.exit(exit_code(lambda: main(sys.argv[1:])))
