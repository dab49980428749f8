"""Table 1 of Qiu, Tanneau and Van Hentenryck (arXiv:2502.06978), with our proxies beside it."""

import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import numpy as np

from dcp_jax.cases import load_case
from dcp_jax.cli.formats import markdown_table, percent
from dcp_jax.cli.program import Costs, exit_code, folder_name, parse, warn
from dcp_jax.errors import DcpError, require_range
from dcp_jax.evaluation.metrics import GAP_FLOOR, GapSummary, gap_closed, summarize
from dcp_jax.evaluation.references import Baseline, References, Truth, first_instances
from dcp_jax.grid.model import Array, Grid
from dcp_jax.grid.storage import grid_digest
from dcp_jax.io.parallel import Failure
from dcp_jax.loads import Loads, sample_splits
from dcp_jax.proxy import enable_compilation_cache, load_proxy
from dcp_jax.runs import Run
from dcp_jax.solvers import make_solver
from dcp_jax.training import TrainConfig
from dcp_jax.training.trials import Trial, run_trials, stored_training

Variant = Literal["soc", "paper", "default", "anchored", "default+", "anchored+"]

VARIANTS: dict[Variant, dict[str, Any]] = {
    "soc": {"preset": "default", "relaxation": "soc"},
    "paper": {"preset": "paper", "relaxation": "sdp"},
    "default": {"preset": "default", "relaxation": "sdp"},
    "anchored": {"preset": "anchored", "relaxation": "sdp"},
    "default+": {"preset": "default", "relaxation": "sdp+"},
    "anchored+": {"preset": "anchored", "relaxation": "sdp+"},
}
HEADINGS = {
    "z_soc": "z*_SOC",
    "z_sdp": "z*_SDP",
    "soc": "SOC proxy",
    "paper": "paper preset",
    "default": "default",
    "anchored": "anchored",
    "cuts": "cuts",
    "z_sdp+": "z*_SDP+",
    "optimum": "z*_SDP+ with bus currents",
    "default+": "default, sdp+",
    "anchored+": "anchored, sdp+",
}
# The paper's figures in %, mean (standard deviation): z*_SOC, z*_SDP, its SOC proxy, its SDP
# proxy, and the gap closed.
PUBLISHED = {
    "case14_ieee": "0.101 (0.009); 0.000 (0.001); 0.153 (0.050); 0.404 (0.062); -170.232 (54.157)",
    "case30_ieee": "21.062 (2.490); 0.029 (0.030); 24.338 (3.074); 23.758 (2.656); 1.456 (12.851)",
    "case118_ieee": "0.837 (0.683); 0.037 (0.110); 2.110 (1.008); 0.713 (0.700); 61.261 (21.094)",
    "case300_ieee": "2.009 (0.663); 0.373 (0.915); 5.580 (1.516); 5.693 (1.687); -2.601 (4.761)",
    "case500_goc": "0.097 (0.024); 0.000 (0.000); 0.384 (0.564); 0.229 (0.582); 34.326 (25.455)",
}
WIDE: dict[str, Any] = {
    "cases": (
        *("118_ieee__sad", "162_ieee_dtc", "240_pserc", "588_sdet", "793_goc__api", "1803_snem"),
        *("1951_rte", "2000_goc", "2383wp_k", "2869_pegase", "6470_rte"),
    ),
    "variants": ("default+", "anchored+"),
    "baselines": ("optimum",),
    "costs": "file",
    "instances": 20,
}


@dataclass(frozen=True)
class Options:
    """Print the paper's Table 1 beside our own figures, as Markdown.

    Runs in the runs folder and cached labels are reused; what is missing is trained or solved.
    """

    # Names or paths of cases.
    cases: tuple[str, ...] = ("ieee14", "ieee30", "ieee118", "ieee300", "goc500")
    # The proxies to compare. Those with a + use sdp+, and the others the paper's relaxations.
    variants: tuple[Variant, ...] = ("soc", "paper", "default", "anchored", "default+")
    # The relaxations' optima, and the best of 32 solved duals. optimum is that of sdp+ with bus
    # currents, and is not cached. Give no value for none.
    baselines: tuple[Literal[Baseline, "optimum"], ...] = ("soc", "sdp", "cuts")
    # Seeds of the weights and batches; a row each, on the same test instances.
    seeds: tuple[int, ...] = (0,)
    # The paper drops the quadratic cost terms.
    costs: Costs = "linear"
    # Test instances per case.
    instances: int = 100
    # Use all 1,000 test instances, as the paper does.
    full: bool = False
    # Training steps of the paper preset. None: as --steps.
    paper_steps: int | None = None
    # Training steps of new runs. None: each preset's own.
    steps: int | None = None
    # Holds CASE/VARIANT; "-file-costs" follows CASE and "-seedN" follows VARIANT where they apply.
    runs: Path = Path("runs/table1")
    # Fill the label cache and train nothing.
    labels_only: bool = False
    # Local processes for solving and training. None: one per core. 0: work in this process.
    workers: int | None = None
    # Address of a running Dask scheduler, to use in place of local processes.
    scheduler: str | None = None
    # Start from other defaults: eleven more grids, with their own costs, on 20 instances each.
    wide: bool = False
    # Seed of the test loads. The trainings' own is 0.
    test_seed: int = 0

    def __post_init__(self) -> None:
        if self.instances < 1 or not (self.cases and self.seeds):
            raise DcpError("the table needs at least one case, one seed and one instance")
        require_range("--test-seed", self.test_seed, 0, 2**32 - 1)


