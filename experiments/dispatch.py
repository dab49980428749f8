"""The time and quality of our exact solvers beside Ipopt, PYPOWER and Clarabel."""

import sys
import time
import warnings
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Annotated, Any, NamedTuple

import jax
import numpy as np
from tyro.conf import Positional, arg

from dcp_jax import optimize
from dcp_jax.cli.formats import markdown_table, percent
from dcp_jax.cli.program import exit_code, parse
from dcp_jax.cli.subject import Subject
from dcp_jax.dispatch import DispatchResult, solved_case, summarize_dispatch
from dcp_jax.errors import require_range
from dcp_jax.evaluation.instances import first_instances, varied
from dcp_jax.gaps import gap
from dcp_jax.grid import Changes, Grid, apply_changes
from dcp_jax.loads import Loads, Variation, sample_splits
from dcp_jax.runs import Run
from dcp_jax.solvers import Solution, make_solver
from dcp_jax.solvers.ac import AcSolver
from dcp_jax.solvers.newton import NewtonSolver
from dcp_jax.training import TrainConfig
from experiments.arithmetic import use_one_core

_LIBRARY = 32  # training instances, of which the nearest solved one gives Ipopt its warm start
_PYPOWER_UP_TO = 2000  # buses; beyond, one solve takes minutes
_REPEAT_FOR = 1.5  # seconds


@dataclass(frozen=True)
class Options:
    """Time our solvers and their peers on test loads, in CPU time on one core.

    A run is timed by `proxy.solve`, under the changes that it was trained for. A case is timed by
    `optimize` with gap=inf. PYPOWER is left out if it is not installed.
    """

    # Run folders made by `dcp train`, or cases.
    runs: Annotated[Positional[tuple[str, ...]], arg(metavar="RUN|CASE")]
    # Most test instances.
    instances: int = 100
    # Ipopt starts no further instance once it has spent so many seconds, and ours solves the same
    # ones. Warm Ipopt and PYPOWER get a quarter of that, and only instances that have a dispatch.
    seconds: float = 4.0
    # Draw an outage for each instance, whatever the run was trained for.
    outages: bool = False
    # Leave out warm Ipopt and PYPOWER.
    flat_only: bool = False
    # Also time sdp+ at nominal load, on grids of up to so many buses.
    relax_up_to: int = 0

    def __post_init__(self) -> None:
        require_range("--instances", self.instances, 1)
        require_range("--seconds", self.seconds, 0)


class Timed(NamedTuple):
    seconds: float
    cost: float  # NaN if it was not solved
    details: Any = None


Results = dict[int, Timed]  # by the instance's number
Row = dict[str, Any]


def main(arguments: Sequence[str]) -> None:
    options = parse(Options, "python -m experiments.dispatch", arguments)
    titles = (
        "Mean ms for a solved instance (Ipopt's time from a flat start / that) [instances].",
        "Shares are in % of the instances that Ipopt solved.",
        "sdp+ at nominal load. Ours has bus currents, and its time includes the certificate.",
    )
    tables: list[list[Row]] = [[] for _ in titles]
    for argument in options.runs:
        print(f"timing {argument}", file=sys.stderr)
        subject = Subject.open(argument)
        name = "/".join(Path(argument).resolve().parts[-2:]) if subject.proxy else argument
        rows = list(measure(subject, options))
        if subject.grid.n_bus <= options.relax_up_to:
            rows.append(_relaxations(subject.grid))
        for table, row in zip(tables, rows, strict=False):
            table.append({"": name} | row)
    for title, table in zip(titles, tables, strict=True):
        if table:
            print(f"{title}\n\n{markdown_table(table)}\n")


