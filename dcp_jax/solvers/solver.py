"""One interface to every model and back end."""

import os
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, TypeAlias

import jax
import numpy as np

from dcp_jax import native
from dcp_jax.cases import load_case
from dcp_jax.certificates.rays import checked_ray
from dcp_jax.certificates.shortage import shortage_ray
from dcp_jax.duals import Dual, DualPrediction
from dcp_jax.errors import DcpError
from dcp_jax.formulation.program import ACCURACY
from dcp_jax.grid.invariants import checked_grid
from dcp_jax.grid.model import Array, Grid
from dcp_jax.io.clock import Clock
from dcp_jax.solvers.arguments import Settings, require_concrete, vector, warm_start
from dcp_jax.solvers.certify import certified, with_higher_bound
from dcp_jax.solvers.newton import NewtonSolver
from dcp_jax.solvers.proofs import search_ray
from dcp_jax.solvers.relaxations import Method, RelaxationSolver, within_reach
from dcp_jax.solvers.solution import Backend, Model, Primal, Solution, as_start
from dcp_jax.solvers.threads import loaded_pools

Case: TypeAlias = Grid | str | os.PathLike | Mapping[str, Any]  # a grid, or what `load_case` takes
Solver: TypeAlias = Callable[..., Solution]  # (pd=None, qd=None, *, start=None, multipliers=None)

LEAST_STARTS = 3  # tried before the AC model gives up, however few were asked for


def make_solver(
    grid: Case,
    model: Model = "ac",
    backend: Backend = "python",
    *,
    certify: bool = True,
    prove: bool = True,
    starts: int = 1,
    block: int | None = None,
    time_limit: float | None = None,
    bus_currents: bool = False,
) -> Solver:
    """Set a model up once; call the result with (pd, qd), per unit, for each load.

    An AC solver other than Julia's also takes `start`, a point as from `start_at`, and with it
    `multipliers`, a `DualPrediction` or `Dual`. It then solves once from there, and seeks no proof.

    Args:
        grid: a grid, changed or not, or a case for `load_case`.
        certify: without it solutions hold no `dual` or `certified_bound`.
        prove: seek a proof of infeasibility when a solve fails. With neither this nor `certify`,
            nothing is compiled and no status is "infeasible".
        starts: the AC model keeps the cheapest local optimum of this many starts.
        block: split an SDP's cliques into blocks of at most this many buses, for large grids.
        time_limit: CPU seconds. A run of a solver stops after that long, and no further run begins
            once a load has taken that long. A relaxation that is stopped still certifies a bound.
        bus_currents: tighten sdp+ by limits on the currents into buses; newton back end.
    """
    settings = Settings(model, backend, certify, prove, starts, block, time_limit, bus_currents)
    return _Solver(own_grid(grid), settings)


def own_grid(case: Case) -> Grid:
    """A checked copy, so that no later edit can part the solved grid from the certified one."""
    require_concrete(case, "the grid")
    grid = load_case(case) if isinstance(case, str | os.PathLike | Mapping) else case
    return jax.tree.map(np.array, checked_grid(grid, widen=True))


def solve(
    grid: Case,
    pd: Array | None = None,
    qd: Array | None = None,
    model: Model = "ac",
    backend: Backend = "python",
    *,
    certify: bool = True,
    prove: bool = True,
    starts: int = 1,
    block: int | None = None,
    time_limit: float | None = None,
    bus_currents: bool = False,
    start: Primal | None = None,
) -> Solution:
    """Solve one instance; a load that is left out is the nominal one. See `make_solver`."""
    effort: dict[str, Any] = {"starts": starts, "block": block, "time_limit": time_limit}
    effort["bus_currents"] = bus_currents
    solver = make_solver(grid, model, backend, certify=certify, prove=prove, **effort)
    return solver(pd, qd, start=start)


