"""`dcp sweep`: a grid of training settings, cases and seeds, ranked by validation bound."""

import hashlib
import itertools
import json
import math
import re
import statistics
import sys
import tomllib
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass, fields
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from dcp_jax.cases import load_case
from dcp_jax.cli.formats import Rows, csv_text, markdown_table, percent, write_text
from dcp_jax.cli.program import Costs, parse, warn
from dcp_jax.dispatch import optimize
from dcp_jax.errors import DcpError, require_range
from dcp_jax.evaluation.instances import first_instances, varied
from dcp_jax.evaluation.metrics import summarize
from dcp_jax.evaluation.plots import save_figure
from dcp_jax.gaps import gap
from dcp_jax.grid import Grid
from dcp_jax.grid.storage import grid_digest
from dcp_jax.io.parallel import Failure
from dcp_jax.io.text import read_text
from dcp_jax.proxy.proxy import proxy_of
from dcp_jax.runs import Run
from dcp_jax.runs.history import kept_checkpoint
from dcp_jax.training import TrainConfig
from dcp_jax.training.trials import Trial, run_trials

_PLOTTED = 30  # the best trials of each ranking
# These change the validation loads, so bounds compare only where they agree.
_DATA_SETTINGS = ("data_seed", "load_range", "samples", "vary", "limit_range", "cost_range")
MAX_TRIALS = 10_000
_MAX_FILE_BYTES = 2**20
_PAIRS = ("load_range", "limit_range", "cost_range")


@dataclass(frozen=True)
class Options:
    """Train every combination of settings, cases and seeds, and rank them by validation bound.

    Run the same command again to continue: trials that have ended are skipped.
    """

    # A TOML file with `cases`, `seeds`, `costs` and a `[grid]` table. Flags override it.
    config: Path | None = None
    # Names or paths of cases.
    cases: tuple[str, ...] = ()
    # Seeds of the weights and batches; they share their loads. None: 0.
    seeds: tuple[int, ...] | None = None
    # The costs to use, as in `dcp train`. None: file.
    costs: Costs | None = None
    # Settings of `dcp train`, each with its values: learning_rate=1e-3,3e-4 width=64,128
    grid: tuple[str, ...] = ()
    # Validation instances that our solver solves, for each trial's gap; 0 skips that.
    gap_instances: int = 100
    # Folder for the runs, results.csv, settings.csv and results.png.
    out: Path = Path("results/sweep")
    # Local training processes. None: one per core. 0: train in this process.
    workers: int | None = None
    # Address of a running Dask scheduler, to use in place of local processes.
    scheduler: str | None = None

    def __post_init__(self) -> None:
        require_range("--workers", self.workers, 0)
        require_range("--gap-instances", self.gap_instances, 0)
        for seed in self.seeds or ():
            TrainConfig(seed=seed)
        _parse_grid(self.grid)


def main(arguments: Sequence[str]) -> None:
    options = parse(Options, "dcp sweep", arguments)
    rows = _rank(_with_gaps(_run(options), options))
    settings = _over_seeds(rows)
    write_text(options.out / "results.csv", csv_text(rows))
    write_text(options.out / "settings.csv", csv_text(settings))
    _plot(rows, options.out / "results.png")
    print(markdown_table([_brief(row) for row in rows]))
    if len(settings) < len(rows):
        print(f"\nOver the seeds:\n\n{markdown_table([_brief(row) for row in settings])}")
    print(f"results.csv, settings.csv and results.png are in {options.out}", file=sys.stderr)
    if all(row["place"] is None for row in rows):
        raise DcpError("every trial failed")


def _run(options: Options) -> list[dict[str, Any]]:
    """A row per distinct trial. Settings that training refuses make a failed row."""
    rows: dict[Path, dict[str, Any]] = {}
    (cases, costs, choices), trials = _plan(options), []
    for case in cases:
        grid = load_case(case, costs)
        for values in itertools.product(*choices.values()):
            settings = dict(zip(choices, values, strict=True))
            folder = options.out / "runs" / _folder_name(grid, settings)
            if folder in rows:
                continue
            rows[folder] = {"case": case, **settings}
            try:
                trials.append(Trial(grid, TrainConfig(**settings), folder))
            except (DcpError, TypeError) as error:
                rows[folder] |= _outcome(Failure(str(error)), folder)
    results = run_trials(trials, workers=options.workers, scheduler=options.scheduler)
    for index, result in results:
        rows[trials[index].folder] |= _outcome(result, trials[index].folder)
    return list(rows.values())