def measure(subject: Subject, options: Options) -> tuple[Row, Row]:
    """A row of the table of times, and one of the table of quality."""
    solvers = _Solvers(subject, *_instances(subject, options))
    flat = _within(options.seconds, partial(solvers.flat, AcSolver), range(len(solvers.test)))
    solved = _solved(flat)
    on_all, result = solvers.verified(list(flat))
    on_solved = solvers.verified(solved)[0] if 0 < len(solved) < len(flat) else on_all
    found = {
        "Ipopt, flat": flat,
        "ours, flat": _within(np.inf, partial(solvers.flat, NewtonSolver), solved),
        "ours, verified": {k: Timed(on_solved, result.cost[k]) for k in solved},
    }
    if not options.flat_only:
        both = [k for k in solved if result.status[k] == "solved"]
        runs_pypower = find_spec("pypower") and subject.grid.n_bus <= _PYPOWER_UP_TO
        found["Ipopt, warm"] = _within(options.seconds / 4, solvers.warm, both)
        found["PYPOWER"] = _within(
            options.seconds / 4,
            lambda k: solvers.pypower(k, result.take(k)),
            both if runs_pypower else [],
        )
    cells = {name: _cell(each, flat) for name, each in found.items()}
    cells["ratio with failures"] = f"{_mean(flat, list(flat)) / on_all:.1f}x [{len(flat)}]"
    return cells, _quality(result, flat, subject.grid.base_mva)


def _instances(subject: Subject, options: Options) -> tuple[Loads, Loads]:
    """The test instances, and the library of warm starts."""
    run = Run.open(subject.folder) if subject.proxy else None
    config = TrainConfig(**run.config) if run else TrainConfig()
    splits = run.splits if run else sample_splits(subject.grid)
    variation = Variation(("outages",)) if options.outages else config.variation
    test = first_instances(splits.test, options.instances)
    test = test if test.changes else varied(subject.grid, test, variation, config.data_seed)
    return test, first_instances(splits.train, _LIBRARY)


def _within(seconds: float, solver: Callable[[int], Timed], instances: Iterable[int]) -> Results:
    """At least one of the instances is tried."""
    end, results = time.process_time() + seconds, {}
    for k in instances:
        results[k] = solver(k)
        if time.process_time() >= end:
            break
    return results


def _own_time(solve: Callable[[], Solution]) -> Timed:
    """Only the solver's own share of the call counts, since a first call also sets it up."""
    cpu, wall = time.process_time(), time.perf_counter()
    solution = solve()
    seconds = (time.process_time() - cpu) * solution.seconds / (time.perf_counter() - wall)
    return Timed(seconds, np.nan if solution.objective is None else solution.objective, solution)


def _repeated(call: Callable[[], Any]) -> tuple[float, Any]:
    """The median of several calls, without the first, which may set things up."""
    call()
    seconds: list[float] = []
    while not seconds or sum(seconds) < _REPEAT_FOR:
        began, found = time.process_time(), call()
        seconds.append(time.process_time() - began)
    return float(np.median(seconds)), found


