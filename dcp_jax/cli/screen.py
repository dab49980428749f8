"""`dcp screen`."""

import sys
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from dcp_jax.cli.formats import print_tables, write_text
from dcp_jax.cli.program import Costs, new_folder, parse, warn
from dcp_jax.cli.subject import OptionalLoads, Subject, SubjectArgument
from dcp_jax.dispatch.effort import MAX_REFINE, Effort
from dcp_jax.errors import DcpError, require_range
from dcp_jax.evaluation.proofs import EXPLAINED, reasons, verdicts
from dcp_jax.grid import Array, Grid, check_changes
from dcp_jax.io.files import os_errors
from dcp_jax.io.progress import progress_bar
from dcp_jax.loads import LoadFormat, Loads
from dcp_jax.loads.sets import numbered
from dcp_jax.report import ScreenReport
from dcp_jax.studies import Outages, Screening, read_outages, screen
from dcp_jax.studies.screening import Tally, check_redispatch

_ONLY_BOUNDS = (
    'A bound is on the cost after re-dispatch, and "infeasible" is a proof. "bounded" does not say '
    "that the load can still be served: --bounds-only never proves feasibility. Buses that an "
    "outage cuts off stay in the problem."
)
_SETTLING = ("shed", "redispatch", "gap", "time_limit", "workers")


@dataclass(frozen=True)
class Options:
    """Settle every outage of a branch or generator, and rank them by the load that is lost.

    Buses that an outage cuts off are tripped. The rest is "solved" with its cost, proved
    "infeasible" with the load that a dispatch sheds, or "unknown".
    """

    # A case as for `dcp train`, or a run folder, whose proxy then gives the bounds.
    source: SubjectArgument
    # A load file. Each row is screened, under its own changes. None: the nominal load.
    loads: OptionalLoads = None
    # How to read an ambiguous load file.
    load_format: LoadFormat = field(default_factory=LoadFormat)
    # A MATPOWER change table (.m), or lines such as `north, branch 7, generator 2`. None: each
    # branch and each generator.
    outages: Path | None = None
    # Each unit stays within so many % of its pmax of the intact dispatch. None: no limit.
    redispatch: float | None = None
    # $/MWh at which each positive load may be cut, at its power factor.
    shed: float | None = None
    # Solve nothing and trip nothing: rank by a run's bounds, after those proved infeasible.
    bounds_only: bool = False
    # Print only the first so many outages of each load. None: all.
    top: int | None = None
    # The proven gap to aim for, in %. None: the relaxation's, and beyond 300 buses inf.
    gap: float | None = None
    # CPU seconds for each solve. None: as for `dcp dispatch`.
    time_limit: float | None = None
    # Threads. None: one per core.
    workers: int | None = None
    # For a case: its own costs, or only their linear part.
    costs: Costs = "file"
    # With a run: steps of ascent on each outage's dual. They never lower a bound.
    refine: int = 0
    # Folder for outages.png; a file of that name is replaced. None: screening, or the first free
    # name after it, in the run's folder or in results/CASE.
    out: Path | None = None
    # An .html file for a page with the outages by severity; it is replaced.
    report: Path | None = None
    # Print a JSON list of objects, not CSV.
    json: bool = False
    # Give the reason for the first so many outages that are proved infeasible. None: all, and with
    # --bounds-only 10.
    explain: int | None = None
    # With --bounds-only: seek a proof for every outage, not only the suspect ones. That is slow.
    exhaustive: bool = False

    def __post_init__(self) -> None:
        require_range("--explain", self.explain, 0)
        require_range("--top", self.top, 1)
        require_range("--refine", self.refine, 0, MAX_REFINE)
        Effort(self.gap, self.shed, self.time_limit, self.workers)
        check_redispatch(self.redispatch)
        if self.report is not None and self.report.suffix.lower() not in (".html", ".htm"):
            raise DcpError(f"--report names an .html file, not {self.report}")
        for name in _SETTLING:
            if self.bounds_only and getattr(self, name) is not None:
                raise DcpError(
                    f"--bounds-only solves nothing, and takes no --{name.replace('_', '-')}"
                )


