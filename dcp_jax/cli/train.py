"""`dcp train`."""

import shlex
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import get_args

import numpy as np

from dcp_jax.cases import load_case, read_case
from dcp_jax.cli.formats import percent
from dcp_jax.cli.program import CaseArgument, Costs, folder_name, parse, warn
from dcp_jax.errors import DcpError, require_range
from dcp_jax.evaluation.diagnosis import diagnose
from dcp_jax.evaluation.instances import first_instances, has_costs, varied
from dcp_jax.evaluation.metrics import largest_excess, summarize
from dcp_jax.evaluation.proofs import unverified_bounds
from dcp_jax.evaluation.references import References
from dcp_jax.gaps import TOLERANCE
from dcp_jax.grid import Grid
from dcp_jax.grid.storage import grid_differences, grid_digest
from dcp_jax.loads import LoadFormat, Loads, LoadSet, Splits, brings_loads, read_splits
from dcp_jax.proxy import Proxy, enable_compilation_cache
from dcp_jax.runs import Run
from dcp_jax.training import TrainConfig, train
from dcp_jax.training.trials import StoredTraining, stored_training

# The closing checks stay short: on a large grid, these many buses are shared among the instances.
_MOST_VERIFIED, _VERIFIED_BUSES = 1000, 3_000_000
_MOST_SOLVED, _SOLVED_BUSES = 10, 10_000
# Since run format 1, the case readers have come to fill these parts of a grid differently.
_READ_DIFFERENTLY = ("imax", "smax", "gen.capability", "dcline", "topology.dc_")


@dataclass(frozen=True)
class Options:
    """Train a proxy, verify its bounds on the test split, and compare a few with Ipopt's costs."""

    # A short name (ieee14), a PGLib name (case14_ieee__sad), a case file, or a dataset,
    # which brings its own loads.
    case: CaseArgument
    # Settings of the model, the loads and the optimizer.
    training: TrainConfig
    # The run folder. None: runs/CASE, with a path's last name for CASE.
    out: Path | None = None
    # The case's own costs, those without their quadratic terms, as in the paper, or 1 per MW
    # generated. None: file.
    costs: Costs | None = None
    # Train on these loads, not on sampled ones: a load file or a dataset.
    data: Path | None = None
    # How to read an ambiguous load file.
    load_format: LoadFormat = field(default_factory=LoadFormat)
    # Continue the run in the folder. Settings that are not given are the run's own.
    resume: bool = False
    # A finished run to train further, into --out. Settings that are not given are its own.
    start: Path | None = None
    # Test instances for the closing comparison with Ipopt; 0 skips it. None: 10, and fewer
    # beyond 1,000 buses. Stored costs are used in place of Ipopt's.
    gap_instances: int | None = None
    # How far, relative, a stored cost may lie below its bound before that comparison fails.
    tolerance: float = TOLERANCE

    def __post_init__(self) -> None:
        require_range("--gap-instances", self.gap_instances, 0)
        require_range("--tolerance", self.tolerance, 0, 1)


def main(arguments: Sequence[str]) -> None:
    options = parse(Options, "dcp train", arguments)
    out = options.out or Path("runs", folder_name(options.case))
    resumed = stored_training(out) if options.resume else None
    if resumed is None and options.start is not None:
        Run.open(options.start)  # which says what is wrong with a folder that holds no run
        resumed = stored_training(options.start)
    if resumed is not None:
        options = parse(Options, "dcp train", arguments, Options(options.case, resumed.config))
        grid = _resumed_grid(resumed, options.case, options.costs)
    else:
        if options.resume:
            warn(f"{out}: nothing to resume; starting a new run with the settings given")
        grid = load_case(options.case, options.costs or "file")

    enable_compilation_cache()
    data = _data(options, grid, resumed)
    try:
        result = train(
            grid, options.training, out, data=data, resume=options.resume, start=options.start
        )
    except KeyboardInterrupt:
        # With every flag, because the run may have recorded none of them yet.
        again = ["dcp", "train", *arguments, *([] if options.resume else ["--resume"])]
        warn(f"continue with: {shlex.join(again)}")
        raise
    print(f"run         {out}")
    print(f"training    {result.steps:,} steps in {result.seconds:,.0f} s")
    gaining = f"; still gaining, {result.late_gain:.2g}% in the last quarter" * result.still_gaining
    print(f"validation  bound {result.validation_bound:.4f} $/h{gaining}", flush=True)
    test = Run.open(out).splits.test
    _verify(result.proxy, test, options.training, out)
    if options.gap_instances != 0:
        _compare(result.proxy, test, options, out)


