"""`dcp bound`."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from dcp_jax.cli.formats import print_table
from dcp_jax.cli.program import LoadsArgument, RunArgument, parse, warn
from dcp_jax.dispatch.effort import MAX_REFINE
from dcp_jax.errors import require_range
from dcp_jax.evaluation.proofs import EXPLAINED, reasons, verdicts
from dcp_jax.gaps import TOLERANCE, exceeds, excess, proven_gap
from dcp_jax.grid.model import Array
from dcp_jax.loads import LoadFormat, read_loads
from dcp_jax.proxy import enable_compilation_cache, load_proxy


@dataclass(frozen=True)
class Options:
    """Print a certified lower bound on the AC-OPF cost, in $/h, for each row of a load file.

    A `cost` column becomes a certified optimality gap. A row that is proved to have no operating
    point gets the verdict "infeasible", and the limits and buses that carry the proof.
    """

    # A run folder made by `dcp train`.
    run: RunArgument
    # A table (pd_<bus> in MW, qd_<bus> in MVAr, optional id and cost; see `dcp sample`), a load
    # series, an .npz file (pd and qd, per unit) or a dataset.
    loads: LoadsArgument
    # How to read an ambiguous load file.
    load_format: LoadFormat
    # Steps of ascent on each instance's dual. They never lower a bound, and help most outside
    # the training range.
    refine: int = 0
    # Print a JSON list of objects, not CSV.
    json: bool = False
    # How far, relative, a stated cost may lie below its bound before it is called wrong.
    tolerance: float = TOLERANCE
    # Give the reason for the first so many rows that are proved infeasible.
    explain: int = EXPLAINED
    # Seek a proof of infeasibility for every row, not only for the suspect ones. That is slow.
    exhaustive: bool = False

    def __post_init__(self) -> None:
        require_range("--explain", self.explain, 0)
        require_range("--refine", self.refine, 0, MAX_REFINE)
        require_range("--tolerance", self.tolerance, 0, 1)


def main(arguments: Sequence[str]) -> None:
    options = parse(Options, "dcp bound", arguments)
    enable_compilation_cache()
    proxy = load_proxy(options.run)
    loads = read_loads(options.loads, proxy.grid, options.load_format)
    bound, infeasible = proxy.bound_and_infeasible(
        loads.pd, loads.qd, options.refine, loads.changes, options.exhaustive
    )
    in_range = proxy.in_training_range(loads.pd, loads.qd, loads.changes)
    contradicted = np.zeros(len(loads), bool)

    columns: dict[str, Any] = {"id": loads.ids, "bound": bound}
    if loads.cost is not None:
        contradicted = exceeds(bound, loads.cost, options.tolerance)
        certified = proven_gap(bound, loads.cost, options.tolerance)
        columns["cost"] = loads.cost
        columns["gap_percent"] = np.where(infeasible, np.nan, certified)
    columns["in_training_range"] = in_range
    columns["verdict"] = verdicts(bound, infeasible, contradicted)
    if loads.cost is not None:
        columns["cost_too_low_by"] = np.where(bound > loads.cost, excess(bound, loads.cost), np.nan)
    columns["reason"] = reasons(proxy, loads, infeasible, options.explain)
    print_table(columns, options.json)

    def note(where: Array, message: str) -> None:
        if where.any():
            count, first = f"{where.sum()} of {len(where)} rows", loads.ids[where.argmax()]
            warn(f"{options.loads}: {count} (first: {first!r}): {message}")

    weak = ~in_range & ~infeasible
    note(weak, "outside the training range; the bound is valid but may be weak: try --refine")
    reason = columns["reason"][infeasible.argmax()]
    note(infeasible, "proved infeasible" + (f". In the first, {reason}" if reason else ""))
    if (contradicted := contradicted & ~infeasible).any():
        size = columns["cost_too_low_by"][contradicted].max()
        note(
            contradicted,
            f"the stated cost lies below the bound, by up to {size:.2g}, relative. No feasible "
            "dispatch on this grid is that cheap; if your solver is only that exact, raise "
            "--tolerance",
        )
