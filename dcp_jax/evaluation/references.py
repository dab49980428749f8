"""What a proxy is measured against: known costs, the relaxations' optima, and solved duals."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from dcp_jax.duals import Dual
from dcp_jax.errors import DcpError
from dcp_jax.evaluation.labels import label
from dcp_jax.evaluation.metrics import TOLERANCE
from dcp_jax.grid.model import Array, Grid
from dcp_jax.loads import Loads, LoadSet
from dcp_jax.proxy import Cuts
from dcp_jax.solvers import Model, Primal, Solution

Baseline = Literal["cuts", "soc", "sdp"]

CUTS = 32


@dataclass(frozen=True)
class Truth:
    """The cost of a feasible dispatch for each instance, stored with the loads or from Ipopt."""

    stored: bool
    cost: Array  # (instances,) $/h; NaN where none is known
    infeasible: Array  # (instances,) where Ipopt found the load locally infeasible
    primals: dict[int, Primal] = field(default_factory=dict)  # by instance; only from Ipopt
    tolerance: float = TOLERANCE  # how far, relative, a valid bound may lie above these costs

    @property
    def unsolved(self) -> Array:
        """(instances,) where there is neither a cost nor a verdict."""
        return ~np.isfinite(self.cost) & ~self.infeasible


def first_instances(loads: LoadSet, count: int) -> Loads:
    """At most `count` instances, with any ids and stored objectives."""
    rows = np.arange(min(count, len(loads)))
    if isinstance(loads, Loads):
        return loads.subset(rows)
    return Loads(*loads.take(rows), ids=tuple(map(str, rows + 1)))


def has_costs(loads: LoadSet) -> bool:
    cost = loads.cost if isinstance(loads, Loads) else None
    return cost is not None and bool(np.isfinite(cost).any())


@dataclass(frozen=True)
class References:
    """Reference values on one grid. Only what is neither stored nor cached gets solved."""

    grid: Grid
    workers: int | None = None
    scheduler: str | None = None

    def truth(self, loads: Loads, tolerance: float = TOLERANCE) -> Truth:
        """`tolerance` applies to stored costs only: a bound above Ipopt's is never excused."""
        if has_costs(loads):
            return Truth(True, loads.cost, np.zeros(len(loads), bool), tolerance=tolerance)
        solved = self._label(loads, "ac")
        return Truth(
            stored=False,
            cost=np.array([s.objective for s in solved], float),
            infeasible=np.array([s.status == "infeasible" for s in solved]),
            primals={row: s.primal for row, s in enumerate(solved) if s.primal is not None},
        )

    def baseline(self, name: Baseline, loads: Loads, truth: Truth, train: LoadSet) -> Array:
        """(instances,) a bound that needs no network, in $/h."""
        if name == "cuts":
            return Cuts.from_duals(self.grid, self._cut_duals(train)).bound(loads.pd, loads.qd)
        return self._relaxation(loads, name, truth)

    def _relaxation(self, loads: Loads, model: Model, truth: Truth) -> Array:
        """(instances,) its stored objective, or else its certified bound; NaN where missing."""
        if model in loads.relaxations:
            return loads.relaxations[model]
        bounds = np.full(len(loads), np.nan)
        rows = np.flatnonzero(np.isfinite(truth.cost))  # the others enter no statistic
        solved = self._label(loads.subset(rows), model)
        bounds[rows] = np.array([s.certified_bound for s in solved], float)
        return bounds

    def _cut_duals(self, train: LoadSet) -> Sequence[Dual]:
        """The SDP duals of the first CUTS training loads that can be served."""
        duals: list[Dual] = []
        candidates, start = first_instances(train, 4 * CUTS), 0
        while len(duals) < CUTS and start < len(candidates):
            rows = np.arange(start, start := min(start + CUTS - len(duals), len(candidates)))
            solved = self._label(candidates.subset(rows), "sdp", duals=True)
            duals += [s.dual for s in solved if s.dual is not None]
        if not duals:
            raise DcpError(
                f"{self.grid.name}: the SDP solver gave no dual on {start} training loads, "
                "so there is no cuts baseline"
            )
        return duals

    def _label(self, loads: Loads, model: Model, duals: bool = False) -> list[Solution]:
        return label(
            self.grid,
            loads.pd,
            loads.qd,
            [model],
            duals=duals,
            workers=self.workers,
            scheduler=self.scheduler,
        )[model]