@dataclass(frozen=True)
class System:
    """A case, with all that does not depend on a proxy."""

    name: str
    grid: Grid
    loads: Loads
    truth: Truth
    baselines: dict[str, Array]  # bounds, under keys of HEADINGS
    published: dict[str, str]  # under keys of HEADINGS and "closed"; empty for other cases


@dataclass(frozen=True)
class Row:
    """One system and seed."""

    name: str
    system: System
    runs: dict[Variant, Run]
    bounds: dict[str, Array]  # under keys of HEADINGS

    @property
    def gaps(self) -> dict[str, GapSummary]:
        return {key: summarize(bound, self.system.truth.cost) for key, bound in self.bounds.items()}


def main(arguments: Sequence[str]) -> None:
    options = parse(Options, "python -m experiments.table1", arguments)
    if options.wide:
        options = parse(Options, "python -m experiments.table1", arguments, Options(**WIDE))
    enable_compilation_cache()
    names = {folder_name(case): case for case in options.cases}
    if len(names) < len(set(options.cases)):
        raise DcpError("two cases have the same name, and would share their run folders")
    grids = {name: load_case(case, options.costs) for name, case in names.items()}
    trials = {
        (name, seed, variant): _trial(name, grid, seed, variant, options)
        for name, grid in grids.items()
        for seed in options.seeds
        for variant in (() if options.labels_only else options.variants)
    }
    systems = [_system(name, grid, options) for name, grid in grids.items()]
    runs = _train(trials, options)
    rows = [_row(system, seed, runs, options) for system in systems for seed in options.seeds]
    print(_tables(rows))
    if any(gaps.invalid for row in rows for gaps in row.gaps.values()):
        raise DcpError("some bounds exceed Ipopt's cost; this is a bug in dcp_jax")
    if len(runs) < len(trials):
        raise DcpError(f"{len(trials) - len(runs)} of {len(trials)} trainings failed")


def _trial(name: str, grid: Grid, seed: int, variant: Variant, options: Options) -> Trial:
    """A run that is already in its folder keeps its own settings, if it belongs in the table."""
    case_suffix = "" if options.costs == "linear" else "-file-costs"
    folder = options.runs / f"{name}{case_suffix}" / (f"{variant}-seed{seed}" if seed else variant)
    required: dict[str, Any] = VARIANTS[variant] | {"seed": seed}
    steps = options.steps
    if variant == "paper" and options.paper_steps is not None:
        steps = options.paper_steps
    stored = stored_training(folder)
    if stored is None or stored.grid is None or stored.splits is None:
        return Trial(grid, TrainConfig(**required, steps=steps), folder)
    wrong = [key for key, value in required.items() if getattr(stored.config, key) != value]
    if grid_digest(stored.grid) != grid_digest(grid):
        wrong.append("grid or costs")
    elif not np.array_equal(stored.splits.test.take([0]), sample_splits(grid).test.take([0])):
        wrong.append("loads")
    if wrong:
        raise DcpError(f"{folder}: holds a run with other {', '.join(wrong)}; move it away")
    if steps not in (None, stored.config.steps):
        warn(f"{folder}: keeping the run there, which was not set to {steps} steps")
    return Trial(grid, stored.config, folder)


def _system(name: str, grid: Grid, options: Options) -> System:
    train, test = sample_splits(grid).train, sample_splits(grid, options.test_seed).test
    loads = first_instances(test, len(test) if options.full else options.instances)
    references = References(grid, options.workers, options.scheduler)
    truth = references.truth(loads)
    baselines = {
        baseline if baseline == "cuts" else f"z_{baseline}": references.baseline(
            baseline, loads, truth, train
        )
        for baseline in options.baselines
        if baseline != "optimum"
    }
    if "optimum" in options.baselines:
        baselines["optimum"] = _optima(grid, loads, truth)
    figures = PUBLISHED.get(grid.name.removeprefix("pglib_opf_"))
    published = {}
    if figures and options.costs == "linear":
        keys = ("z_soc", "z_sdp", "soc", "paper", "closed")
        published = dict(zip(keys, figures.split("; "), strict=True))
    return System(name, grid, loads, truth, baselines, published)


