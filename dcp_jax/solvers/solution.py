"""What a reference solve returns."""

from dataclasses import dataclass, field
from typing import Literal, TypeAlias

from dcp_jax.duals import Dual, DualPrediction
from dcp_jax.formulation import Model as Model
from dcp_jax.primal import Primal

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
