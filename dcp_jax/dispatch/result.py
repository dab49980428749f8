"""What `optimize` and `proxy.solve` return."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from dcp_jax.grid.model import Array, Grid

FALLBACKS = ("ipopt_warm", "ipopt_cold")  # only files of dispatch format 1 hold the first


@dataclass(frozen=True)
class Record:
    """One instance, or a batch with the instances first in every field that is not None."""

    @classmethod
    def stack(cls, records: Sequence[Self]) -> Self:
        columns = zip(*(vars(record).values() for record in records), strict=True)
        return cls(*map(np.array, columns))

    @classmethod
    def concatenate(cls, batches: Sequence[Self]) -> Self:
        columns = zip(*(vars(batch).values() for batch in batches), strict=True)
        return cls(*map(np.concatenate, columns))

    def take(self, rows: Any) -> Self:
        """One instance of a batch, or several."""
        values = (x if x is None else x[rows] for x in vars(self).values())
        return type(self)(*(x.item() if isinstance(x, np.generic) else x for x in values))


@dataclass(frozen=True)
class DispatchResult(Record):
    """The cost, the gap, the operating point and the prices are NaN unless it is "solved"."""

    status: Any  # "solved" (and verified), "infeasible" (and proved) or "failed"
    # What solved it: "polish", "flat", "restart" or "ipopt_cold". What proved it infeasible:
    # "proxy" or "relaxation". Otherwise "none".
    path: Any
    steps: Any  # of our Newton method on the AC problem
    cost: Any  # $/h, with the price of any load that is shed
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
    flow_fr: Array = None  # (branches,) complex, the power into each end
    flow_to: Array = None
    loading: Array = None  # (branches,) the largest share of a rating that is used; 0 without one
    shed: Array = None  # (buses,) active load that is cut; the reactive load falls in proportion
    # The fall in cost for each unit by which a binding limit is eased, and 0 at a slack one. Where
    # there are two limits it is positive at the upper.
    congestion_price: Array = None  # (branches,) $/MVAh of rating, both ends together
    congestion_price_to: Array = None  # the part of that which belongs to the to end
    angle_price: Array = None  # (branches,) $/h per radian
    voltage_price: Array = None  # (buses,) $/h per unit
    pg_price: Array = None  # (generators,) $/MWh
    qg_price: Array = None  # $/MVArh
    capability_price: Array = None  # $/MVArh
    dc_price: Array = None  # (DC lines,) $/MWh
    reason: Any = None  # why it is infeasible, or failed
    proof: Any = None  # of `bound`, for `verify_proof`

    @property
    def losses(self) -> Array:
        """(branches,) active power, per unit."""
        return (self.flow_fr + self.flow_to).real

    @classmethod
    def blank(cls, grid: Grid, count: int) -> "DispatchResult":
        """A batch of which nothing is known yet."""
        sizes = {
            "voltage price reactive_price shed voltage_price": grid.n_bus,
            "pg qg pg_price qg_price capability_price": grid.n_gen,
            "p_dc q_dc_fr q_dc_to dc_price": grid.n_dcline,
            "flow_fr flow_to loading angle_price": grid.n_branch,
            "congestion_price congestion_price_to": grid.n_branch,
        }
        arrays = {
            name: np.full((count, size), np.nan * (1j if name in _COMPLEX else 1))
            for names, size in sizes.items()
            for name in names.split()
        }
        status, path = (np.full(count, word, "U10") for word in ("failed", "none"))
        numbers = (np.full(count, x) for x in (0, np.nan, -np.inf, np.nan))
        reason, proof = np.full(count, "", object), np.full(count, None, object)
        return cls(status, path, *numbers, **arrays, reason=reason, proof=proof)  # type: ignore[misc]

    @classmethod
    def unsolved(cls, grid: Grid, path: str, steps: int, bound: float) -> "DispatchResult":
        """Infeasible if the bound is infinite."""
        known = {"status": "infeasible" if bound == np.inf else "failed", "path": path}
        return cls(**vars(cls.blank(grid, 1).take(0)) | known | {"steps": steps, "bound": bound})


_COMPLEX = ("voltage", "flow_fr", "flow_to")


def served(pd: Array, qd: Array, shed: Array) -> tuple[Array, Array]:
    """The load that is left."""
    return pd - shed, qd - qd * shed / np.where(shed > 0, pd, 1.0)
