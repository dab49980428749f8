"""Reference solves of many loads: parallel, cached, and resumable."""

import sys
import threading
from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TypeAlias, get_args

import jax
import numpy as np

from dcp_jax.errors import DcpError
from dcp_jax.evaluation.label_cache import LabelCache, write_label
from dcp_jax.grid import Array, Changes, Grid, apply_changes, check_changes
from dcp_jax.io.parallel import Failure, run_tasks
from dcp_jax.io.progress import progress_bar
from dcp_jax.loads import check_loads
from dcp_jax.solvers import Model, Solution, Solver, make_solver

_Task: TypeAlias = tuple[Model, Array, Array, Changes | None]  # pd and qd come second and third

# A Dask worker may have several threads, and Ipopt's linear solver is not thread-safe.
_ONE_SOLVE_AT_A_TIME = threading.Lock()


def label(
    grid: Grid,
    pd: Array,
    qd: Array,
    models: Sequence[Model] = ("ac",),
    *,
    duals: bool = False,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: bool = True,
    changes: Changes | None = None,
) -> dict[Model, list[Solution]]:
    """Solve each model at each load, or read the answer from the cache.

    Every answer is stored as it arrives, under $DCP_CACHE_DIR (default ~/.cache/dcp_jax). An AC
    solution keeps its `primal` and `prediction`; a relaxation keeps its `certified_bound`. A solve
    that crashes comes back as "failed" and is tried again by the next call.

    Args:
        pd, qd: (instances, buses), per unit.
        duals: keep each relaxation's `dual` too.
        workers: local processes; None for one per core, 0 to solve in this process.
        scheduler: address of a running Dask scheduler, to use in place of local processes.
        changes: of the grid, with the instances first.
    """
    pd, qd = np.atleast_2d(*check_loads(grid, pd, qd))
    if unknown := [model for model in models if model not in get_args(Model)]:
        raise DcpError(f"unknown model {unknown[0]!r}; choose from {', '.join(get_args(Model))}")
    cache, changes = LabelCache(grid), check_changes(grid, changes, len(pd))
    paths: dict[Model, list[Path]] = {model: [] for model in models}
    known: dict[Path, Solution] = {}
    missing: dict[Path, _Task] = {}
    for model in paths:
        for row in range(len(pd)):
            instance = pd[row], qd[row], changes.take(row) if changes.given else None
            paths[model].append(path := cache.path(model, *instance))
            if solution := cache.read(model, path, dual=duals):
                known[path] = solution
            else:
                missing[path] = (model, *instance)

    labeller = _Labeller(jax.tree.map(np.asarray, grid), duals)
    results = run_tasks(labeller, list(missing.values()), workers=workers, scheduler=scheduler)
    what, total = f"solving {', '.join(paths)} on {grid.name}", len(known) + len(missing)
    bar = progress_bar(what, total, progress and bool(missing), len(known), "solve")
    with closing(results), bar:
        targets, cache_works = list(missing), True
        for index, result in results:
            if isinstance(result, Failure):
                bar.write(f"warning: a solve broke off: {result.message}", file=sys.stderr)
                result = Solution("failed", 0.0, result.message)
            elif cache_works:
                try:
                    write_label(targets[index], result)
                except DcpError as error:  # the answers are still good
                    advice = "labels are not being cached; set DCP_CACHE_DIR to another folder"
                    bar.write(f"warning: {error}; {advice}", file=sys.stderr)
                    cache_works = False
            known[targets[index]] = result
            bar.update()
    return {model: [known[path] for path in paths[model]] for model in paths}


@dataclass
class _Labeller:
    """Runs in a worker, and sets each model of the unchanged grid up once."""

    grid: Grid
    duals: bool
    solvers: dict[Model, Solver] = field(default_factory=dict)

    def __call__(self, task: _Task) -> Solution:
        model, pd, qd, changes = task
        with _ONE_SOLVE_AT_A_TIME:
            solvers = self.solvers if changes is None else {}
            if model not in solvers:
                grid = apply_changes(self.grid, changes)
                solvers[model] = make_solver(grid, model, certify=model != "ac")
            solution = solvers[model](pd, qd)
        return replace(
            solution,
            prediction=solution.prediction if model == "ac" else None,
            primal=solution.primal if model == "ac" else None,
            dual=jax.tree.map(np.asarray, solution.dual) if self.duals else None,
        )