def _resumed_grid(run: StoredTraining, case: str, costs: Costs | None) -> Grid:
    """The case with the run's costs. If no costs give the run's grid, training will say so."""
    if run.grid is None and run.manifest.began_in_format_1 and costs is None:
        raise DcpError(f"{run.folder}: stopped before it recorded its costs; give --costs")
    excused = _READ_DIFFERENTLY if run.manifest.began_in_format_1 else ()
    for choice in get_args(Costs) if costs is None else [costs]:
        with suppress(DcpError):  # a case without costs can be read in only one way
            read = read_case(case, choice).grid
            if run.grid is None:
                if grid_digest(read) == run.manifest.grid_digest:
                    return load_case(case, choice)
            elif not (changed := grid_differences(run.grid, read)):
                return load_case(case, choice)
            elif all(name.startswith(excused) for name in changed):
                load_case(case, choice)  # for its warnings
                warn(
                    f"{run.folder}: continuing on the run's own grid, and its bounds hold for that "
                    f"grid only. The case now reads differently in {', '.join(changed)}: to bound "
                    "the case as it reads now, train a new run"
                )
                return run.grid
    return load_case(case, costs or "file")


def _data(options: Options, grid: Grid, resumed: StoredTraining | None) -> Splits | None:
    path, is_dataset = options.data, brings_loads(options.case)
    if path is None and options.load_format.series:
        raise DcpError("--series needs --data")
    if path is None and resumed is not None and (resumed.splits or not is_dataset):
        if "file" not in resumed.manifest.splits["train"]:
            return None  # its loads are sampled
        if resumed.splits is None:
            raise DcpError(
                f"{resumed.folder}: stopped before it copied its loads; give --data again"
            )
        return resumed.splits
    if path is None and is_dataset:
        path = Path(options.case).expanduser()
    if path is None:
        return None
    if options.training.load_range is not None:
        raise DcpError(f"--load-range shapes sampled loads, but these come from {path}")
    return read_splits(path, grid, options.training.data_seed, options.load_format)


def _verify(proxy: Proxy, test: LoadSet, config: TrainConfig, out: Path) -> None:
    loads = _first(proxy.grid, test, _share(proxy.grid, _VERIFIED_BUSES, _MOST_VERIFIED), config)
    if reasons := unverified_bounds(proxy, loads):
        row = min(reasons)
        raise DcpError(
            f"{out}: {len(reasons)} of {len(loads)} test bounds FAILED verification; do not rely "
            f"on this run. The first is instance {loads.ids[row]!r}: {reasons[row]}"
        )
    which = "all" if len(loads) == len(test) else f"the first {len(loads):,} of"
    print(f"verified    {which} {len(test):,} test bounds", flush=True)


def _compare(proxy: Proxy, test: LoadSet, options: Options, out: Path) -> None:
    stored = has_costs(test) and not options.training.vary
    usual = _MOST_VERIFIED if stored else _share(proxy.grid, _SOLVED_BUSES, _MOST_SOLVED)
    loads = _first(proxy.grid, test, options.gap_instances or usual, options.training)
    truth = References(proxy.grid, workers=0).truth(loads, options.tolerance)
    bounds = proxy.bound(loads.pd, loads.qd, 0, loads.changes)
    gaps = summarize(bounds, truth.cost, truth.tolerance)
    source = "stored costs" if truth.stored else "Ipopt's costs"
    if gaps.invalid:
        raise DcpError(
            f"{out}: {gaps.invalid} of {len(loads)} test bounds exceed {source}, by up to "
            f"{largest_excess(bounds, truth.cost):.2g}, relative"
            + ("; if the costs are only that exact, raise --tolerance" if truth.stored else "")
        )
    if not np.isfinite(truth.cost).any():
        print(f"gap         unknown: none of {len(loads)} test instances has a known cost")
        return
    print(
        f"gap         {percent(gaps.geometric_mean)}% (geometric mean; worst "
        f"{percent(gaps.worst)}%) to {source} on {gaps.instances} of {len(loads)} test instances"
    )
    if diagnosis := diagnose(proxy, loads, truth.cost, Run.open(out).metrics):
        print(f"of the gap  {diagnosis}")


def _first(grid: Grid, test: LoadSet, count: int, config: TrainConfig) -> Loads:
    return varied(grid, first_instances(test, count), config.variation, config.data_seed)


def _share(grid: Grid, buses: int, most: int) -> int:
    return max(1, min(most, buses // grid.n_bus))
