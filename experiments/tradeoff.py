"""Gap against time on one case: a short training, the proxy with refinement, and the solvers."""

import time
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from dcp_jax import native, optimize
from dcp_jax.evaluation.metrics import summarize
from dcp_jax.grid.model import Array, Grid
from dcp_jax.proxy import load_proxy
from dcp_jax.runs import Run
from dcp_jax.solvers import Model, make_solver
from dcp_jax.training import TrainConfig, train

_PLAIN_BATCH, _REFINED_BATCH = 1024, 128


@dataclass(frozen=True)
class Extent:
    """What is compared on the featured case."""

    # Steps of the timed training, which starts with nothing compiled.
    timed_steps: int = 2500
    # Test loads that Ipopt solves, to measure gaps.
    instances: int = 32
    # Of those, how many Clarabel solves.
    relaxations: int = 3
    # Steps of refinement, a point of the figure each.
    refine: tuple[int, ...] = (100,)


class Point(NamedTuple):
    seconds: float  # per instance; of a training, in all
    gap: float  # to Ipopt's cost, %: the geometric mean


@dataclass(frozen=True)
class Tradeoff:
    case: str
    steps: int
    training: Point
    proxy: dict[int, Point]  # by steps of refinement
    solvers: dict[Model, Point]  # the relaxations' gaps are those of their certified bounds
    optimized: Point  # `optimize` on a batch, and its certified bounds


def measure_tradeoff(grid: Grid, trained: Path | None, out: Path, extent: Extent) -> Tradeoff:
    """Train into `out`, and compare that run, or `trained` if given. Call this in a new process."""
    native.available()  # the kernels are built once per machine, not once per training
    began = time.perf_counter()
    brief = train(grid, TrainConfig(steps=extent.timed_steps), out, progress=False).proxy
    training_seconds = time.perf_counter() - began

    test = Run.open(out).splits.test
    pd, qd = test.take(np.arange(extent.instances) % len(test))
    ipopt_seconds, cost = _solved(grid, "ac", pd, qd)

    def point(seconds: float, bound: Array) -> Point:
        return Point(seconds, summarize(bound, cost[: len(bound)]).geometric_mean)

    solvers: dict[Model, Point] = {"ac": Point(ipopt_seconds, 0.0)}
    for model in ("soc", "sdp"):
        solvers[model] = point(*_solved(grid, model, pd[: extent.relaxations], qd))
    proxy, points = load_proxy(trained) if trained else brief, {}
    for steps in (0, *extent.refine):
        rows = np.arange(max(_REFINED_BATCH if steps else _PLAIN_BATCH, len(pd))) % len(pd)
        bound, seconds = partial(proxy.bound, pd[rows], qd[rows]), []
        bound(min(steps, 1))  # one compilation serves any number of steps
        for _ in range(1 if steps else 25):
            began = time.perf_counter()
            found = bound(steps)
            seconds.append((time.perf_counter() - began) / len(rows))
        points[steps] = point(float(np.median(seconds)), found[: len(pd)])
    training = point(training_seconds, brief.bound(pd, qd))
    optimize(grid)  # which builds its kernel
    began, proved = time.perf_counter(), optimize(grid, pd, qd, progress=False).bound
    optimized = point((time.perf_counter() - began) / len(pd), proved)
    return Tradeoff(grid.name, extent.timed_steps, training, points, solvers, optimized)


def _solved(grid: Grid, model: Model, pd: Array, qd: Array) -> tuple[float, Array]:
    """The median of the solver's own time, and Ipopt's costs or a relaxation's certified bounds."""
    solver = make_solver(grid, model, certify=model != "ac")
    found = [solver(*load) for load in zip(pd, qd, strict=False)]
    values = [x.objective if model == "ac" else x.certified_bound for x in found]
    return float(np.median([x.seconds for x in found])), np.array(values, float)
