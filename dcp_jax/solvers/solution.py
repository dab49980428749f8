"""What a solve returns, and what it may start from."""

from dataclasses import dataclass, field
from typing import Any, Literal, TypeAlias

import numpy as np

from dcp_jax.duals import Dual, DualPrediction
from dcp_jax.errors import DcpError
from dcp_jax.formulation import Model as Model
from dcp_jax.grid.model import Array, Grid
from dcp_jax.primal import POINT, Primal

Backend: TypeAlias = Literal["python", "newton", "julia"]
Status: TypeAlias = Literal[
    "optimal", "inaccurate", "infeasible", "locally_infeasible", "unbounded", "failed"
]


@dataclass(frozen=True)
class Solution:
    """The outcome of one solve.

    "inaccurate" means that the solver met only its reduced tolerances, and for the AC model
    "optimal" is a local statement. "infeasible" is proved: no AC operating point serves the load.
    "locally_infeasible" is only Ipopt's verdict, which another start might overturn.
    """

    status: Status
    seconds: float  # the solver alone, without set-up and certification
    message: str  # the solver's own word for the status
    objective: float | None = None  # $/h; None unless optimal or inaccurate
    primal: Primal | None = None  # None whenever the objective is
    prediction: DualPrediction | None = None  # the solver's multipliers, as it left them
    dual: Dual | None = None  # the prediction, completed and verified
    certified_bound: float | None = None  # $/h; at most the AC optimum, whatever the status
    # The proof of "infeasible", for `verify_ray`. Solutions that differ only in it are equal.
    ray: Dual | None = field(default=None, compare=False)
    # Of our AC method or of Ipopt, from the start that gave this result. None for the others.
    steps: int | None = field(default=None, compare=False)


def start_at(
    voltage: Array,
    pg: Array,
    qg: Array,
    *,
    p_dc: Array | None = None,
    q_dc_fr: Array | None = None,
    q_dc_to: Array | None = None,
) -> Primal:
    """A `start` for an AC solver, from any guess. DC flows that are left out start at 0."""
    return Primal(None, voltage, pg, qg, p_dc, q_dc_fr, q_dc_to)


def as_start(grid: Grid, given: Any) -> Primal:
    """The point of any result, with 0 for each DC flow that it lacks. Its arrays are unchecked."""
    arrays = {name: getattr(given, name, None) for name in POINT}
    if missing := [name for name in POINT[:3] if arrays[name] is None]:
        raise DcpError(
            "start must be a Primal with voltages, such as an AC solution's `primal`, an earlier "
            f"result, or one from `start_at`; this {type(given).__name__} has no {missing[0]}"
        )
    zero = np.zeros(grid.n_dcline)
    return Primal(None, **{name: zero if x is None else x for name, x in arrays.items()})
