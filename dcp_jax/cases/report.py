"""What was read from a case, and what was left out."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from dcp_jax.cases.table import Table, listed
from dcp_jax.grid import Grid


@dataclass(frozen=True)
class Notes:
    """The lists of a `CaseReport`, while the case is being read, and what its reader is asked."""

    applied: list[str] = field(default_factory=list)
    left_out: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    switch_on: tuple[int, ...] = ()  # the numbers of generators to put in service

    def switched(self, gen: Table, status: str) -> Table:
        """The generators' table, with that done."""
        wanted = np.isin(gen.numbers, self.switch_on) & (gen[status] <= 0)
        gen.note(self.applied, wanted, "put in service")
        return gen.with_columns(**{status: np.where(wanted, 1, gen[status])})


@dataclass(frozen=True)
class CaseReport:
    """A grid and an account of how it was read. `str(report)` is the account as text."""

    grid: Grid
    source: str  # the file's path, "case dict" or "pandapower net"
    costs: str  # "file", "linear" or "generation"
    applied: tuple[str, ...]  # statements and conventions that changed the tables' numbers
    left_out: tuple[str, ...]  # parts with no bearing on the optimum
    warnings: tuple[str, ...]  # where the grid may differ from the problem that its author meant

    def to_dict(self) -> dict[str, Any]:
        """The account as plain values that `json.dumps` takes."""
        grid, cost = self.grid, self.grid.gen.cost
        gen, lines = grid.gen, grid.gen.capability
        quadratic, piecewise = cost.c2 > 0, cost.kink.any(axis=1)
        return {
            "name": grid.name,
            "source": self.source,
            "base_mva": grid.base_mva,
            "buses": grid.n_bus,
            "merged_buses": {str(old): new for old, new in grid.origin.merged},
            "areas": sorted(set(grid.origin.areas or ())),
            "islands": int(grid.topology.island.max()) + 1,
            "branches": grid.n_branch,
            "thermal_limits": int(np.sum(np.isfinite(grid.smax))),
            "current_limits": int(np.sum(np.isfinite(grid.current_limits))),
            "angle_limits": int(np.sum(np.isfinite(grid.angmin) | np.isfinite(grid.angmax))),
            "generators": grid.n_gen,
            "fixed_injections": int(np.sum((gen.pmin == gen.pmax) & (gen.qmin == gen.qmax))),
            "sloped_reactive_limits": (
                int(np.sum(np.isfinite(lines.low) | np.isfinite(lines.high))) if lines else 0
            ),
            "dc_lines": grid.n_dcline,
            "named": [x for x in ("bus", "branch", "generator") if grid.names(x) is not None],
            "loads": int(np.sum((grid.pd != 0) | (grid.qd != 0))),
            "load_mw": float(grid.pd.sum() * grid.base_mva),
            "load_mvar": float(grid.qd.sum() * grid.base_mva),
            "costs": self.costs,
            "linear_costs": int(np.sum(~quadratic & ~piecewise)),
            "quadratic_costs": int(np.sum(quadratic)),
            "piecewise_linear_costs": int(np.sum(piecewise)),
            "applied": list(self.applied),
            "left_out": list(self.left_out),
            "warnings": list(self.warnings),
        }

    def __str__(self) -> str:
        facts = self.to_dict()
        merged = [f"{old} into {new}" for old, new in facts["merged_buses"].items()]
        # These few lines show only for a case that has such parts.
        rare = {
            "merged": merged and f"bus {listed(merged)}",
            "areas": len(facts["areas"]) > 1 and listed(facts["areas"], most=12),
            "names": ", ".join(facts["named"]),
            "currents": (n := facts["current_limits"]) and f"{n:,} of the branches limit current",
            "fixed": (n := facts["fixed_injections"]) and f"{n:,} of the generators cannot move",
            "capability": (n := facts["sloped_reactive_limits"])
            and f"{n:,} of the generators have a capability curve or a constant power factor",
        }
        lines = [_SUMMARY.format_map(facts)]
        lines += [f"{label:<12}{text}" for label, text in rare.items() if text]
        lists = {"applied": self.applied, "left out": self.left_out, "warning": self.warnings}
        lines += [f"{label:<12}{note}" for label, notes in lists.items() for note in notes]
        return "\n".join(lines)


_SUMMARY = """\
case        {name}
source      {source}
base        {base_mva:g} MVA
buses       {buses:,}
islands     {islands:,}
branches    {branches:,} ({thermal_limits:,} with a thermal limit, \
{angle_limits:,} with angle limits)
generators  {generators:,} (costs: {linear_costs:,} linear, {quadratic_costs:,} quadratic, \
{piecewise_linear_costs:,} piecewise linear)
DC lines    {dc_lines:,}
loads       {loads:,} ({load_mw:,.7g} MW, {load_mvar:,.7g} MVAr)"""