class _Solver:
    def __init__(self, grid: Grid, settings: Settings) -> None:
        self._grid, self._settings = grid, settings
        # Ipopt copes with huge limits, and its point must obey them all.
        self._posed = grid if settings.model == "ac" else within_reach(grid)
        self._run = _set_up(self._posed, settings)
        self._pools = loaded_pools()
        self._clock = Clock()

    def __call__(
        self,
        pd: Array | None = None,
        qd: Array | None = None,
        *,
        start: Primal | None = None,
        multipliers: DualPrediction | Dual | None = None,
    ) -> Solution:
        grid, settings = self._grid, self._settings
        pd = vector(grid, "pd", grid.pd if pd is None else pd)
        qd = vector(grid, "qd", grid.qd if qd is None else qd)
        self._clock = Clock(settings.time_limit)
        self._clock.left()
        with self._pools.limit(limits=1):
            if start is None and multipliers is None:
                solution = self._search(pd, qd)
            elif settings.model == "ac" and settings.backend != "julia":
                given = warm_start(grid, as_start(grid, start), multipliers)
                solution = self._run.warm(pd, qd, *given)
            else:
                raise DcpError("only the ac model of the python and newton back ends takes a start")
        if not settings.certify:
            return solution
        solution = certified(grid, settings.model, solution, pd, qd)
        exact = getattr(self._run, "block", None) is None
        if settings.model == "sdp+" and exact and _fell_short(solution) and self._has_time():
            return with_higher_bound(solution, self._weaker(pd, qd))
        return solution

    def _search(self, pd: Array, qd: Array) -> Solution:
        """A proof comes before more starts, since most loads that fail are infeasible."""
        settings = self._settings
        if settings.prove and (ray := shortage_ray(self._grid, pd, qd)):
            return Solution("infeasible", 0.0, "proved by the totals of load and supply", ray=ray)
        first = self._run(pd, qd)
        if first.status == "unbounded" and self._posed is not self._grid:
            first = _set_up(self._grid, settings)(pd, qd)  # a far limit was within reach after all
        gave_up = first.status in ("failed", "locally_infeasible") and self._has_time()
        if settings.prove and gave_up and (proof := self._proof(first, pd, qd)):
            return proof
        if settings.model != "ac":
            return first
        tried = [first]
        while len(tried) < settings.starts or (gave_up and len(tried) < LEAST_STARTS):
            if not self._has_time():
                break
            tried.append(self._run(pd, qd, len(tried)))
            gave_up = gave_up and tried[-1].objective is None
        best = min(tried, key=lambda s: np.inf if s.objective is None else s.objective)
        return replace(best, seconds=sum(solution.seconds for solution in tried))

    def _has_time(self) -> bool:
        return self._clock.left() > 0

    def _proof(self, unsolved: Solution, pd: Array, qd: Array) -> Solution | None:
        """Try the solver's own multipliers, and then a search."""
        source, ray = "its multipliers", checked_ray(self._grid, unsolved.prediction, pd, qd)
        if ray is None:
            source, ray = "the relaxation", search_ray(self._grid, pd, qd, None, self._clock)
        message = f"{unsolved.message}; proved by {source}"
        return None if ray is None else Solution("infeasible", unsolved.seconds, message, ray=ray)

    @cached_property
    def _weaker(self) -> Solver:
        """The next relaxation below sdp+, or below sdp+ with bus currents."""
        model: Model = "sdp+" if self._settings.bus_currents else "sdp"
        settings = replace(self._settings, model=model, prove=False, bus_currents=False)
        return _Solver(self._grid, settings)


def _fell_short(solution: Solution) -> bool:
    """Whether a relaxation's bound may be below its optimum for want of accuracy."""
    if solution.status in ("infeasible", "unbounded"):
        return False
    objective, bound = solution.objective, solution.certified_bound
    if solution.status != "optimal" or objective is None or bound is None:
        return True
    return objective - bound > ACCURACY * abs(objective)


def _set_up(grid: Grid, settings: Settings) -> Any:
    # Imported here, so that importing the package loads no solver.
    if settings.backend == "julia":
        from dcp_jax.solvers.julia import JuliaSolver

        return JuliaSolver(grid, settings.model, settings.time_limit)
    own = settings.backend == "newton"
    if settings.model != "ac":
        method = Method(grid, settings.model, settings.bus_currents, settings.block, own)
        return RelaxationSolver(grid, method, settings.time_limit)
    if own and native.built():
        return NewtonSolver(grid, settings.time_limit)
    from dcp_jax.solvers.ac import AcSolver

    return AcSolver(grid, settings.time_limit)
