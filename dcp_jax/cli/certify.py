"""`dcp certify`."""

import sys
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from tyro.conf import Positional, arg

from dcp_jax.cli.dispatch import Shared, check_outputs, save
from dcp_jax.cli.formats import print_table
from dcp_jax.cli.program import RunArgument, parse, warn
from dcp_jax.dispatch import certify
from dcp_jax.dispatch.files import read_dispatches
from dcp_jax.errors import require_range
from dcp_jax.loads import LoadFormat
from dcp_jax.proxy import enable_compilation_cache, load_proxy
from dcp_jax.verify.dispatch import TOLERANCE

_PRINTED = (
    *("feasible", "verdict", "cost", "bound", "gap_percent"),
    *("violation", "constraint", "where", "distance", "repaired_cost"),
)


@dataclass(frozen=True)
class Options:
    """Check dispatches from anywhere: is each feasible, and at most how far from optimal?

    An infeasible one gets no gap. It gets its worst violation and the place, and is repaired: moved
    to the nearest feasible point, whose distance and cost are printed.
    """

    # A run folder made by `dcp train`.
    run: RunArgument
    # Loads with their dispatches: an .npz archive, a table, a solved MATPOWER case, or a dataset
    # with stored solutions.
    file: Annotated[Positional[Path], arg(metavar="FILE")]
    # How to read an ambiguous load file.
    load_format: LoadFormat
    # Output of the feasible and the repaired dispatches, and effort.
    shared: Shared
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
    enable_compilation_cache()
    proxy, shared = load_proxy(options.run), options.shared
    given = read_dispatches(options.file, proxy.grid, options.load_format)
    check_outputs(options.out, options.file, shared)
    loads, rounding = given.loads, 5 * 10.0**-options.digits if options.digits else given.rounding
    arrays: dict[str, Any] = given.point | {"pd": loads.pd, "qd": loads.qd}
    found = certify(
        proxy,
        **arrays,
        changes=loads.changes,
        tolerance=options.tolerance,
        rounding=rounding,
        refine=shared.refine,
        workers=shared.workers,
    )
    columns = {"id": loads.ids} | {name: getattr(found, name) for name in _PRINTED}
    try:
        save(proxy.grid, loads, found, options.out, shared)
    finally:
        print_table(columns, options.json)
    tally = ", ".join(f"{n} {verdict}" for verdict, n in Counter(found.verdict.tolist()).items())
    excused = f", for a point within a relative rounding error of {rounding:.0e}" * bool(rounding)
    print(f"{tally}; the tolerance is {options.tolerance:g} per unit{excused}", file=sys.stderr)
    if (cheap := found.feasible & np.isnan(found.gap_percent)).any():
        warn(
            f"{cheap.sum()} feasible rows (first: {loads.ids[cheap.argmax()]!r}) get no gap: the "
            "rounding or the tolerance leaves their cost below the bound"
        )
