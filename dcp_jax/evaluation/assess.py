"""Measure a proxy on its test split, or on a file of loads."""

import sys
import time
from dataclasses import dataclass, field, replace
from os import PathLike
from pathlib import Path
from typing import Any, get_args

import numpy as np

from dcp_jax.dispatch import DispatchSummary, summarize_dispatch
from dcp_jax.dispatch.effort import MAX_REFINE
from dcp_jax.errors import DcpError, require_range
from dcp_jax.evaluation.breakdown import split_gap
from dcp_jax.evaluation.diagnosis import Diagnosis, diagnose
from dcp_jax.evaluation.instances import first_instances, has_costs, varied
from dcp_jax.evaluation.metrics import GapClosed, GapSummary, gap_closed, summarize
from dcp_jax.evaluation.proofs import each_dual
from dcp_jax.evaluation.references import Baseline, References, Truth
from dcp_jax.gaps import TOLERANCE, scale
from dcp_jax.grid import Array, Grid, apply_changes
from dcp_jax.grid.storage import grid_digest
from dcp_jax.loads import LoadFormat, Loads, LoadSet, read_loads, sample_splits
from dcp_jax.proxy import Proxy, load_proxy
from dcp_jax.runs import Run
from dcp_jax.training.config import Kind, TrainConfig

SOLVED_INSTANCES = 100
CUTS_BY_DEFAULT_UP_TO = 500  # buses; beyond, 32 SDP solves take more than a few minutes


@dataclass(frozen=True)
class EvalConfig:
    """What to measure, and where to solve."""

    # A load file or a dataset, in place of the run's test split.
    loads: Path | None = None
    # Use the first so many instances. None: all that have stored costs, or else 100.
    instances: int | None = None
    # Bounds to show beside the proxy's: the best of 32 solved duals, and the relaxations' optima.
    # None: those stored with the costs, or else cuts up to 500 buses. Give no value for none.
    baselines: tuple[Baseline, ...] | None = None
    # A run of the same grid with `--relaxation soc`; adds the gap closed, and the sdp baseline.
    soc_run: Path | None = None
    # Also measure the bound after each of these numbers of refinement steps, and time it.
    refine: tuple[int, ...] = ()
    # Solve with Ipopt even where the loads come with costs. The gap's split needs this.
    ignore_stored: bool = False
    # Local solver processes. None: one per core. 0: solve in this process.
    workers: int | None = None
    # Address of a running Dask scheduler, to use in place of local processes.
    scheduler: str | None = None
    # How far, relative, a stored cost may lie below a bound before the bound counts as invalid.
    tolerance: float = TOLERANCE
    # How to read an ambiguous load file.
    load_format: LoadFormat = field(default_factory=LoadFormat)
    # Draw these changes for each instance, within the run's ranges. None: on the test split those
    # that the run was trained with. Give no value for none.
    vary: tuple[Kind, ...] | None = None
    # Also find a feasible dispatch for the first so many instances that have a cost, and compare.
    dispatch: int = SOLVED_INSTANCES

    def __post_init__(self) -> None:
        require_range("dispatch", self.dispatch, 0)
        require_range("instances", self.instances, 1)
        require_range("refine", self.refine, 0, MAX_REFINE)
        require_range("workers", self.workers, 0)
        require_range("tolerance", self.tolerance, 0, 1)
        if self.loads is None and self.load_format.series:
            raise DcpError("--series needs --loads")


@dataclass(frozen=True)
class Evaluation:
    """Bounds and costs, instance by instance."""

    grid: Grid
    loads: Loads
    truth: Truth
    # (instances,) $/h under "proxy", "refine_<steps>", "soc_proxy" and each baseline's name
    bounds: dict[str, Array]
    seconds: dict[str, float]  # per instance, of "proxy" and "refine_<steps>"; no compilation
    gap_split: dict[str, float]  # mean % of the cost; empty without Ipopt's solutions
    history: list[dict[str, Any]]  # the run's training metrics; none for a function
    proved_infeasible: Array  # (instances,) by the proxy, with no solver
    dispatch: DispatchSummary | None = None  # of `proxy.solve`, on instances that have a cost
    diagnosis: Diagnosis | None = None

    @property
    def gaps(self) -> dict[str, GapSummary]:
        cost, tolerance = self.truth.cost, self.truth.tolerance
        return {name: summarize(bound, cost, tolerance) for name, bound in self.bounds.items()}

    @property
    def gap_closed(self) -> GapClosed | None:
        if "soc_proxy" not in self.bounds:
            return None
        proxy, soc_proxy, sdp = (self.bounds[name] for name in ("proxy", "soc_proxy", "sdp"))
        return gap_closed(proxy, soc_proxy, sdp, self.truth.cost)

    @property
    def total_load(self) -> Array:
        """(instances,) MW."""
        return self.loads.pd.sum(axis=1) * self.grid.base_mva


