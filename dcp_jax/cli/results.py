"""What `dcp dispatch` and `dcp certify` share: their options, and where their rows go."""

import io
import os
import re
import sys
from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, ExitStack, closing, contextmanager, nullcontext
from dataclasses import dataclass
from functools import partial
from itertools import chain, count
from pathlib import Path
from tempfile import TemporaryFile
from typing import Any, Literal, TextIO, TypeAlias

import numpy as np

from dcp_jax.cli.formats import print_tables, write_text
from dcp_jax.cli.program import Costs
from dcp_jax.dispatch import dispatch_tables, solved_case
from dcp_jax.dispatch.archive import Journal, as_arrays
from dcp_jax.dispatch.certificate import Dispatched
from dcp_jax.dispatch.effort import MAX_REFINE, Effort
from dcp_jax.dispatch.matpower import write_case
from dcp_jax.errors import DcpError, require_range
from dcp_jax.grid import Grid
from dcp_jax.grid.storage import grid_digest
from dcp_jax.io.files import arrays_digest, atomic_write, os_errors
from dcp_jax.loads import Loads, write_columns
from dcp_jax.report import SeriesReport

# A writer gets every run of rows in order, kept ones too: the first's position, and the batch.
Writer: TypeAlias = Callable[[int, Loads, Any], None]
Sink: TypeAlias = AbstractContextManager[Writer]  # it finishes its files unless there is an error


@dataclass(frozen=True)
class Shared:
    """The options of both commands."""

    # Folder for buses.csv, generators.csv, branches.csv and dclines.csv, in MW and the case's own
    # numbers. Files of those names are replaced.
    tables: Path | None = None
    # Folder for a solved MATPOWER case of each dispatch, named by its row number and id. Files of
    # those names are replaced.
    matpower: Path | None = None
    # Those cases as text for MATPOWER, or as MATLAB data, which PYPOWER reads too.
    matpower_format: Literal["m", "mat"] = "m"
    # An .html file for a page with the totals, prices, congestion and failures; it is replaced.
    report: Path | None = None
    # With a run: steps of ascent on each instance's dual. They never lower a bound.
    refine: int = 0
    # Threads. None: one per core.
    workers: int | None = None
    # The proven gap to aim for, in %. None: solve the relaxation where the gap is open (with a run,
    # over 1%), and go no further. inf: spend nothing on it.
    gap: float | None = None
    # CPU seconds for one instance, over all stages. None: 60, and 20 more for each 1,000 buses.
    time_limit: float | None = None
    # With a case: its own costs, those without the quadratic terms, or 1 for each MW generated.
    costs: Costs = "file"
    # Go on after the rows that the same command kept when it was stopped.
    resume: bool = False

    def __post_init__(self) -> None:
        require_range("--refine", self.refine, 0, MAX_REFINE)
        require_range("--workers", self.workers, 0)
        self.effort()
        if self.report is not None and self.report.suffix.lower() not in (".html", ".htm"):
            raise DcpError(f"--report names an .html file, not {self.report}")

    def effort(self, shed: float | None = None) -> Effort:
        return Effort(self.gap, shed, self.time_limit, self.workers, self.refine, progress=True)


@dataclass(frozen=True)
class Job:
    """A command's instances, and how it works on them."""

    grid: Grid
    loads: Loads
    kind: type[Dispatched]
    work: Callable[[int], Generator[Dispatched, None, None]]  # from that row on
    columns: Callable[[Any], dict[str, Any]]  # that are printed, of a batch; it sees each row once
    depends_on: Mapping[str, Any]  # besides the grid and the instances
    sinks: Sequence[Sink] = ()  # besides those of `Shared`

    def digest(self, shared: Shared) -> str:
        loads, own = self.loads, dict[str, Any](grid=grid_digest(self.grid))
        own["effort"] = f"{shared.gap} {shared.refine}"
        own |= {"pd": loads.pd, "qd": loads.qd, "id": loads.ids, **self.depends_on}
        own |= loads.changes.given if loads.changes else {}
        return arrays_digest({name: np.asarray(x) for name, x in own.items()})[:32]