class _Solvers:
    """Each public method takes the numbers of test instances."""

    def __init__(self, subject: Subject, test: Loads, library: Loads) -> None:
        self._grid, self.test, self._library = subject.grid, test, library
        self._solve = partial(optimize, subject.grid, gap=np.inf)
        if subject.proxy:
            self._solve = subject.proxy.solve
        self._intact: dict[type, Any] = {
            kind: kind(subject.grid) for kind in (AcSolver, NewtonSolver)
        }
        self._neighbours: dict[int, Solution] = {}

    def verified(self, instances: list[int]) -> tuple[float, DispatchResult]:
        """As one batch, with its checks and bounds; seconds per instance."""
        own = self.test.subset(np.array(instances))
        call = partial(self._solve, own.pd, own.qd, own.changes, workers=1, progress=False)
        seconds, result = _repeated(call)
        return seconds / len(instances), result

    def flat(self, kind: type, k: int) -> Timed:
        """The bare solver: no other start after a failure, and no check."""
        found = _own_time(partial(self._solver(kind, k), *self._instance(k)[:2]))
        # Ours counts its own seconds in CPU time already.
        return found._replace(seconds=found.details.seconds) if kind is NewtonSolver else found

    def warm(self, k: int) -> Timed:
        """From the point and the multipliers of the library's nearest load, on the intact grid."""
        pd, qd, _ = self._instance(k)
        distance = np.hypot(self._library.pd - pd, self._library.qd - qd)
        for row in np.linalg.norm(distance, axis=1).argsort().tolist():
            if row not in self._neighbours:
                load = self._library.pd[row], self._library.qd[row]
                self._neighbours[row] = self._intact[NewtonSolver](*load)
            if (nearest := self._neighbours[row]).primal:
                start = nearest.primal, nearest.prediction
                return _own_time(partial(self._solver(AcSolver, k).warm, pd, qd, *start))
        return self.flat(AcSolver, k)

    def pypower(self, k: int, ours: DispatchResult) -> Timed:
        """Its interior-point method makes its own start, whatever dispatch the case holds."""
        from pypower.api import opf, ppoption

        case = solved_case(self._grid, ours, *self._instance(k))
        began = time.process_time()
        with warnings.catch_warnings(action="ignore"):
            result = opf(case, ppoption(VERBOSE=0, OUT_ALL=0))
        return Timed(time.process_time() - began, result["f"] if result["success"] else np.nan)

    def _instance(self, k: int) -> tuple[Any, Any, Changes | None]:
        return self.test.pd[k], self.test.qd[k], self.test.changes and self.test.changes.take(k)

    def _solver(self, kind: type, k: int) -> Any:
        if (changes := self._instance(k)[2]) is None:
            return self._intact[kind]
        return kind(jax.tree.map(np.array, apply_changes(self._grid, changes)))


def _solved(results: Results) -> list[int]:
    return [k for k, x in results.items() if np.isfinite(x.cost)]


def _mean(results: Results, instances: list[int]) -> float:
    return float(np.mean([results[k].seconds for k in instances])) if instances else np.nan


def _cell(results: Results, flat: Results) -> str | None:
    if not results:
        return None
    solved = _solved(results)
    mean = _mean(results, solved)
    ratio = "" if results is flat else f" ({_mean(flat, solved) / mean:.1f}x)"
    return f"{1e3 * mean:,.2f}{ratio} [{len(solved)}/{len(results)}]"


def _quality(result: DispatchResult, flat: Results, base_mva: float) -> Row:
    cost, price = np.full(len(flat), np.nan), np.full(result.price.shape, np.nan)
    for k in _solved(flat):
        cost[k], price[k] = flat[k].cost, flat[k].details.prediction.lam_p / base_mva
    summary, solved = summarize_dispatch(result, cost, price), result.status == "solved"
    return {
        "solved/infeasible/failed": f"{summary.solved}/{summary.infeasible}/{summary.failed}",
        "mean steps": f"{result.steps[solved].mean():.1f}" if solved.any() else None,
        "median proven gap": percent(summary.median_gap_percent),
        "Ipopt solved": int(np.isfinite(cost).sum()),
        "of those: solved": percent(summary.solved_percent),
        "without Ipopt": percent(summary.without_fallback_percent),
        "cost within 1e-5": percent(summary.cost_matches_percent),
        "price error, $/MWh": f"{summary.mean_price_error:.1g}",
    }


def _relaxations(grid: Grid) -> Row:
    cost = optimize(grid, gap=np.inf).cost
    seconds, ours = _repeated(make_solver(grid, "sdp+", "newton", bus_currents=True))
    clarabel = _own_time(make_solver(grid, "sdp+", certify=False))
    return {
        "Clarabel, s": f"{clarabel.seconds:.3g}",
        "ours, s": f"{seconds:.3g}",
        "ratio": f"{clarabel.seconds / seconds:.1f}x",
        "gap of Clarabel's objective, %": percent(gap(clarabel.cost, cost)),
        "our certified gap, %": percent(gap(ours.certified_bound, cost)),
    }


if __name__ == "__main__":
    use_one_core()
    sys.exit(exit_code(lambda: main(sys.argv[1:])))
