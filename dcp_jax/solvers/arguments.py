"""What a caller hands to a solver, checked and named when it is wrong."""

from dataclasses import dataclass, fields, replace
from numbers import Integral, Real
from typing import Any, get_args

import jax
import numpy as np

from dcp_jax.duals import Dual, DualPrediction
from dcp_jax.errors import DcpError
from dcp_jax.grid.model import Array, Grid
from dcp_jax.limits import BRANCH_FIELDS
from dcp_jax.solvers.solution import Backend, Model, Primal


@dataclass(frozen=True)
class Settings:
    """The arguments of `make_solver`."""

    model: Model
    backend: Backend
    certify: bool = True
    prove: bool = True
    starts: int = 1
    block: int | None = None
    time_limit: float | None = None
    bus_currents: bool = False

    def __post_init__(self) -> None:
        for name, kind in (("model", Model), ("backend", Backend)):
            if (value := getattr(self, name)) not in get_args(kind):
                raise DcpError(f"unknown {name} {value!r}; choose from {', '.join(get_args(kind))}")
        starts, block, limit = self.starts, self.block, self.time_limit
        if not (isinstance(starts, Integral) and starts >= 1):
            raise DcpError(f"starts must be a whole number of at least 1, not {starts!r}")
        if starts > 1 and self.model != "ac":
            raise DcpError(f"starts is for the ac model; {self.model} is convex, and needs one")
        if block is not None and not (isinstance(block, Integral) and block >= 3):
            raise DcpError(f"block must be a whole number of at least 3 buses, not {block!r}")
        if block is not None and (self.model in ("ac", "soc") or self.backend == "julia"):
            raise DcpError("block is for the sdp and sdp+ models, and not for the julia back end")
        if self.bus_currents and (self.model, self.backend) != ("sdp+", "newton"):
            raise DcpError("bus currents are for the sdp+ model of the newton back end")
        if limit is not None and not (isinstance(limit, Real) and 0 < float(limit) < np.inf):
            raise DcpError(f"the time limit must be a positive number of seconds, not {limit!r}")


def warm_start(
    grid: Grid, start: Primal | None, multipliers: DualPrediction | Dual | None
) -> tuple[Primal, DualPrediction | None]:
    if not isinstance(start, Primal) or start.voltage is None:
        raise DcpError("start must be a Primal with voltages, such as an AC solution's `primal`")
    start = _with_vectors(grid, start, "start")
    if isinstance(multipliers, Dual):
        multipliers = multipliers.prediction
    if not isinstance(multipliers, DualPrediction | None):
        raise DcpError("multipliers must be a DualPrediction or a Dual")
    return start, multipliers and _with_vectors(grid, multipliers, "multipliers")


def _with_vectors(grid: Grid, record: Any, source: str) -> Any:
    given = {field.name: getattr(record, field.name) for field in fields(record)}
    read = {k: vector(grid, k, x, f"{source}.") for k, x in given.items() if x is not None}
    return replace(record, **read)


def require_concrete(tree: Any, name: str) -> None:
    if any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves(tree)):
        raise DcpError(
            f"{name} is traced, and a solver runs outside JAX: under jit, vmap and grad use "
            "dcp.optimal_point"
        )


def vector(grid: Grid, name: str, given: Array, source: str = "") -> Array:
    if name in BRANCH_FIELDS:
        each, ids = "branch", grid.branch_ids
    elif name in ("pg", "qg"):
        each, ids = "generator", grid.gen_ids
    else:
        each, ids = ("DC line", grid.dcline_ids) if "_dc" in name else ("bus", grid.bus_ids)
    kinds, number = ("fiuc", "complex") if name == "voltage" else ("fiu", "real")
    require_concrete(given, f"{source}{name}")
    try:
        values = np.asarray(given)
    except ValueError as error:
        raise DcpError(f"{grid.name}: {source}{name} is not an array: {error}") from error
    if values.dtype.kind not in kinds or values.shape != ids.shape:
        raise DcpError(
            f"{grid.name}: {source}{name} must hold one {number} number per {each}, shape "
            f"{ids.shape}; got {values.dtype} of shape {values.shape}"
        )
    if not np.isfinite(values).all():
        place = ids[~np.isfinite(values)][0]
        raise DcpError(f"{grid.name}: {source}{name} is not finite at {each} {place}")
    return values.astype(complex if name == "voltage" else float)