def _optima(grid: Grid, loads: Loads, truth: Truth) -> Array:
    """(instances,) certified bounds; NaN where there is no cost to compare with."""
    solver = make_solver(grid, "sdp+", "newton", prove=False, bus_currents=True)
    bounds = np.full(len(loads), np.nan)
    for row in np.flatnonzero(np.isfinite(truth.cost)):
        bounds[row] = solver(loads.pd[row], loads.qd[row]).certified_bound
    return bounds


def _train(trials: dict[Any, Trial], options: Options) -> dict[Any, Run]:
    keys, runs = list(trials), {}
    results = run_trials([*trials.values()], workers=options.workers, scheduler=options.scheduler)
    for index, result in results:
        if result.message:
            warn(f"{trials[keys[index]].folder}: {result.message}")
        if not isinstance(result, Failure):
            runs[keys[index]] = result
    return runs


def _row(system: System, seed: int, runs: dict[Any, Run], options: Options) -> Row:
    own = {v: run for v in VARIANTS if (run := runs.get((system.name, seed, v)))}
    loads, bounds = system.loads, dict(system.baselines)
    for variant, run in own.items():
        bounds[variant] = load_proxy(run.path).bound(loads.pd, loads.qd)
    name = system.name if options.seeds == (0,) else f"{system.name}, seed {seed}"
    return Row(name, system, own, bounds)


def _tables(rows: Sequence[Row]) -> str:
    sections = {
        "Gap to Ipopt's cost in %: geometric mean (standard deviation). A gap under "
        f"{percent(GAP_FLOOR)} enters the mean as that.": _table(
            rows,
            lambda row: {k: _pair(g.geometric_mean, g.std) for k, g in row.gaps.items()},
            lambda system: system.published,
        ),
        "Gap closed from the SOC proxy to z*_SDP in %: mean (standard deviation).": _table(
            rows, _closed, lambda system: {"paper": system.published["closed"]}
        ),
        "Worst gap in % (99th percentile).": _table(
            rows, lambda row: {k: _pair(g.worst, g.p99) for k, g in row.gaps.items()}
        ),
        "Training: steps (seconds).": _table(
            rows, lambda row: {variant: _effort(run) for variant, run in row.runs.items()}
        ),
        "Test instances. Those that Ipopt did not solve enter no statistic.": markdown_table(
            [_counts(row) for row in rows]
        ),
    }
    return "\n\n".join(f"{title}\n\n{table}" for title, table in sections.items() if table)


def _table(
    rows: Sequence[Row],
    cells: Callable[[Row], dict[str, str]],
    published: Callable[[System], dict[str, str]] | None = None,
) -> str:
    """Only the columns that we have figures for; empty if there are none."""
    lines = {}
    for row in rows:
        if published and row.system.published:
            lines[f"{row.system.name}, published"] = published(row.system)
        lines[row.name] = cells(row)
    keys = [key for key in HEADINGS if any(key in lines[row.name] for row in rows)]
    table = [
        {"system": name, **{HEADINGS[key]: line.get(key) for key in keys}}
        for name, line in lines.items()
        if line.keys() & keys
    ]
    return markdown_table(table) if keys else ""


def _pair(first: float, second: float) -> str:
    return f"{percent(first)} ({percent(second)})"


def _closed(row: Row) -> dict[str, str]:
    if not {"soc", "z_sdp"} <= row.bounds.keys():
        return {}
    ends = row.bounds["soc"], row.bounds["z_sdp"], row.system.truth.cost
    others = row.bounds.keys() - {"soc", "z_soc", "z_sdp", "z_sdp+", "optimum"}
    shares = {key: gap_closed(row.bounds[key], *ends) for key in others}
    return {key: f"{share.mean:.2f} ({share.std:.2f})" for key, share in shares.items()}


def _effort(run: Run) -> str:
    last = run.metrics[-1]
    note = ", diverged" if run.status == "diverged" else ""
    return f"{last['step']:,} ({last['seconds']:,.0f}{note})"


def _counts(row: Row) -> dict[str, Any]:
    truth, gaps = row.system.truth, row.gaps.values()
    return {
        "system": row.name,
        "instances": len(truth.cost),
        "infeasible": truth.infeasible.sum(),
        "unsolved": truth.unsolved.sum(),
        "invalid bounds": sum(summary.invalid for summary in gaps),
        "missing bounds": sum(summary.missing for summary in gaps),
    }


if __name__ == "__main__":
    sys.exit(exit_code(lambda: main(sys.argv[1:])))
