"""What `proxy.solve` returns."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any, Self

import numpy as np

from dcp_jax.duals import DualPrediction
from dcp_jax.gaps import proven_gap
from dcp_jax.grid.model import Array, Grid
from dcp_jax.primal import POINT, Primal

FALLBACKS = ("ipopt_warm", "ipopt_cold")


@dataclass(frozen=True)
class Record:
    """One instance, or a batch with the instances first in every field."""

    @classmethod
    def stack(cls, records: Sequence[Self]) -> Self:
        return cls(*(np.array([getattr(x, f.name) for x in records]) for f in fields(cls)))

    def take(self, rows: Any) -> Self:
        """One instance of a batch, or several."""
        values = (getattr(self, field.name)[rows] for field in fields(self))
        return type(self)(*(x if x.ndim else x.item() for x in values))


@dataclass(frozen=True)
class DispatchResult(Record):
    """The cost, the gap, the operating point and the prices are NaN unless it is "solved"."""

    status: Any  # "solved" (and verified), "infeasible" (and proved) or "failed"
    # What solved it: "polish", "restart", "ipopt_warm" or "ipopt_cold". What proved it
    # infeasible: "proxy" or "relaxation". Otherwise "none".
    path: Any
    steps: Any  # of Newton's method, without Ipopt's
    cost: Any  # $/h
    bound: Any  # $/h; certified whatever the status, and inf if the instance is infeasible
    gap_percent: Any  # no dispatch is cheaper than `cost` by more than this share of it
    voltage: Array  # (buses,) complex, per unit; the first bus of each island has angle 0
    pg: Array  # (generators,) per unit
    qg: Array
    p_dc: Array  # (DC lines,) drawn at the from bus
    q_dc_fr: Array  # (DC lines,) injected at each end
    q_dc_to: Array
    price: Array  # (buses,) $/MWh, the cost of serving more load there
    reactive_price: Array  # (buses,) $/MVArh

    @classmethod
    def solved(
        cls,
        grid: Grid,
        path: str,
        steps: int,
        cost: float,
        bound: float,
        point: Primal,
        y: DualPrediction,
    ) -> "DispatchResult":
        # Within the tolerance of feasibility a point can be a trace cheaper than the optimum.
        gap, bound = proven_gap(bound, cost), min(bound, cost)
        arrays = [getattr(point, name) for name in POINT]
        arrays += [y.lam_p / grid.base_mva, y.lam_q / grid.base_mva]
        return cls("solved", path, steps, cost, bound, gap, *arrays)

    @classmethod
    def unsolved(cls, grid: Grid, path: str, steps: int, bound: float) -> "DispatchResult":
        """Infeasible if the bound is infinite."""
        status = "infeasible" if bound == np.inf else "failed"
        sizes = [grid.n_gen] * 2 + [grid.n_dcline] * 3 + [grid.n_bus] * 2
        arrays = [np.full(grid.n_bus, complex(np.nan, np.nan))]
        arrays += [np.full(size, np.nan) for size in sizes]
        return cls(status, path, steps, np.nan, bound, np.nan, *arrays)
