"""The time and quality of `proxy.solve` beside Ipopt and PYPOWER, on trained runs' test loads."""

import os
import sys
import time
import warnings
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path
from typing import Annotated, Any, NamedTuple

import numpy as np
from tyro.conf import Positional, arg

from dcp_jax.cli.formats import markdown_table, percent
from dcp_jax.cli.program import exit_code, parse
from dcp_jax.dispatch import DispatchResult, solved_case, summarize_dispatch
from dcp_jax.errors import require_range
from dcp_jax.evaluation.instances import first_instances, varied
from dcp_jax.grid import Changes, apply_changes
from dcp_jax.loads import Loads, Variation
from dcp_jax.primal import POINT
from dcp_jax.proxy import Proxy, enable_compilation_cache, load_proxy
from dcp_jax.runs import Run
from dcp_jax.solvers import Primal, Solution, make_solver
from dcp_jax.training import TrainConfig

_LIBRARY = 32  # training instances, of which the nearest solved one gives Ipopt its warm start
_PYPOWER_UP_TO = 2000  # buses; beyond, one solve takes minutes


@dataclass(frozen=True)
class Options:
    """Time `proxy.solve`, Ipopt and PYPOWER on one core, in CPU time; print Markdown tables.

    A run that was trained with --vary is measured under such changes. No time includes set-up or
    compilation. PYPOWER is left out if it is not installed.
    """

    # Run folders made by `dcp train`.
    runs: Annotated[Positional[tuple[Path, ...]], arg(metavar="RUN")]
    # Most test instances for each solver.
    instances: int = 100
    # A solver starts no further instance once it has spent so many seconds on a run. Warm Ipopt and
    # PYPOWER get a quarter of that, and only instances that have a dispatch.
    seconds: float = 4.0
    # Draw an outage for each instance, whatever the run was trained for.
    outages: bool = False
    # Only Ipopt from a flat start beside `proxy.solve`.
    flat_only: bool = False

    def __post_init__(self) -> None:
        require_range("--instances", self.instances, 1)
        require_range("--seconds", self.seconds, 0)


class Timed(NamedTuple):
    seconds: float
    cost: float  # NaN if it was not solved
    details: Any = None


Results = dict[int, Timed]  # by the instance's number


def main(arguments: Sequence[str]) -> None:
    options = parse(Options, "python -m experiments.dispatch", arguments)
    enable_compilation_cache()
    times, qualities = [], []
    for path in options.runs:
        print(f"timing {path}", file=sys.stderr)
        name = {"run": "/".join(path.resolve().parts[-2:])}
        took, quality = measure(path, options)
        times.append(name | took)
        qualities.append(name | quality)
    if times:
        print("Mean ms for a solved instance (ratio to ours on those instances) [solved/tried].\n")
        print(f"{markdown_table(times)}\n\nShares in %.\n\n{markdown_table(qualities)}")


def measure(path: Path, options: Options) -> tuple[dict[str, Any], dict[str, Any]]:
    """A row of the table of times, and one of the table of quality."""
    run, proxy = Run.open(path), load_proxy(path)
    config = TrainConfig(**run.config)
    variation = Variation(("outages",)) if options.outages else config.variation
    test = first_instances(run.splits.test, options.instances)
    test = test if test.changes else varied(run.grid, test, variation, config.data_seed)
    solvers = _Solvers(proxy, test, first_instances(run.splits.train, _LIBRARY))

    solvers.ours(0)  # compiles
    ours = _within(options.seconds, solvers.ours, range(len(test)))
    flat = _within(options.seconds, solvers.flat, ours)
    found, solved = {"proxy.solve": ours, "Ipopt, flat": flat}, _solved(ours)
    if not options.flat_only:
        found["Ipopt, warm"] = _within(options.seconds / 4, solvers.warm, solved)
        runs_pypower = find_spec("pypower") and run.grid.n_bus <= _PYPOWER_UP_TO
        found["PYPOWER"] = _within(
            options.seconds / 4,
            lambda k: solvers.pypower(k, ours[k].details),
            solved if runs_pypower else [],
        )
    cells = {name: _cell(each, ours) for name, each in found.items()}
    unsolved = [k for k in flat if k not in solved]
    cells["no dispatch: s, ours / Ipopt"] = (
        f"{_mean(ours, unsolved):.1f} / {_mean(flat, unsolved):.1f}" if unsolved else None
    )
    return cells, _quality(ours, flat, run.grid.base_mva)


def _within(seconds: float, solver: Callable[[int], Timed], instances: Iterable[int]) -> Results:
    """At least one of the instances is tried."""
    end, results = time.process_time() + seconds, {}
    for k in instances:
        results[k] = solver(k)
        if time.process_time() >= end:
            break
    return results


