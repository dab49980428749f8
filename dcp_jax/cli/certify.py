"""`dcp certify`."""

import sys
from collections import Counter
from collections.abc import Generator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from tyro.conf import Positional, Suppress, arg

from dcp_jax.cli.program import parse, warn
from dcp_jax.cli.results import Job, Shared, open_journal, run
from dcp_jax.cli.subject import Subject, SubjectArgument
from dcp_jax.dispatch.certificate import Certificate, certificates, check_point, dispatcher_of
from dcp_jax.dispatch.files import read_dispatches
from dcp_jax.errors import require_range
from dcp_jax.loads import LoadFormat
from dcp_jax.loads.batch import as_batch
from dcp_jax.verify.dispatch import TOLERANCE

_PRINTED = (
    *("feasible", "verdict", "cost", "bound", "gap_percent"),
    *("violation", "constraint", "where", "distance", "repaired_cost"),
)


@dataclass(frozen=True)
class _Outputs(Shared):
    report: Suppress[Path | None] = None  # its page needs prices and flows


@dataclass(frozen=True)
class Options:
    """Check dispatches from anywhere: is each feasible, and at most how far from optimal?

    An infeasible one gets no gap. It gets its worst violation and the place, and is repaired: moved
    to the nearest feasible point, whose distance and cost are printed. Proofs that `dcp dispatch`
    stored with the dispatches are checked too.
    """

    # A case as for `dcp train`, or a run folder.
    source: SubjectArgument
    # Loads with their dispatches: an .npz archive, a table, a solved MATPOWER case or
    # pandapower net, or a dataset with stored solutions.
    file: Annotated[Positional[Path], arg(metavar="FILE")]
    # How to read an ambiguous load file.
    load_format: LoadFormat
    # Output of the feasible and the repaired dispatches, and effort.
    shared: _Outputs
    # An .npz archive for the feasible and the repaired dispatches; it is replaced.
    out: Path | None = None
    # The violation that is allowed, per unit.
    tolerance: float = TOLERANCE
    # The file's numbers were rounded to this many significant digits, and a row is feasible if a
    # point within that rounding is. None: float32's precision where that is stored, 9 for
    # MATPOWER's text, else exact.
    digits: int | None = None
    # Print a JSON list of objects, not CSV.
    json: bool = False

    def __post_init__(self) -> None:
        require_range("--tolerance", self.tolerance, 0, 0.1)
        require_range("--digits", self.digits, 4, 17)


def main(arguments: Sequence[str]) -> None:
    options = parse(Options, "dcp certify", arguments)
    shared = options.shared
    source = Subject.open(options.source, shared.costs, options.load_format)
    grid, dispatcher = source.grid, dispatcher_of(source.proxy or source.grid)
    given = read_dispatches(options.file, grid, options.load_format)
    loads, rounding = given.loads, 5 * 10.0**-options.digits if options.digits else given.rounding
    batch = as_batch(grid, loads.pd, loads.qd, loads.changes)[0]
    point = check_point(grid, given.point, (len(loads),), str(options.file))
    proofs = np.full(len(loads), None) if given.proofs is None else given.proofs
    printed = [*_PRINTED, *["proof_verdict"] * any(proofs)]
    tally, cheap = Counter[str](), list[bool]()

    def work(first: int) -> Generator[Certificate, None, None]:
        rest = slice(first, None)
        instances = batch.take(rest), {name: x[rest] for name, x in point.items()}, proofs[rest]
        return certificates(dispatcher, *instances, shared.effort(), options.tolerance, rounding)

    def columns(found: Certificate) -> dict[str, Any]:
        tally.update(found.verdict.tolist())
        tally.update(f"proofs {x}" for x in found.proof_verdict if x)
        cheap.extend(found.feasible & np.isnan(found.gap_percent))
        return {name: getattr(found, name) for name in printed}

    job = Job(
        grid, loads, Certificate, work, columns, point | {"allowed": [options.tolerance, rounding]}
    )
    run(job, shared, open_journal(job, shared, options.out, None, options.file), options.json)
    counts = ", ".join(
        f"{n} {what}" for what, n in sorted(tally.items(), key=lambda x: "proofs" in x[0])
    )
    excused = f", for a point within a relative rounding error of {rounding:.0e}" * bool(rounding)
    print(f"{counts}; the tolerance is {options.tolerance:g} per unit{excused}", file=sys.stderr)
    if any(cheap):
        warn(
            f"{sum(cheap)} feasible rows (first: {loads.ids[cheap.index(True)]!r}) get no gap: the "
            "rounding or the tolerance leaves their cost below the bound"
        )
