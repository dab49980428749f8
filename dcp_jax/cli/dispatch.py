"""`dcp dispatch`."""

import sys
from collections.abc import Generator, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from dcp_jax.cli.program import parse, warn
from dcp_jax.cli.results import Job, Shared, Writer, open_journal, run
from dcp_jax.cli.subject import OptionalLoads, Subject, SubjectArgument
from dcp_jax.datasets.pglearn_writer import write_pglearn
from dcp_jax.dispatch import Dispatcher, DispatchResult, describe
from dcp_jax.dispatch.certificate import dispatcher_of
from dcp_jax.errors import DcpError
from dcp_jax.grid import Changes
from dcp_jax.loads import LoadFormat
from dcp_jax.loads.batch import Batch, as_batch

_PRINTED = ("status", "cost", "bound", "gap_percent", "path")


@dataclass(frozen=True)
class Options:
    """Solve AC optimal power flow for each row of a load file, with a proven gap.

    "solved" means that the dispatch passed an independent check at 1e-6 per unit. "infeasible" is
    a proof. The table goes to standard output, and the dispatches, prices and proofs to a file.
    """

    # A case as for `dcp train`, or a run folder, whose proxy then gives the start and the bound.
    source: SubjectArgument
    # A load file or a dataset, as for `dcp bound`. None: the nominal load.
    loads: OptionalLoads = None
    # How to read an ambiguous load file.
    load_format: LoadFormat = field(default_factory=LoadFormat)
    # Further output, and effort.
    shared: Shared = field(default_factory=Shared)
    # $/MWh at which each positive load may be cut, at its power factor.
    shed: float | None = None
    # The .npz archive for the dispatches; it is replaced. None: with LOADS, dispatch.npz or the
    # first free name after it, in the run's folder or in results/CASE.
    out: Path | None = None
    # Folder for a labelled dataset in PGLearn's layout, with each instance's certified bound. A
    # dataset that is already there is not replaced.
    pglearn: Path | None = None
    # Print a JSON list of objects, not CSV.
    json: bool = False

    def __post_init__(self) -> None:
        self.shared.effort(self.shed)
        if self.pglearn is not None and self.shed is not None:
            raise DcpError("--pglearn cannot go with --shed: PGLearn's problem serves all load")


def main(arguments: Sequence[str]) -> None:
    options = parse(Options, "dcp dispatch", arguments)
    shared = options.shared
    source = Subject.open(options.source, shared.costs, options.load_format)
    grid, loads = source.grid, source.loads(options.loads, options.load_format)
    batch, dispatcher = (
        as_batch(grid, loads.pd, loads.qd, loads.changes)[0],
        dispatcher_of(source.proxy or grid),
    )
    failed: list[bool] = []
    only: list[DispatchResult] = []

    def work(first: int) -> Generator[DispatchResult, None, None]:
        return dispatcher.stream(batch.take(slice(first, None)), shared.effort(options.shed))

    def columns(result: DispatchResult) -> dict[str, Any]:
        failed.extend(result.status == "failed")
        only.extend([result.take(0)] * (len(loads) == 1))
        shed = {} if options.shed is None else {"shed_mw": grid.base_mva * result.shed.sum(axis=1)}
        return {name: getattr(result, name) for name in _PRINTED} | shed | {"reason": result.reason}

    sinks = (
        [] if options.pglearn is None else [_dataset(options.pglearn, dispatcher, batch, shared)]
    )
    job = Job(grid, loads, DispatchResult, work, columns, {"shed": str(options.shed)}, sinks)
    journal = open_journal(job, shared, options.out, options.loads and source.folder, options.loads)
    run(job, shared, journal, options.json)
    for result in only:
        print(describe(grid, result), file=sys.stderr)
    if any(failed) and options.loads:
        warn(
            f"{options.loads}: {sum(failed)} of {len(loads)} rows (first: "
            f"{loads.ids[failed.index(True)]!r}): no dispatch found, and no proof that none exists"
        )


@contextmanager
def _dataset(
    folder: Path, dispatcher: Dispatcher, batch: Batch, shared: Shared
) -> Iterator[Writer]:
    grid = dispatcher.grid

    def nominal() -> DispatchResult:
        load = grid.pd[None], grid.qd[None]
        return dispatcher.solve(*load, Changes(), gap=float("inf"), time_limit=shared.time_limit)

    with write_pglearn(folder, grid, *batch, nominal) as write:
        yield lambda first, loads, result: write(first, result)
    print(f"the dataset is in {folder}", file=sys.stderr)
