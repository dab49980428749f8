"""The CPU time of settling a case's outages, in Ipopt solves of the intact case."""

import sys
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

import numpy as np

from dcp_jax.cases import load_case
from dcp_jax.cli.formats import markdown_table, percent
from dcp_jax.cli.program import CaseArgument, exit_code, parse
from dcp_jax.errors import require_range
from dcp_jax.solvers import make_solver
from dcp_jax.studies import Outages, read_outages, screen

Result = TypeVar("Result")


@dataclass(frozen=True)
class Options:
    """Settle outages at nominal load on one thread, and time Ipopt before and after."""

    case: CaseArgument
    # A file as for `dcp screen`. None: every single outage.
    outages: Path | None = None
    # Take only every so many of them.
    every: int = 1

    def __post_init__(self) -> None:
        require_range("--every", self.every, 1)


def main(arguments: Sequence[str]) -> None:
    options = parse(Options, "python -m experiments.outages", arguments)
    grid = load_case(options.case)
    listed = read_outages(options.outages, grid) if options.outages else Outages.single(grid)
    outages, ipopt = Outages(listed.parts[:: options.every]), make_solver(grid, certify=False)

    def reference() -> float:
        return min(_timed(lambda: ipopt(grid.pd, grid.qd))[0] for _ in range(2))

    before = reference()
    seconds, found = _timed(lambda: screen(grid, outages=outages, workers=1).settled)
    solve = (before + reference()) / 2
    assert found is not None
    row = {"case": grid.name, "outages": f"{len(found.status):,}"}
    row |= {x: f"{np.sum(found.status == x):,}" for x in ("solved", "infeasible", "unknown")}
    row["median gap, %"] = percent(np.nanmedian(found.gap_percent))
    row |= {"CPU s": f"{seconds:.3g}", "Ipopt, s": f"{solve:.3g}"}
    print(markdown_table([row | {"Ipopt solves": f"{seconds / solve:.1f}"}]))


def _timed(function: Callable[[], Result]) -> tuple[float, Result]:
    began = time.process_time()
    result = function()
    return time.process_time() - began, result


if __name__ == "__main__":
    sys.exit(exit_code(lambda: main(sys.argv[1:])))