def main(arguments: Sequence[str]) -> None:
    options = parse(Options, "dcp screen", arguments)
    source = Subject.open(options.source, options.costs, options.load_format)
    if options.bounds_only and source.proxy is None:
        raise DcpError("--bounds-only needs a run folder made by `dcp train`, not a case")
    grid, loads = source.grid, source.loads(options.loads, options.load_format)
    outages = read_outages(options.outages, grid) if options.outages else Outages.single(grid)
    # A place that cannot be made is noticed before the long work.
    for folder in filter(
        None, (options.out or source.folder, options.report and options.report.parent)
    ):
        with os_errors(folder, "write here (choose another place with --out or --report)"):
            folder.mkdir(parents=True, exist_ok=True)
    tally = Tally(len(outages.parts), settled=not options.bounds_only)
    report = ScreenReport(grid.name)

    def shown(table: dict[str, Any]) -> dict[str, Any]:
        if options.report is not None:
            report.add(table)
        return {key: column[: options.top] for key, column in table.items()}

    print_tables(map(shown, _tables(source, loads, outages, options, tally)), options.json)
    sys.stdout.flush()
    _summarize(tally)
    if options.outages is None:
        _warn_of_omissions(grid)
    if options.report is not None:
        write_text(options.report, report.html())
        print(f"the report is {options.report}", file=sys.stderr)

    from dcp_jax.studies.plot import save_outage_plot  # matplotlib is slow to import

    plot = (options.out or new_folder(source.folder / "screening")) / "outages.png"
    save_outage_plot(grid, outages, tally, plot)
    print(f"the plot is {plot}", file=sys.stderr)


def _tables(
    source: Subject, loads: Loads, outages: Outages, options: Options, tally: Tally
) -> Iterator[dict[str, Any]]:
    """One for each load, as it is done: a year of hours may make more rows than memory holds."""
    grid, named = source.grid, outages.columns(source.grid)
    changes = check_changes(grid, loads.changes, len(loads))
    total = sum(len(outages.screened(grid, changes.take(row))) for row in range(len(loads)))
    work = {name: getattr(options, name) for name in (*_SETTLING, "refine", "exhaustive")}
    work |= {"outages": outages, "settle": not options.bounds_only}
    # Without a solve, a reason takes a search of its own.
    usual, most = (EXPLAINED, options.top) if options.bounds_only else (total, None)
    to_explain = usual if options.explain is None else options.explain
    with progress_bar("screening", total, True, unit="outage") as bar:
        for row, name in enumerate(loads.ids):
            instance = loads.pd[row], loads.qd[row], changes.take(row)
            found = screen(source.proxy or grid, *instance, advance=bar.update, **work)
            tally.add(found)
            if sys.stdout.isatty():
                bar.clear()
            proved = np.flatnonzero(found.infeasible[:most])[:to_explain]
            to_explain -= len(proved)
            what = {key: column[found.part] for key, column in named.items()}
            yield {
                "id": [name] * len(found.part),
                "rank": np.arange(1, len(found.part) + 1),
                **{key: what.pop(key) for key in ("outage", "number", "bus", "to_bus")},
                "bound": found.bound,
                "intact_bound": np.full(len(found.part), found.intact_bound),
                "rise_percent": found.rise_percent,
                "in_training_range": found.in_training_range,
                "verdict": verdicts(found.bound, found.infeasible),
                "reason": _reasons(source, found, proved),
                **_outcomes(grid, found),
                **what,
            }


def _reasons(source: Subject, found: Screening, proved: Array) -> Array:
    """Of the infeasible outages, only those in `proved` get one."""
    why = np.full(len(found.part), "", object)
    if found.settled is not None:
        shown = np.union1d(proved, np.flatnonzero(~found.infeasible))
        why[shown] = found.settled.reason[shown]
    elif len(proved) and found.instances is not None:
        pd, qd, changes = found.instances(found.part[proved])
        loads = Loads(pd, qd, numbered(len(pd)), changes=changes)
        why[proved] = reasons(source.proxy, loads, found.infeasible[proved], len(proved))
    return why


def _outcomes(grid: Grid, found: Screening) -> dict[str, Array]:
    if (settled := found.settled) is None:
        return {}
    return {
        "status": settled.status,
        "cost": settled.cost,
        "shed_mw": grid.base_mva * settled.shed,
        "cut_off_mw": grid.base_mva * settled.cut_off,
        "cut_off_buses": settled.cut_off_buses,
        "cost_rise_percent": found.cost_rise_percent,
        "gap_percent": settled.gap_percent,
    }


def _summarize(tally: Tally) -> None:
    outages, infeasible, solved = tally.screened.sum(), tally.infeasible.sum(), tally.solved.sum()
    rest = _ONLY_BOUNDS
    if tally.settled:
        rest = (
            f"Solved: {solved:,}, of which {tally.losing_load:,} lose load. "
            f"Unknown: {outages - infeasible - solved:,}."
        )
    print(f"{infeasible:,} of {outages:,} outages are proved infeasible.\n{rest}", file=sys.stderr)
    if tally.intact_infeasible:
        warn(f"{tally.intact_infeasible:,} of {tally.loads:,} loads are infeasible with no outage")
    if tally.unusual:
        warn(
            f"{tally.unusual:,} of {outages:,} outages lie outside the training range; their "
            "bounds are valid but may be weak: try --refine, or train with --vary outages"
        )


def _warn_of_omissions(grid: Grid) -> None:
    if grid.origin.merged:
        warn("outages of zero-impedance ties are not screened: their buses are merged")
    if grid.n_dcline:
        warn("outages of DC lines are not screened")