def _folder_name(grid: Grid, settings: dict[str, Any]) -> str:
    """The same for a trial whichever sweep asks for it; settings at their defaults do not count."""
    # Against a fixed relaxation, so that a run from before sdp+ is not taken for one with it.
    defaults = asdict(TrainConfig(relaxation="sdp"))
    with suppress(DcpError, TypeError):  # settings that training refuses still name their row
        settings = settings | {"relaxation": TrainConfig(**settings).relaxation}
    changed = {name: value for name, value in settings.items() if value != defaults[name]}
    identity = json.dumps([grid_digest(grid), changed], sort_keys=True, default=str)
    name = re.sub(r"\W+", "_", grid.name.removeprefix("pglib_opf_"))
    return f"{name}-{hashlib.sha256(identity.encode()).hexdigest()[:12]}"


def _outcome(result: Run | Failure, folder: Path) -> dict[str, Any]:
    if result.message:
        warn(f"{folder.name}: {result.message}")
    history = [] if isinstance(result, Failure) else result.metrics
    return {
        "status": "failed" if isinstance(result, Failure) else result.status,
        "validation_bound": kept_checkpoint(history)["validation_bound"] if history else None,
        "seconds": history[-1]["seconds"] if history else None,
        "run": str(folder) if history else None,
        "message": result.message,
    }


def _rankings(rows: Iterable[Mapping[str, Any]]) -> dict[str, list[Mapping[str, Any]]]:
    """The trials in groups that share their validation loads, under each group's name."""
    groups = defaultdict(list)
    for row in rows:
        shared = (f"{key}={row[key]}" for key in _DATA_SETTINGS if key in row)
        groups[" ".join([row["case"], *shared])].append(row)
    return groups


def _with_gaps(rows: Rows, options: Options) -> Rows:
    """Each trial's geometric-mean gap. Settings are chosen by it, so the test split stays out."""
    gaps: dict[str, float] = {}
    for group in _rankings(row for row in rows if row["run"] and options.gap_instances).values():
        run = Run.open(group[0]["run"])
        config = TrainConfig(**run.config)
        loads = first_instances(run.splits.validation, options.gap_instances)
        # With the data's own seed, the changes would be those of the test instances.
        loads = varied(run.grid, loads, config.variation, config.data_seed + 1)
        pd, qd, changes = loads.pd, loads.qd, loads.changes
        cost = optimize(run.grid, pd, qd, changes, gap=math.inf, workers=options.workers).cost
        for row in group:
            bounds = proxy_of(Run.open(row["run"])).bound(pd, qd, changes=changes)
            summary = summarize(bounds, cost)
            if summary.invalid:
                raise DcpError(f"{row['run']}: {summary.invalid} bounds exceed a dispatch's cost")
            if summary.instances:
                gaps[row["run"]] = summary.geometric_mean
    return [{**row, "gap_percent": gaps.get(row["run"])} for row in rows]


def _over_seeds(rows: Rows) -> Rows:
    """A row per setting, ranked by its mean. The spread is the sample's standard deviation."""
    trials = defaultdict(list)
    names = ["case", *(name for name in _settings(rows) if name != "seed")]
    for row in rows:
        trials[repr([row[name] for name in names])].append(row)
    settings = []
    for own in trials.values():
        merged = {name: own[0][name] for name in names}
        merged["seeds"] = sum(row["run"] is not None for row in own)
        for name in ("validation_bound", "gap_percent"):
            values = [row[name] for row in own if row[name] is not None]
            merged[name] = statistics.fmean(values) if values else None
            merged[f"{name}_std"] = statistics.stdev(values) if len(values) > 1 else None
        settings.append(merged)
    return _rank(settings)


def _settings(rows: Rows) -> list[str]:
    return [field.name for field in fields(TrainConfig) if field.name in rows[0]]


def _rank(rows: Rows) -> Rows:
    ranked = []
    for group in _rankings(rows).values():
        scored = [row for row in group if row["validation_bound"] is not None]
        scored.sort(key=lambda row: -row["validation_bound"])
        for place, row in enumerate(scored, 1):
            behind = gap(row["validation_bound"], scored[0]["validation_bound"])
            ranked.append({"place": place, **row, "below_best_percent": behind})
        failed = (row for row in group if row["validation_bound"] is None)
        ranked += [{"place": None, **row, "below_best_percent": None} for row in failed]
    return ranked


