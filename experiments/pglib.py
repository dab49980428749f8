"""A certified bound and a feasible cost for PGLib's cases, beside its published gaps."""

import json
import math
import sys
from collections.abc import Sequence
from contextlib import closing
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

from dcp_jax.cases import load_case
from dcp_jax.cases.pglib import find_pglib
from dcp_jax.cli.formats import csv_text, json_text, write_text
from dcp_jax.cli.program import exit_code, parse, warn
from dcp_jax.dispatch.effort import Effort
from dcp_jax.errors import DcpError, require_range
from dcp_jax.io.parallel import Failure, run_tasks
from dcp_jax.io.progress import progress_bar
from experiments.pglib_cases import PREFIX, Task, baseline, solve_case
from experiments.pglib_report import closing_summary, row_of, save_plot, summary

VERSION = 2  # of a case's stored result; those of version 1 lie in another folder


@dataclass(frozen=True)
class Options:
    """Solve PGLib's cases at nominal load, with their own costs, as `dcp dispatch` does.

    Each result is stored as it arrives, and a second run solves only what is missing. The table,
    the plot and the printed summary cover every case in the folder.
    """

    # Names of PGLib's cases. None given: all up to --buses, in all three variants.
    cases: tuple[str, ...] = ()
    # The largest grid to solve, when no cases are named. None: all, or 300 with --gap.
    buses: int | None = None
    # The gap to aim for, in %. The results go in a subfolder, such as gap-0.01.
    gap: float | None = None
    # CPU seconds for each case. One that reached a lower limit is solved again. None: as in `dcp
    # dispatch`, or 600 with --gap.
    time_limit: float | None = None
    # No effect: the solver splits the cliques that it cannot afford.
    exact_buses: int | None = None
    # No effect: the currents into buses are always limited.
    bus_currents: bool = False
    # The folder of pglib.csv, pglib.png, and a file for each case.
    out: Path = Path("results/pglib")
    # Local processes. 0: work in this process.
    workers: int = 1

    def __post_init__(self) -> None:
        require_range("--buses", self.buses, 3)
        require_range("--gap", self.gap, 0)
        require_range("--time-limit", self.time_limit, 0.001)
        require_range("--workers", self.workers, 0)


def main(arguments: Sequence[str]) -> None:
    options = parse(Options, "python -m experiments.pglib", arguments)
    if closes := options.gap is not None:
        limits = {"buses": options.buses or 300, "time_limit": options.time_limit or 600.0}
        options = replace(options, out=options.out / f"gap-{options.gap:g}", **limits)  # type: ignore[arg-type]
    published, most = baseline(), options.buses or math.inf
    named = dict.fromkeys(find_pglib(case).stem.removeprefix(PREFIX) for case in options.cases)
    cases = list(named) or [case for case, row in published.items() if row.buses <= most]
    tasks = [Task(case, options.time_limit, options.gap) for case in cases]
    broken = _solve([task for task in tasks if not _is_done(task, options.out)], options)

    stored = {case: _read(options.out, case) for case in published}
    rows = [row_of(published[case], found) for case, found in stored.items() if found]
    if rows:
        write_text(options.out / "pglib.csv", csv_text(rows))
        save_plot(rows, options.out / "pglib.png")
        print(closing_summary(rows, options.gap or 0.0) if closes else summary(rows))
    if broken:
        raise DcpError(f"no result for {', '.join(broken)}; run again to retry")


def _solve(tasks: list[Task], options: Options) -> list[str]:
    """Store each result, and return the cases whose worker broke off."""
    broken = []
    results = run_tasks(solve_case, tasks, workers=options.workers)
    with closing(results), progress_bar("solving", len(tasks), bool(tasks), unit="case") as bar:
        for index, result in results:
            task = tasks[index]
            if isinstance(result, Failure):
                warn(f"{task.case}: {result.message}")
                broken.append(task.case)
            else:
                record = {"version": VERSION, **asdict(task), **result}
                write_text(_path(options.out, task.case), json_text(record))
            bar.update()
    return broken


def _is_done(task: Task, folder: Path) -> bool:
    """Whether the stored result had as much time as it could use."""
    if (found := _read(folder, task.case)) is None:
        return False
    allowed = found["allowed_seconds"]
    if found["seconds"] < 0.8 * allowed:
        return True
    return (task.time_limit or Effort().seconds(load_case(task.case))) <= allowed


def _path(folder: Path, case: str) -> Path:
    return folder / "solved" / f"{case}.json"


def _read(folder: Path, case: str) -> dict[str, Any] | None:
    path = _path(folder, case)
    if not path.exists():
        return None
    try:
        found = json.loads(path.read_text(encoding="utf-8"))
    except (OSError, ValueError) as error:
        raise DcpError(f"{path}: cannot read: {error}; delete it to solve again") from error
    if not isinstance(found, dict) or found.get("version") != VERSION:
        raise DcpError(f"{path}: not a result of format {VERSION}; delete it to solve again")
    return found


if __name__ == "__main__":
    sys.exit(exit_code(lambda: main(sys.argv[1:])))
