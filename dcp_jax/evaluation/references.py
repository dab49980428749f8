"""What a proxy is measured against: known costs, the relaxations' optima, and solved duals."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np

from dcp_jax.duals import Dual
from dcp_jax.errors import DcpError
from dcp_jax.evaluation.instances import first_instances, has_costs
from dcp_jax.evaluation.labels import label
from dcp_jax.gaps import TOLERANCE
from dcp_jax.grid.model import Array, Grid
from dcp_jax.loads import Loads, LoadSet
from dcp_jax.proxy import Cuts
from dcp_jax.solvers import Model, Primal, Solution

Baseline = Literal["cuts", "soc", "sdp", "sdp+"]

CUTS = 32


@dataclass(frozen=True)
class Truth:
    """The cost of a feasible dispatch for each instance, stored with the loads or from Ipopt."""

    stored: bool
    cost: Array  # (instances,) $/h; NaN where none is known
    infeasible: Array  # (instances,) where the solver found no feasible point, proof or not
    primals: dict[int, Primal] = field(default_factory=dict)  # by instance; only from Ipopt
    tolerance: float = TOLERANCE  # how far, relative, a valid bound may lie above these costs
    price: Array | None = None  # (instances, buses) $/MWh; only from Ipopt, and NaN with the cost

    @property
    def unsolved(self) -> Array:
        """(instances,) where there is neither a cost nor a verdict."""
        return ~np.isfinite(self.cost) & ~self.infeasible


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
        unknown = np.full(self.grid.n_bus, np.nan)
        lam_p = [unknown if s.prediction is None else s.prediction.lam_p for s in solved]
        return Truth(
            stored=False,
            cost=np.array([s.objective for s in solved], float),
            infeasible=np.array([s.status.endswith("infeasible") for s in solved]),
            primals={row: s.primal for row, s in enumerate(solved) if s.primal is not None},
            price=np.array(lam_p) / self.grid.base_mva,
        )

    def baseline(
        self, name: Baseline, loads: Loads, truth: Truth, train: LoadSet, cuts: Model = "sdp"
    ) -> Array:
        """(instances,) a bound that needs no network, in $/h; `cuts` is the cuts' relaxation."""
        if name == "cuts":
            best = Cuts.from_duals(self.grid, self._cut_duals(train, cuts))
            return best.bound(loads.pd, loads.qd, loads.changes)
        # A relaxation's stored objective, or else its certified bound; NaN where missing.
        if name in loads.relaxations:
            return loads.relaxations[name]
        bounds = np.full(len(loads), np.nan)
        rows = np.flatnonzero(np.isfinite(truth.cost))  # the others enter no statistic
        solved = self._label(loads.subset(rows), name)
        bounds[rows] = np.array([s.certified_bound for s in solved], float)
        return bounds

    def _cut_duals(self, train: LoadSet, model: Model) -> Sequence[Dual]:
        """The duals of the first CUTS training loads that the unchanged grid can serve."""
        duals: list[Dual] = []
        candidates, start = replace(first_instances(train, 4 * CUTS), changes=None), 0
        while len(duals) < CUTS and start < len(candidates):
            rows = np.arange(start, start := min(start + CUTS - len(duals), len(candidates)))
            solved = self._label(candidates.subset(rows), model, duals=True)
            duals += [s.dual for s in solved if s.dual is not None]
        if not duals:
            raise DcpError(
                f"{self.grid.name}: the {model} solver gave no dual on {start} training loads, "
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
            changes=loads.changes,
        )[model]