class _Solvers:
    """Each public method solves one test instance."""

    def __init__(self, proxy: Proxy, test: Loads, library: Loads) -> None:
        self._proxy, self._test, self._library = proxy, test, library
        self._ipopt = make_solver(proxy.grid, certify=False, prove=False)
        self._neighbours: dict[int, Solution | None] = {}

    def ours(self, k: int) -> Timed:
        began = time.process_time()
        result = self._proxy.solve(*self._instance(k))
        return Timed(time.process_time() - began, result.cost, result)

    def flat(self, k: int) -> Timed:
        return self._by_ipopt(k)

    def warm(self, k: int) -> Timed:
        """From the point and the multipliers of the library's nearest load, on the intact grid."""
        pd, qd, _ = self._instance(k)
        distance = np.hypot(self._library.pd - pd, self._library.qd - qd)
        for row in np.linalg.norm(distance, axis=1).argsort().tolist():
            if (nearest := self._neighbour(row)) and nearest.primal:
                return self._by_ipopt(k, start=nearest.primal, multipliers=nearest.prediction)
        return self.flat(k)

    def pypower(self, k: int, ours: DispatchResult) -> Timed:
        """Its interior-point method makes its own start, whatever dispatch the case holds."""
        from pypower.api import opf, ppoption

        case = solved_case(self._proxy.grid, ours, *self._instance(k))
        began = time.process_time()
        with warnings.catch_warnings(action="ignore"):
            result = opf(case, ppoption(VERBOSE=0, OUT_ALL=0))
        return Timed(time.process_time() - began, result["f"] if result["success"] else np.nan)

    def _instance(self, k: int) -> tuple[Any, Any, Changes | None]:
        return self._test.pd[k], self._test.qd[k], self._test.changes and self._test.changes.take(k)

    def _by_ipopt(self, k: int, **start: Any) -> Timed:
        pd, qd, changes = self._instance(k)
        solver = self._ipopt
        if changes is not None:
            solver = make_solver(
                apply_changes(self._proxy.grid, changes), certify=False, prove=False
            )
        cpu, wall = time.process_time(), time.perf_counter()
        solution = solver(pd, qd, **start)
        # A first call also builds the derivatives. Only the solver's own share of it counts.
        seconds = (time.process_time() - cpu) * solution.seconds / (time.perf_counter() - wall)
        return Timed(
            seconds, np.nan if solution.objective is None else solution.objective, solution
        )

    def _neighbour(self, k: int) -> Solution | None:
        """Not timed, and solved only when it is needed; our dispatch shortens that solve."""
        if k not in self._neighbours:
            load = self._library.pd[k], self._library.qd[k]
            ours, self._neighbours[k] = self._proxy.solve(*load), None
            if ours.status == "solved":
                point = Primal(np.abs(ours.voltage) ** 2, *(getattr(ours, name) for name in POINT))
                dual = self._proxy.dual(*load)
                self._neighbours[k] = self._ipopt(*load, start=point, multipliers=dual)
        return self._neighbours[k]


def _solved(results: Results) -> list[int]:
    return [k for k, x in results.items() if np.isfinite(x.cost)]


def _mean(results: Results, instances: list[int]) -> float:
    return float(np.mean([results[k].seconds for k in instances])) if instances else np.nan


def _cell(results: Results, ours: Results) -> str | None:
    if not results:
        return None
    solved = _solved(results)
    mean = _mean(results, solved)
    ratio = "" if results is ours else f" ({mean / _mean(ours, solved):.1f}x)"
    return f"{1e3 * mean:,.1f}{ratio} [{len(solved)}/{len(results)}]"


def _quality(ours: Results, flat: Results, base_mva: float) -> dict[str, Any]:
    result = DispatchResult.stack([x.details for x in ours.values()])
    cost, price = np.full(len(ours), np.nan), np.full(result.price.shape, np.nan)
    for k in _solved(flat):
        cost[k], price[k] = flat[k].cost, flat[k].details.prediction.lam_p / base_mva
    summary, solved = summarize_dispatch(result, cost, price), result.status == "solved"
    return {
        "solved/infeasible/failed": f"{summary.solved}/{summary.infeasible}/{summary.failed}",
        "by the first polish": int((result.path == "polish").sum()),
        "mean steps": f"{result.steps[solved].mean():.1f}" if solved.any() else None,
        "median proven gap": percent(summary.median_gap_percent),
        "Ipopt solved": int(np.isfinite(cost).sum()),
        "of those: solved": percent(summary.solved_percent),
        "without Ipopt": percent(summary.without_fallback_percent),
        "cost within 1e-5": percent(summary.cost_matches_percent),
        "price error, $/MWh": f"{summary.mean_price_error:.1g}",
    }


if __name__ == "__main__":
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    sys.exit(exit_code(lambda: main(sys.argv[1:])))
