"""`dcp sample`."""

import sys
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from dcp_jax.cases import read_case
from dcp_jax.cli.program import CaseArgument, parse
from dcp_jax.errors import DcpError, require_range
from dcp_jax.grid import Changes, Grid
from dcp_jax.io.checks import MAX_INSTANCES
from dcp_jax.loads import Variation, default_load_range, write_columns
from dcp_jax.loads.sampler import MAX_SAMPLES, SampledLoads
from dcp_jax.loads.sets import Floats
from dcp_jax.loads.spread import Sites
from dcp_jax.loads.variation import Kind

_VALUES_PER_BLOCK = 2**19


@dataclass(frozen=True)
class Options:
    """Print a load file to start from: loads drawn around the nominal load, as in training."""

    # A short name (ieee14), a PGLib name (case14_ieee__sad), or a case file.
    case: CaseArgument
    # The number of rows.
    count: int = 10
    # The same seed gives the same rows. No training sees them, whatever its seed.
    seed: int = 0
    # The range of the factor on the whole nominal load. None: as in `dcp train`.
    load_range: tuple[float, float] | None = None
    # Add columns that change the grid, drawn as by `dcp train --vary`.
    vary: tuple[Kind, ...] = ()
    # The range of the factor on each generator's pmax.
    limit_range: tuple[float, float] = Variation.limit_range
    # The range of the factor on each generator's cost.
    cost_range: tuple[float, float] = Variation.cost_range

    def __post_init__(self) -> None:
        require_range("--count", self.count, 1, MAX_INSTANCES)
        require_range("--seed", self.seed, 0, 2**64 - 1)
        for name in ("load", "limit", "cost"):
            ends = getattr(self, f"{name}_range")
            require_range(f"--{name}-range", ends, 0, 10**6)
            if ends and ends[0] > ends[1]:
                raise DcpError(f"--{name}-range needs its lower end first")


def main(arguments: Sequence[str]) -> None:
    options = parse(Options, "dcp sample", arguments)
    grid = read_case(options.case, "generation").grid  # so that a case without costs will do
    sites = Sites.of(grid)
    load_range = options.load_range or default_load_range(grid)
    loads = SampledLoads(sites.nominal, options.seed, load_range, MAX_SAMPLES, options.count)
    loaded = np.flatnonzero(sites.nominal.any(axis=0)).tolist() or [0]
    rng = np.random.default_rng(options.seed)

    step = max(1, _VALUES_PER_BLOCK // (grid.n_bus + grid.n_branch))
    for start in range(0, options.count, step):
        rows = np.arange(start, min(start + step, options.count))
        pd, qd = (_rounded(grid.base_mva * part[:, loaded]) for part in loads.take(rows))
        columns: dict[str, Any] = {"id": rows + 1}
        for k, site in enumerate(loaded):
            columns[f"pd_{sites.numbers[site]}"] = pd[:, k]
            columns[f"qd_{sites.numbers[site]}"] = qd[:, k]
        if options.vary:
            variation = Variation(options.vary, options.limit_range, options.cost_range)
            columns |= _change_columns(grid, variation.draw(grid, len(rows), rng))
        write_columns(sys.stdout, columns, header=start == 0)


def _change_columns(grid: Grid, changes: Changes) -> dict[str, Any]:
    columns: dict[str, Any] = {}
    for name, values in changes.given.items():
        if name == "pmax":  # rounding must not take it below pmin
            values = np.maximum(_rounded(grid.base_mva * values), grid.base_mva * grid.gen.pmin)
        else:
            values = values.astype(int) if values.dtype == bool else _rounded(values)
        rows = grid.branch_ids if name == "branch_status" else grid.gen_ids
        pairs = zip(rows, values.T, strict=True)
        columns |= {f"{name}_{row}": x for row, x in pairs if np.isfinite(x).all()}
    return columns


def _rounded(values: Floats) -> Floats:
    """To six significant digits, which a person can still read and edit."""
    size = np.where(np.isfinite(values) & (values != 0), np.abs(values), 1.0)
    scale = 10.0 ** np.clip(5 - np.floor(np.log10(size)), 0, 22)
    return np.round(values * scale) / scale + 0.0