def open_journal(
    job: Job, shared: Shared, out: Path | None, default: Path | None, source: Path | None
) -> Journal | None:
    """Refuse, before any long work, places that cannot or must not be written."""
    if out is not None:
        with os_errors(out, "write"):
            if out.suffix.lower() != ".npz" or out.is_dir():
                raise DcpError(f"{out}: --out names an .npz file; for CSV files use --tables")
            if out.exists() and source and source.exists() and out.samefile(source):
                raise DcpError(f"{out}: --out would replace the file that is being read")
    if shared.report is not None and os.path.isdir(shared.report):
        raise DcpError(f"{shared.report}: --report names an .html file, not a folder")
    folders = shared.tables, shared.matpower, shared.report and shared.report.parent
    for folder in filter(None, (out.parent if out else default, *folders)):
        with os_errors(folder, "write here (choose another place with --out or its own flag)"):
            folder.mkdir(parents=True, exist_ok=True)
            TemporaryFile(dir=folder).close()
    digest, names = job.digest(shared), (f"dispatch{f'-{k}' * (k > 1)}.npz" for k in count(1))
    if shared.resume:
        begun = (
            [out]
            if out
            else [x.with_suffix("") for x in sorted(default.glob("*.partial"))]
            if default
            else []
        )
        if found := [x for x in (Journal(path, digest) for path in begun) if x.is_begun()]:
            return found[0]
        if not out or Journal.folder_of(out).exists():
            raise DcpError(
                "--resume finds no kept rows of this grid, these instances and these options"
            )
    if out is not None and Journal.folder_of(out).exists():
        raise DcpError(
            f"{Journal.folder_of(out)} holds unfinished work: add --resume, or remove it"
        )
    if out is None and default is not None:
        out = next(
            x
            for x in map(default.joinpath, names)
            if not (x.exists() or Journal.folder_of(x).exists())
        )
    return None if out is None else Journal(out, digest)


def run(job: Job, shared: Shared, journal: Journal | None, as_json: bool) -> None:
    """Each row is kept before it is printed. A reader who closes the pipe loses no file."""
    sinks = [*job.sinks]
    if shared.tables is not None:
        sinks.append(_tables(job.grid, shared.tables))
    if shared.matpower is not None:
        sinks.append(
            nullcontext(partial(_cases, job.grid, shared.matpower, shared.matpower_format))
        )
    if shared.report is not None:
        sinks.append(_report(job, shared.report))
    with closing(_written(job, journal, sinks)) as tables:
        try:
            print_tables(tables, as_json)
        except BrokenPipeError:
            if journal or sinks:
                for _ in tables:
                    pass
            raise


def _written(
    job: Job, journal: Journal | None, sinks: list[Sink]
) -> Generator[dict[str, Any], None, None]:
    row = 0

    def rows_of(result: Dispatched) -> Loads:
        return job.loads.subset(row + np.arange(len(result.cost)))

    def fresh() -> Iterator[Dispatched]:
        for result in stack.enter_context(closing(job.work(row))):
            if journal is not None:
                journal.add(row, as_arrays(job.grid, rows_of(result), result))
            yield result

    with ExitStack() as stack:
        kept = stack.enter_context(journal).kept(job.kind) if journal else ()
        writers = [stack.enter_context(sink) for sink in sinks]
        try:
            for result in chain(kept, fresh()):
                loads = rows_of(result)
                for write in writers:
                    write(row, loads, result)
                row += len(loads)
                yield {"id": loads.ids} | job.columns(result)
                sys.stdout.flush()
        except (KeyboardInterrupt, GeneratorExit):
            if journal is not None and row:
                advice = f"{row:,} rows are kept in {journal.folder}; go on with --resume"
                print(advice, file=sys.stderr)
            raise
        if journal is not None:
            journal.finish()
            print(f"the dispatches are in {journal.archive}", file=sys.stderr)


@contextmanager
def _tables(grid: Grid, folder: Path) -> Iterator[Writer]:
    streams: dict[str, TextIO] = {}

    def write(first: int, loads: Loads, result: Dispatched) -> None:
        for name, columns in dispatch_tables(grid, result, loads.pd, loads.qd, loads.ids).items():
            if is_new := name not in streams:
                raw = stack.enter_context(atomic_write(folder / f"{name}.csv"))
                streams[name] = text = io.TextIOWrapper(raw, "utf-8", "backslashreplace", "")
                stack.callback(text.detach)
            write_columns(streams[name], columns, header=is_new)

    with ExitStack() as stack:
        yield write


@contextmanager
def _report(job: Job, path: Path) -> Iterator[Writer]:
    report = SeriesReport(job.grid, job.loads)
    yield lambda first, loads, result: report.add(result)
    write_text(path, report.html())
    print(f"the report is {path}", file=sys.stderr)


def _cases(
    grid: Grid, folder: Path, suffix: str, first: int, loads: Loads, result: Dispatched
) -> None:
    for k in np.flatnonzero(np.isfinite(result.voltage).all(axis=1)):
        changes, number = loads.changes and loads.changes.take(k), first + k + 1
        case = solved_case(grid, result.take(k), loads.pd[k], loads.qd[k], changes)
        # MATLAB wants a function's name, and the row number keeps repeated ids apart.
        label = "" if loads.ids[k] == str(number) else f"_{loads.ids[k][:40]}"
        name = re.sub(r"[^A-Za-z0-9]", "_", f"case_{number}{label}")
        write_case(folder / f"{name}.{suffix}", case)