def _brief(row: Mapping[str, Any]) -> dict[str, Any]:
    styles = {"validation_bound": ".4f", "seconds": ".0f", "below_best_percent": ".5f"}
    styles |= {"validation_bound_std": ".4f", "gap_percent": ".5f", "gap_percent_std": ".5f"}
    shown = {key: value for key, value in row.items() if key not in ("run", "message")}
    return shown | {k: format(row[k], f) for k, f in styles.items() if row.get(k) is not None}


def _plot(rows: Rows, path: Path) -> None:
    groups = _rankings(row for row in rows if row["place"] and row["place"] <= _PLOTTED)
    swept = [name for name in _settings(rows) if len({str(row[name]) for row in rows}) > 1]
    sizes = [len(group) + 3 for group in groups.values()] or [3]
    figure = Figure(figsize=(9, min(0.8 + 0.25 * sum(sizes), 300)), layout="constrained")
    panels = figure.subplots(len(sizes), squeeze=False, height_ratios=sizes)[:, 0]
    for axes, (title, group) in zip(panels, groups.items(), strict=False):
        positions = range(len(group))
        bars = axes.barh(positions, [row["below_best_percent"] for row in group])
        axes.bar_label(bars, fmt=percent, padding=3)
        labels = [" ".join(f"{name}={row[name]}" for name in swept) for row in group]
        axes.set_yticks(positions, labels, parse_math=False)
        axes.set_title(title, parse_math=False)
        axes.set(xlabel="validation bound below the best trial's, %", ylim=(len(group) - 0.5, -0.5))
        axes.margins(x=0.12)
    save_figure(figure, path)


def _plan(options: Options) -> tuple[Sequence[str], str, dict[str, list[Any]]]:
    """The cases, the costs, and each setting's values. Flags that are given override the file."""
    file = _read_config(options.config) if options.config else {}
    grid = _checked(file.get("grid", {})) | _parse_grid(options.grid)
    grid["seed"] = _choices("seed", list(options.seeds or file.get("seeds", [0])))
    if not (cases := options.cases or file.get("cases")):
        raise DcpError("no cases: give --cases, or `cases` in the file of --config")
    if (size := len(cases) * math.prod(map(len, grid.values()))) > MAX_TRIALS:
        raise DcpError(f"{size:,} trials exceed the limit of {MAX_TRIALS:,}")
    return cases, options.costs or file.get("costs", "file"), grid


def _parse_grid(texts: Sequence[str]) -> dict[str, list[Any]]:
    """The values of each setting in NAME=VALUE,VALUE,..."""
    grid = {}
    for text in texts:
        name, equals, values = text.partition("=")
        if not equals:
            raise DcpError(f"--grid takes NAME=VALUE,VALUE,...; got {text!r}")
        try:
            parsed = tomllib.loads(f"values = [{values}]")["values"]
        except tomllib.TOMLDecodeError:
            parsed = values.split(",")  # bare words
        grid[name.replace("-", "_")] = parsed
    return _checked(grid)


def _checked(grid: dict[str, Any]) -> dict[str, list[Any]]:
    names = [field.name for field in fields(TrainConfig) if field.name != "seed"]
    if unknown := [name for name in grid if name not in names]:
        raise DcpError(f"{unknown[0]!r} is not a setting to sweep; choose from {', '.join(names)}")
    return {name: _choices(name, values) for name, values in grid.items()}


def _read_config(path: Path) -> dict[str, Any]:
    try:
        file = tomllib.loads(read_text(path, _MAX_FILE_BYTES))
    except tomllib.TOMLDecodeError as error:
        raise DcpError(f"{path}: not valid TOML: {error}") from error
    kinds = {"cases": list, "seeds": list, "costs": str, "grid": dict}
    for key, value in file.items():
        if key not in kinds:
            raise DcpError(f"{path}: unknown key {key!r}; the keys are {', '.join(kinds)}")
        if not isinstance(value, kinds[key]):
            raise DcpError(f"{path}: {key} must be a {kinds[key].__name__}, not {value!r}")
    return file


def _choices(name: str, values: Any) -> list[Any]:
    values = values if isinstance(values, list) else [values]
    if not values:
        raise DcpError(f"{name} has no values")
    if name in _PAIRS and not isinstance(values[0], list):
        values = [values]  # one pair
    if name == "vary":  # each value is a list of kinds, or kinds joined by "+"
        values = [value.split("+") if isinstance(value, str) else value for value in values]
    return [tuple(value) if isinstance(value, list) else value for value in values]
