"""One interface to every model and back end."""

import os
from collections.abc import Callable, Mapping
from dataclasses import fields, replace
from numbers import Integral, Real
from typing import Any, TypeAlias, get_args

import jax
import numpy as np

from dcp_jax.cases import load_case
from dcp_jax.duals import Dual, DualPrediction
from dcp_jax.errors import DcpError
from dcp_jax.grid.invariants import checked_grid
from dcp_jax.grid.model import Array, Grid
from dcp_jax.solvers.certify import certified
from dcp_jax.solvers.solution import Backend, Model, Primal, Solution
from dcp_jax.solvers.threads import loaded_pools

Case: TypeAlias = Grid | str | os.PathLike | Mapping[str, Any]  # a grid, or what `load_case` takes
Solver: TypeAlias = Callable[..., Solution]  # (pd=None, qd=None, *, start=None, multipliers=None)


def make_solver(
    grid: Case,
    model: Model = "ac",
    backend: Backend = "python",
    *,
    certify: bool = True,
    starts: int = 1,
    time_limit: float | None = None,
) -> Solver:
    """Set a model up once; call the result with (pd, qd), per unit, for each load.

    The AC solver of the python back end also takes `start`, a `Primal` with voltages, and with it
    `multipliers`, a `DualPrediction` or `Dual`. It then solves once, from there.

    Args:
        grid: a grid, changed or not, or a case for `load_case`.
        certify: without it solutions hold no `dual` or `certified_bound`.
        starts: the AC model keeps the cheapest local optimum of this many starts.
        time_limit: CPU seconds for each run of a solver. A relaxation that is stopped still
            certifies a bound.
    """
    _check_options(model, backend, starts, time_limit)
    if isinstance(grid, str | os.PathLike | Mapping):
        grid = load_case(grid)
    checked: Grid = jax.tree.map(np.asarray, checked_grid(grid, widen=True))
    run = _set_up(checked, model, backend, starts, time_limit)
    pools = loaded_pools()

    def solver(
        pd: Array | None = None,
        qd: Array | None = None,
        *,
        start: Primal | None = None,
        multipliers: DualPrediction | Dual | None = None,
    ) -> Solution:
        pd = _vector(checked, "pd", checked.pd if pd is None else pd)
        qd = _vector(checked, "qd", checked.qd if qd is None else qd)
        with pools.limit(limits=1):
            if start is None and multipliers is None:
                solution = run(pd, qd)
            elif (model, backend) == ("ac", "python"):
                solution = run.warm(pd, qd, *_warm_start(checked, start, multipliers))
            else:
                raise DcpError("only the ac model of the python back end takes a start")
        return certified(checked, model, solution, pd, qd) if certify else solution

    return solver


def solve(
    grid: Case,
    pd: Array | None = None,
    qd: Array | None = None,
    model: Model = "ac",
    backend: Backend = "python",
    *,
    certify: bool = True,
    starts: int = 1,
    time_limit: float | None = None,
) -> Solution:
    """Solve one instance; a load that is left out is the nominal one. See `make_solver`."""
    solver = make_solver(
        grid, model, backend, certify=certify, starts=starts, time_limit=time_limit
    )
    return solver(pd, qd)


def _check_options(model: Model, backend: Backend, starts: int, time_limit: float | None) -> None:
    for kind, value, choices in (("model", model, Model), ("backend", backend, Backend)):
        if value not in get_args(choices):
            raise DcpError(f"unknown {kind} {value!r}; choose from {', '.join(get_args(choices))}")
    if not (isinstance(starts, Integral) and starts >= 1):
        raise DcpError(f"starts must be a whole number of at least 1, not {starts!r}")
    if starts > 1 and model != "ac":
        raise DcpError(f"starts applies to the ac model; {model} is convex, so one start is enough")
    if time_limit is not None and not (isinstance(time_limit, Real) and 0 < time_limit < np.inf):
        raise DcpError(f"time_limit must be a positive number of seconds, not {time_limit!r}")


def _set_up(grid: Grid, model: Model, backend: Backend, starts: int, limit: float | None) -> Any:
    # Imported here, so that importing the package loads no solver.
    if backend == "julia":
        from dcp_jax.solvers.julia import JuliaSolver

        return JuliaSolver(grid, model)
    if model == "ac":
        from dcp_jax.solvers.ac import AcSolver

        return AcSolver(grid, starts, limit)
    from dcp_jax.solvers.conic import ConicSolver

    return ConicSolver(grid, model, limit)


def _warm_start(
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
    read = {k: _vector(grid, k, x, f"{source}.") for k, x in given.items() if x is not None}
    return replace(record, **read)


def _vector(grid: Grid, name: str, given: Array, source: str = "") -> Array:
    if name in ("pd", "qd", "w", "voltage", "lam_p", "lam_q", "mu_w"):
        each, ids = "bus", grid.bus_ids
    elif name in ("pg", "qg"):
        each, ids = "generator", grid.gen_ids
    else:
        each, ids = ("DC line", grid.dcline_ids) if "_dc" in name else ("branch", grid.branch_ids)
    kinds, number = ("fiuc", "complex") if name == "voltage" else ("fiu", "real")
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
