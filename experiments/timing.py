"""Time and memory of the proxy, the completions, training and the solvers, on one case."""

import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np

from dcp_jax.completion import complete_dual
from dcp_jax.completion.factorization import find_fill
from dcp_jax.grid.model import Array, Grid
from dcp_jax.loads import Variation
from dcp_jax.predictor.layout import Layout
from dcp_jax.predictor.model import Anchors
from dcp_jax.proxy import Proxy, load_proxy
from dcp_jax.proxy.storage import model_from_tree
from dcp_jax.runs import Run
from dcp_jax.solvers import Model, make_solver
from dcp_jax.training.config import TrainConfig, recipe_for
from dcp_jax.training.learner import ROUND, Learner
from dcp_jax.training.task import Task
from experiments.arithmetic import operations, peak_bytes

BATCHES = (1, 64, 1024)
MAPPED = 64  # instances of `complete_dual` under `vmap`
_TURNS = 3  # per round; short turns keep a slow spell of the machine from favouring one side
_PLAIN_ROUND = 4 * ROUND  # a step whose round does not refresh SOAP's bases


@dataclass(frozen=True)
class Effort:
    """How much to measure."""

    # Seconds for which each compiled function is called again and again; the median call counts.
    repeat_for: float = 1.0
    # Rounds, each with one instance per solver; the median counts.
    solves: int = 3
    # Buses beyond which the solvers and the dense eigenvalue are left out.
    solve_up_to: int = 1500


@dataclass
class Timings:
    """In seconds. A key is missing where nothing was run."""

    buses: int
    updates: int  # of one factorization
    warm: dict[str, float] = field(default_factory=dict)  # per instance; "step" is per step
    compiling: dict[str, float] = field(default_factory=dict)  # by XLA
    tracing: dict[str, float] = field(default_factory=dict)  # by JAX, before XLA starts
    peak_bytes: dict[str, int] = field(default_factory=dict)  # of the process, so far
    operations: dict[str, int] = field(default_factory=dict)  # of one bound, by type


def time_run(path: Path, varied: Path | None, effort: Effort) -> Timings:
    """Measure a trained run on its test loads. Call this in a new process.

    `varied` is a run that was trained on changes; without one, the first run serves them too.
    """
    jax.config.update("jax_enable_x64", True)
    run, proxy, clock = Run.open(path), load_proxy(path), _Clock()
    grid, test, most = run.grid, run.splits.test, max(BATCHES)
    model = model_from_tree(run.best()["model"], str(run.path))
    pd, qd = test.take(np.arange(most) % len(test))
    solvable = grid.n_bus <= effort.solve_up_to

    for size in BATCHES:
        clock.add(f"proxy_{size}", partial(proxy.bound, pd[:size], qd[:size]), size)
    changes = Variation(("outages", "limits", "costs")).draw(grid, most, np.random.default_rng(0))
    changing = load_proxy(varied) if varied else proxy
    clock.add("changes", partial(changing.bound, pd, qd, changes=changes), most)
    clock.add("no_changes", partial(changing.bound, pd, qd), most)
    memory = {"proxy": peak_bytes()}
    _add_training(clock, run, model.layout, model.anchors)
    memory["training"] = peak_bytes()
    _add_completions(clock, proxy, pd[:MAPPED], qd[:MAPPED], solvable)

    rounds = effort.solves
    peers: list[Model] = ["ac", "sdp"] if solvable else []
    solves = {peer: _solver_seconds(grid, peer, pd, qd, 4 * rounds) for peer in peers}
    for _ in range(rounds):
        for peer, seconds in solves.items():
            if (solved := next(seconds, None)) is not None:
                clock.warm[peer].append(solved)
        for _ in range(_TURNS):
            clock.take_turns(effort.repeat_for / (rounds * _TURNS))
    return Timings(
        buses=grid.n_bus,
        updates=find_fill(grid.topology).updates,
        warm={name: float(np.median(seconds)) for name, seconds in clock.warm.items()},
        compiling=clock.compiling,
        tracing=clock.tracing,
        peak_bytes={name: size for name, size in memory.items() if size},
        operations=operations(grid, model),
    )


class _Clock:
    """Collects calls, and samples of their seconds."""

    def __init__(self) -> None:
        self.warm: dict[str, list[float]] = defaultdict(list)
        self.compiling: dict[str, float] = {}
        self.tracing: dict[str, float] = {}
        self._allowed = 0.0  # seconds for each call, so far
        self._calls: dict[str, tuple[Callable[[], Any], int]] = {}

    def add(self, name: str, call: Callable[[], Any], per: int) -> None:
        jax.block_until_ready(call())
        self._calls[name] = call, per

    def compile(self, name: str, jitted: Any, *arguments: Any) -> Any:
        began = time.perf_counter()
        lowered = jitted.lower(*arguments)
        traced = time.perf_counter()
        compiled = lowered.compile()
        self.tracing[name] = traced - began
        self.compiling[name] = time.perf_counter() - traced
        return compiled

    def take_turns(self, seconds: float) -> None:
        """Repeat each call for so long. A call that takes longer sits out turns to make up."""
        self._allowed += seconds
        for name, (call, per) in self._calls.items():
            if sum(self.warm[name]) * per > self._allowed:
                continue
            end, now = time.perf_counter() + seconds, -np.inf
            while now < end:
                began = time.perf_counter()
                jax.block_until_ready(call())
                now = time.perf_counter()
                self.warm[name].append((now - began) / per)


def _add_training(clock: _Clock, run: Run, layout: Layout, anchors: Anchors | None) -> None:
    grid, loads = run.grid, run.splits.train
    task = Task.of(grid, loads, recipe_for(grid, TrainConfig(**run.config)))
    learner = Learner(task, layout, anchors)
    state = learner.initial_state()
    arguments = state._replace(moments=None), *learner.round_inputs(0)[0]
    learner.step = clock.compile("step", learner.step, *arguments)
    clock.add("step", partial(learner.advance, state, _PLAIN_ROUND), ROUND)


def _add_completions(clock: _Clock, proxy: Proxy, pd: Array, qd: Array, dense: bool) -> None:
    """`complete_dual` under jit and vmap, on the proxy's multipliers and on spoilt ones."""
    grid, size = proxy.grid, len(pd)
    batch = jax.device_put((proxy.dual(pd, qd).prediction, pd, qd))

    def bound(y: Any, pd: Array, qd: Array, method: Any = "cholesky") -> Array:
        return complete_dual(grid, y, pd, qd, method).bound

    def add(name: str, function: Callable[..., Any], arguments: tuple, per: int) -> Any:
        compiled = clock.compile(name, jax.jit(function), *arguments)
        clock.add(name, partial(compiled, *arguments), per)
        return compiled

    forward = add("cholesky", jax.vmap(bound), batch, size)
    add("gradient", jax.vmap(jax.value_and_grad(bound)), batch, size)
    noise = np.random.default_rng(0).normal(1, 0.1, batch[0].lam_p.shape)
    far = replace(batch[0], lam_p=batch[0].lam_p * noise)
    clock.add("cholesky_far", partial(forward, far, *batch[1:]), size)
    if dense:
        add("eig", partial(bound, method="eig"), jax.tree.map(lambda x: x[0], batch), 1)


def _solver_seconds(grid: Grid, model: Model, pd: Array, qd: Array, tries: int) -> Iterator[float]:
    """The solver's own time, without set-up, on each of the first loads that it can solve."""
    solver = make_solver(grid, model, certify=False)
    for load in zip(pd[:tries], qd[:tries], strict=True):
        solution = solver(*load)
        if solution.objective is not None:
            yield solution.seconds