def evaluate(path: str | Path | Proxy, config: EvalConfig | None = None) -> Evaluation:
    """Measure a proxy, or the run in the folder `path`, against known costs and baselines."""
    if not isinstance(path, str | PathLike | Proxy):
        raise DcpError(
            f"evaluate takes a run folder or a Proxy, not {type(path).__name__}; "
            "Proxy.from_function makes one of any predictor"
        )
    config, proxy = config or EvalConfig(), path if isinstance(path, Proxy) else load_proxy(path)
    if isinstance(run := proxy.source, Run):
        grid, splits, history = run.grid, run.splits, run.metrics
        trained = TrainConfig(**run.config)
    else:
        grid, splits, history = proxy.grid, run or sample_splits(proxy.grid), []
        trained = TrainConfig()
    soc_proxy = None if config.soc_run is None else _soc_proxy(config.soc_run, grid)
    loads = _instances(grid, splits.test, trained, config)
    references = References(grid, config.workers, config.scheduler)
    truth = references.truth(loads, config.tolerance)

    bounds, seconds = {"proxy": proxy.bound(loads.pd, loads.qd, changes=loads.changes)}, {}
    for steps in sorted({0, *config.refine}) if config.refine else ():
        column = f"refine_{steps}" if steps else "proxy"
        bounds[column], seconds[column] = _timed(proxy, loads, steps)
    if soc_proxy is not None:
        bounds["soc_proxy"] = soc_proxy.bound(loads.pd, loads.qd, changes=loads.changes)
    for name in _baselines(config, grid, loads):
        bounds[name] = references.baseline(name, loads, truth, splits.train, proxy.relaxation)
    split = _mean_split(proxy, loads, truth)
    proved = proxy.infeasible(loads.pd, loads.qd, loads.changes)
    dispatch = _dispatched(proxy, loads, truth, config)
    diagnosis = diagnose(proxy, loads, truth.cost, history)
    return Evaluation(
        grid, loads, truth, bounds, seconds, split, history, proved, dispatch, diagnosis
    )


def _soc_proxy(path: Path, grid: Grid) -> Proxy:
    proxy = load_proxy(path)
    if proxy.relaxation != "soc":
        raise DcpError(f"{path}: not an SOC proxy; train one with --relaxation soc")
    if grid_digest(proxy.grid) != grid_digest(grid):
        raise DcpError(f"{path}: trained on another grid or other costs than the evaluated run")
    return proxy


def _instances(grid: Grid, test: LoadSet, trained: TrainConfig, config: EvalConfig) -> Loads:
    if config.loads is None:
        source, usual = test, trained.vary
    else:
        source, usual = read_loads(config.loads, grid, config.load_format), ()
    variation = replace(trained, vary=usual if config.vary is None else config.vary).variation
    stored = has_costs(source) and not config.ignore_stored and variation is None
    count = config.instances or (len(source) if stored else SOLVED_INSTANCES)
    if config.instances and count > len(source):
        print(f"warning: there are only {len(source)} instances", file=sys.stderr)
    loads = varied(grid, first_instances(source, count), variation, trained.data_seed)
    return replace(loads, cost=None, relaxations={}) if config.ignore_stored else loads


def _baselines(config: EvalConfig, grid: Grid, loads: Loads) -> list[Baseline]:
    if config.baselines is not None:
        wanted: set[str] = set(config.baselines)
    elif has_costs(loads):
        wanted = set(loads.relaxations)
    else:
        wanted = {"cuts"} if grid.n_bus <= CUTS_BY_DEFAULT_UP_TO else set()
    if config.soc_run is not None:
        wanted.add("sdp")
    return [name for name in get_args(Baseline) if name in wanted]


def _timed(proxy: Proxy, loads: Loads, steps: int) -> tuple[Array, float]:
    # The first call compiles, for a batch of this size.
    proxy.bound(loads.pd, loads.qd, min(steps, 1), loads.changes)
    began = time.perf_counter()
    bounds = proxy.bound(loads.pd, loads.qd, steps, loads.changes)
    return bounds, (time.perf_counter() - began) / len(loads)


def _dispatched(
    proxy: Proxy, loads: Loads, truth: Truth, config: EvalConfig
) -> DispatchSummary | None:
    rows = np.flatnonzero(np.isfinite(truth.cost))[: config.dispatch]
    if not len(rows):
        return None
    chosen, price = loads.subset(rows), None if truth.price is None else truth.price[rows]
    result = proxy.solve(chosen.pd, chosen.qd, chosen.changes, workers=config.workers)
    return summarize_dispatch(result, truth.cost[rows], price)


def _mean_split(proxy: Proxy, loads: Loads, truth: Truth) -> dict[str, float]:
    splits = []
    for row, dual in each_dual(proxy, loads, list(truth.primals)):
        if np.isfinite(dual.bound):
            grid = apply_changes(proxy.grid, loads.changes and loads.changes.take(row))
            terms = split_gap(grid, dual, truth.primals[row])
            terms["remainder"] = truth.cost[row] - dual.bound - sum(terms.values())
            splits.append({name: 100 * x / scale(truth.cost[row]) for name, x in terms.items()})
    names = splits[0] if splits else ()
    return {name: float(np.mean([split[name] for split in splits])) for name in names}
