"""Time and memory of the proxy, the completions, training and the solvers, on one case."""

import resource
import sys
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
from dcp_jax.completion.factorization import find_pattern
from dcp_jax.grid.model import Array, Grid
from dcp_jax.proxy import Proxy, load_proxy
from dcp_jax.proxy.storage import model_from_tree
from dcp_jax.runs import Run
from dcp_jax.solvers import Model, make_solver
from dcp_jax.training.config import TrainConfig, recipe_for
from dcp_jax.training.learner import ROUND, Learner, Task

BATCHES = (1, 64, 1024)
WIDE = 64  # a second batch size for `complete_dual`
_LARGE = 4096  # buses, beyond which `complete_dual` gets 8 instances at once, not 32
_TURNS = 5  # per round; short turns keep a slow spell of the machine from favouring one side
_PLAIN_ROUND = 5 * ROUND  # a step whose round does not refresh SOAP's bases


@dataclass(frozen=True)
class Effort:
    """How much to measure."""

    # Seconds for which each compiled function is called again and again; the median call counts.
    repeat_for: float = 3.0
    # Rounds, each with one instance per solver; the median counts. Beyond 2,000 buses, one.
    solves: int = 5
    # Buses beyond which Clarabel's SDP and the dense eigenvalue are left out.
    dense_up_to: int = 1500


@dataclass
class Timings:
    """In seconds. A key is missing where nothing was run."""

    buses: int
    updates: int  # of one factorization
    warm: dict[str, float] = field(default_factory=dict)  # per instance; "step" is per step
    compiling: dict[str, float] = field(default_factory=dict)  # by XLA
    tracing: dict[str, float] = field(default_factory=dict)  # by JAX, before XLA starts
    peak_bytes: dict[str, int] = field(default_factory=dict)  # of the process, so far


def time_run(path: Path, effort: Effort) -> Timings:
    """Measure a trained run on its test loads. Call this in a new process."""
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)
    run, proxy, clock = Run.open(path), load_proxy(path), _Clock()
    grid, test = run.grid, run.splits.test
    pd, qd = test.take(np.arange(max(BATCHES)) % len(test))
    dense = grid.n_bus <= effort.dense_up_to

    for size in BATCHES:
        clock.add(f"proxy_{size}", partial(proxy.bound, pd[:size], qd[:size]), size)
    peak_bytes = {"proxy": _peak_bytes()}
    _add_training(clock, run)
    peak_bytes["training"] = _peak_bytes()
    _add_completions(clock, proxy, pd, qd, dense)

    rounds = effort.solves if grid.n_bus <= 2000 else 1
    models: list[Model] = ["ac", "sdp"] if dense else ["ac"]
    solves = {model: _solver_seconds(grid, model, pd, qd, 4 * rounds) for model in models}
    for done in range(rounds):
        if done:
            _add_training(clock, run)
        for model, seconds in solves.items():
            if (solved := next(seconds, None)) is not None:
                clock.warm[model].append(solved)
        for _ in range(_TURNS):
            clock.take_turns(effort.repeat_for / (rounds * _TURNS))
    warm, compiling, tracing = map(_medians, (clock.warm, clock.compiling, clock.tracing))
    updates = find_pattern(grid.topology).updates
    return Timings(grid.n_bus, updates, warm, compiling, tracing, peak_bytes)


def _medians(samples: dict[str, list[float]]) -> dict[str, float]:
    return {name: float(np.median(seconds)) for name, seconds in samples.items()}


class _Clock:
    """Collects calls, and samples of their seconds."""

    def __init__(self) -> None:
        self.warm: dict[str, list[float]] = defaultdict(list)
        self.compiling: dict[str, list[float]] = defaultdict(list)
        self.tracing: dict[str, list[float]] = defaultdict(list)
        self._calls: dict[str, tuple[Callable[[], Any], int]] = {}

    def add(self, name: str, call: Callable[[], Any], per: int) -> None:
        jax.block_until_ready(call())
        self._calls[name] = call, per

    def compile(self, name: str, jitted: Any, *arguments: Any) -> Any:
        began = time.perf_counter()
        lowered = jitted.lower(*arguments)
        traced = time.perf_counter()
        compiled = lowered.compile()
        self.tracing[name].append(traced - began)
        self.compiling[name].append(time.perf_counter() - traced)
        return compiled

    def take_turns(self, seconds: float) -> None:
        """Repeat each call for so long, and at least once."""
        for name, (call, per) in self._calls.items():
            end, now = time.perf_counter() + seconds, -np.inf
            while now < end:
                began = time.perf_counter()
                jax.block_until_ready(call())
                now = time.perf_counter()
                self.warm[name].append((now - began) / per)


def _add_training(clock: _Clock, run: Run) -> None:
    """A new learner, whose step is compiled anew."""
    grid, loads = run.grid, run.splits.train
    task = Task.of(grid, loads, recipe_for(grid, TrainConfig(**run.config)))
    model = model_from_tree(run.best()["model"], str(run.path))
    learner = Learner(task, model.layout, model.anchors)
    state = learner.initial_state()
    arguments = state._replace(moments=None), *learner.round_inputs(0)[0]
    learner.step = clock.compile("step", learner.step, *arguments)
    clock.add("step", partial(learner.advance, state, _PLAIN_ROUND), ROUND)


def _add_completions(clock: _Clock, proxy: Proxy, pd: Array, qd: Array, dense: bool) -> None:
    """`complete_dual` under jit and vmap, on the proxy's multipliers and on spoilt ones."""
    grid, size = proxy.grid, 32 if proxy.grid.n_bus <= _LARGE else 8
    wide = jax.device_put((proxy.dual(pd[:WIDE], qd[:WIDE]).prediction, pd[:WIDE], qd[:WIDE]))
    batch = jax.tree.map(lambda x: x[:size], wide)

    def bound(y: Any, pd: Array, qd: Array, method: Any = "cholesky") -> Array:
        return complete_dual(grid, y, pd, qd, method).bound

    def add(name: str, function: Callable[..., Any], arguments: tuple, per: int) -> Any:
        compiled = clock.compile(name, jax.jit(function), *arguments)
        clock.add(name, partial(compiled, *arguments), per)
        return compiled

    forward = add("cholesky", jax.vmap(bound), batch, size)
    add("gradient", jax.vmap(jax.value_and_grad(bound)), batch, size)
    clock.add("cholesky_wide", partial(jax.jit(jax.vmap(bound)), *wide), WIDE)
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


def _peak_bytes() -> int:
    # On Linux, getrusage would count the peak of the process that started this one.
    if sys.platform == "linux":
        return 1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
