"""`dcp screen`."""

import sys
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from tyro.conf import Positional, arg

from dcp_jax.cli.formats import print_tables
from dcp_jax.cli.program import RunArgument, new_folder, parse, warn
from dcp_jax.dispatch.effort import MAX_REFINE
from dcp_jax.errors import require_range
from dcp_jax.evaluation.proofs import EXPLAINED, reasons, verdicts
from dcp_jax.grid import Array, Grid, check_changes
from dcp_jax.io.progress import progress_bar
from dcp_jax.loads import LoadFormat, Loads, read_loads
from dcp_jax.proxy import Proxy, enable_compilation_cache, load_proxy
from dcp_jax.studies.screening import Tally, in_service, screen, with_outages

_PROVES = (
    'A bound is on the cost after re-dispatch, and "infeasible" is a proof. "bounded" does not say '
    "that the load can still be served: screening never proves feasibility. Buses that an outage "
    "cuts off stay in the problem; de-energizing them is not modelled."
)


@dataclass(frozen=True)
class Options:
    """Rank every single outage of a branch or generator: proved infeasible first, then by bound.

    A bound is on the cost after re-dispatch, and "infeasible" is a proof. Screening never proves
    that an outage leaves the load feasible; `dcp dispatch` can.
    """

    # A run folder made by `dcp train`, best with `--vary outages`.
    run: RunArgument
    # A load file. Each row is screened, under its own changes. None: the nominal load.
    loads: Annotated[Positional[Path | None], arg(metavar="[LOADS]")] = None
    # How to read an ambiguous load file.
    load_format: LoadFormat = field(default_factory=LoadFormat)
    # Print only the first so many outages of each load. None: all.
    top: int | None = None
    # Steps of ascent on each outage's dual. They never lower a bound.
    refine: int = 0
    # Folder for outages.png; a file of that name is replaced. None: RUN/screening, or the first
    # free name after it.
    out: Path | None = None
    # Print a JSON list of objects, not CSV.
    json: bool = False
    # Give the reason for the first so many outages that are proved infeasible.
    explain: int = EXPLAINED
    # Seek a proof of infeasibility for every outage, not only for the suspect ones. That is slow.
    exhaustive: bool = False

    def __post_init__(self) -> None:
        require_range("--explain", self.explain, 0)
        require_range("--top", self.top, 1)
        require_range("--refine", self.refine, 0, MAX_REFINE)


def main(arguments: Sequence[str]) -> None:
    options = parse(Options, "dcp screen", arguments)
    enable_compilation_cache()
    proxy = load_proxy(options.run)
    grid = proxy.grid
    loads = Loads(grid.pd[None], grid.qd[None], ("nominal",))
    if options.loads is not None:
        loads = read_loads(options.loads, grid, options.load_format)
    tally = Tally(grid)
    print_tables(_tables(proxy, loads, options, tally), options.json)
    sys.stdout.flush()
    _summarize(grid, tally)

    from dcp_jax.evaluation.plots import save_outage_plot  # matplotlib is slow to import

    plot = (options.out or new_folder(options.run / "screening")) / "outages.png"
    save_outage_plot(grid.name, _names(grid), tally, plot)
    print(f"the plot is {plot}", file=sys.stderr)


def _tables(proxy: Proxy, loads: Loads, options: Options, tally: Tally) -> Iterator[dict[str, Any]]:
    """One for each load, as it is done: a year of hours may make more rows than memory holds."""
    grid, parts = proxy.grid, _parts(proxy.grid)
    changes = check_changes(grid, loads.changes, len(loads))
    total = sum(in_service(grid, changes.take(row)).sum() for row in range(len(loads)))
    to_explain = options.explain
    with progress_bar("screening", int(total), True, unit="outage") as bar:
        for row, name in enumerate(loads.ids):
            instance = loads.pd[row], loads.qd[row], changes.take(row)
            found = screen(proxy, *instance, options.refine, options.exhaustive, bar.update)
            tally.add(found)
            if sys.stdout.isatty():
                bar.clear()
            first = with_outages(grid, *instance, found.part[:to_explain])
            why = reasons(proxy, first, found.infeasible[: options.top], to_explain)
            to_explain -= sum(map(bool, why))
            table = {
                "id": [name] * len(found.part),
                "rank": np.arange(1, len(found.part) + 1),
                **{key: column[found.part] for key, column in parts.items()},
                "bound": found.bound,
                "intact_bound": np.full(len(found.part), found.intact_bound),
                "rise_percent": found.rise_percent,
                "in_training_range": found.in_training_range,
                "verdict": verdicts(found.bound, found.infeasible),
                "reason": why,
            }
            yield {key: column[: options.top] for key, column in table.items()}


def _parts(grid: Grid) -> dict[str, Array]:
    """Columns that name each branch and then each generator, in the case's own numbers."""
    at, buses = grid.topology, grid.bus_ids
    return {
        "outage": np.repeat(["branch", "generator"], [grid.n_branch, grid.n_gen]),
        "number": np.r_[grid.branch_ids, grid.gen_ids],
        "bus": buses[np.r_[at.f_bus, at.gen_bus]],
        "to_bus": np.array([*buses[at.t_bus].tolist(), *[None] * grid.n_gen], object),
    }


def _names(grid: Grid) -> list[str]:
    return [
        f"{kind} {number} " + (f"(bus {bus})" if to_bus is None else f"({bus}-{to_bus})")
        for kind, number, bus, to_bus in zip(*_parts(grid).values(), strict=True)
    ]


def _summarize(grid: Grid, tally: Tally) -> None:
    outages = tally.screened.sum()
    print(
        f"{tally.infeasible.sum():,} of {outages:,} outages are proved infeasible.", file=sys.stderr
    )
    print(_PROVES, file=sys.stderr)
    if tally.intact_infeasible:
        warn(f"{tally.intact_infeasible:,} of {tally.loads:,} loads are infeasible with no outage")
    if tally.unusual:
        warn(
            f"{tally.unusual:,} of {outages:,} outages lie outside the training range; their "
            "bounds are valid but may be weak: try --refine, or train with --vary outages"
        )
    if grid.origin.merged:
        warn("outages of zero-impedance ties are not screened: their buses are merged")
    if grid.n_dcline:
        warn("outages of DC lines are not screened")
