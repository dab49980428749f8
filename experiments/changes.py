"""How tight some proxies of one grid are under each kind of change, trained for or not."""

import sys
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal, get_args

import jax
import numpy as np

from dcp_jax.cli.formats import markdown_table, percent
from dcp_jax.cli.program import exit_code, parse
from dcp_jax.errors import DcpError
from dcp_jax.evaluation.instances import first_instances, varied
from dcp_jax.evaluation.metrics import summarize
from dcp_jax.evaluation.references import References
from dcp_jax.gaps import gap
from dcp_jax.grid.model import Array
from dcp_jax.grid.storage import grid_digest
from dcp_jax.loads import Loads, Variation
from dcp_jax.proxy import enable_compilation_cache, load_proxy
from dcp_jax.runs import Run

Kind = Literal["none", "outage", "two-outages", "market"]


@dataclass(frozen=True)
class Options:
    """Print each run's gap to Ipopt's cost on the first run's test loads, as a Markdown table."""

    # Run folders of one grid.
    runs: tuple[Path, ...]
    # The changes to test on. A market varies the generators' limits and costs.
    kinds: tuple[Kind, ...] = get_args(Kind)
    # Test instances of each kind.
    instances: int = 100
    # Local solver processes. None: one per core. 0: solve in this process.
    workers: int | None = None

    def __post_init__(self) -> None:
        if self.instances < 1 or not (self.runs and self.kinds):
            raise DcpError("the table needs at least one run, one kind and one instance")


def main(arguments: Sequence[str]) -> None:
    options = parse(Options, "python -m experiments.changes", arguments)
    enable_compilation_cache()
    first, proxies = Run.open(options.runs[0]), [load_proxy(path) for path in options.runs]
    if len({grid_digest(proxy.grid) for proxy in proxies}) > 1:
        raise DcpError("the runs must share one grid, with the same costs")
    rows = [{"run": str(path)} for path in options.runs]
    for kind, loads in _test_sets(first, options):
        cost = References(first.grid, options.workers).truth(loads).cost
        for row, proxy in zip(rows, proxies, strict=True):
            bound = proxy.bound(loads.pd, loads.qd, changes=loads.changes)
            row[f"{kind}, {np.isfinite(cost).sum()} solved"] = _cell(bound, cost)
    print(f"Gap in %: geometric mean (90th percentile).\n\n{markdown_table(rows)}")


def _test_sets(run: Run, options: Options) -> Iterator[tuple[Kind, Loads]]:
    loads = replace(first_instances(run.splits.test, options.instances), changes=None)
    outage, other = (varied(run.grid, loads, Variation(("outages",)), seed) for seed in (0, 1))
    # A tenth of each draw is intact, so about one pair in five has fewer than two outages.
    both = jax.tree.map(np.logical_and, outage.changes, other.changes)
    two = np.flatnonzero(sum((~x).sum(axis=1) for x in both.given.values()) == 2)
    sets = {
        "none": loads,
        "outage": outage,
        "two-outages": replace(outage, changes=both).subset(two),
        "market": varied(run.grid, loads, Variation(("limits", "costs")), 0),
    }
    return ((kind, sets[kind]) for kind in options.kinds if len(sets[kind]))


def _cell(bound: Array, cost: Array) -> str:
    gaps = summarize(bound, cost)
    if gaps.invalid:
        raise DcpError("some bounds exceed Ipopt's cost; this is a bug in dcp_jax")
    if not gaps.instances:
        return "-"
    high = np.quantile(gap(bound, cost)[np.isfinite(cost)], 0.9)
    return f"{percent(gaps.geometric_mean)} ({percent(high)})"


if __name__ == "__main__":
    sys.exit(exit_code(lambda: main(sys.argv[1:])))
