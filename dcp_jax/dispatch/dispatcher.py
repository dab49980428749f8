"""From loads to verified dispatches: the polish, its fallbacks, and batches."""

import threading
from collections.abc import Iterator
from functools import cache, cached_property, partial
from typing import Any, Protocol

import jax
import numpy as np

from dcp_jax.completion import complete_dual
from dcp_jax.dispatch.batches import map_chunks
from dcp_jax.dispatch.newton import Newton, Outcome, PrimalDual
from dcp_jax.dispatch.problem import Problem
from dcp_jax.dispatch.result import DispatchResult
from dcp_jax.dispatch.start import NullVector, flat_start, from_dual
from dcp_jax.duals import Dual, DualPrediction
from dcp_jax.grid.changes import Changes, changed_grid
from dcp_jax.grid.model import Array, Grid
from dcp_jax.solvers import Primal, make_solver
from dcp_jax.verify.dispatch import examine
from dcp_jax.xla.compiling import tuned_jit


class Guide(Protocol):
    """What a dispatcher needs of a proxy."""

    @property
    def _dispatcher(self) -> "Dispatcher": ...

    def dual(self, pd: Any, qd: Any, refine: int = 0, changes: Changes | None = None) -> Dual: ...

    def infeasible(self, pd: Any, qd: Any, changes: Changes | None = None) -> Array: ...


class Dispatcher:
    """Keeps what all instances of one grid share. Calls from several threads take turns."""

    def __init__(self, grid: Grid, guide: Guide) -> None:
        self.grid, self.guide = grid, guide
        self._unchanged = Problem(grid)
        self._newton = Newton(self._unchanged.pattern)
        self.null_vector = NullVector(grid)
        self._lock = threading.Lock()

    def __reduce__(self) -> tuple:
        return Dispatcher, (self.grid, self.guide)

    def solve(
        self,
        pd: Array,
        qd: Array,
        changes: Changes,
        *,
        refine: int = 0,
        workers: int | None = None,
        progress: bool = False,
    ) -> DispatchResult:
        """The instances must have been checked, and every array has a row for each."""
        lost = DispatchResult.unsolved(self.grid, "none", 0, -np.inf)
        work = partial(self.solve_each, refine)
        return map_chunks(work, (pd, qd, changes), lost, "dispatching", workers, progress)

    def problem(self, changes: Changes) -> Problem:
        """Of one instance."""
        if not changes.given:
            return self._unchanged
        return Problem(changed_grid(self.grid, changes), self._unchanged.units)

    def polish(self, problem: Problem, load: Array, start: PrimalDual) -> Outcome:
        with self._lock:
            # Only an outage of a unit with kinks or capability lines changes the pattern.
            if not self._newton.pattern.matches(problem.pattern):
                self._newton = Newton(problem.pattern)
            return self._newton.run(problem, load, start)

    def solve_each(
        self, refine: int, pd: Array, qd: Array, changes: Changes
    ) -> Iterator[DispatchResult]:
        """`solve`, in this process and instance by instance."""
        duals = vars(self.guide.dual(pd, qd, refine=refine, changes=changes))
        for k in range(len(pd)):
            dual = Dual(**{name: x[k] for name, x in duals.items() if x is not None})
            yield self._solve_one(pd[k], qd[k], changes.take(k), dual)

    def _solve_one(self, pd: Array, qd: Array, changes: Changes, dual: Dual) -> DispatchResult:
        problem, load, bound, steps = self.problem(changes), pd + 1j * qd, float(dual.bound), 0
        grid, unchanged = problem.grid, problem is self._unchanged

        def verified(path: str, point: Primal, y: DualPrediction) -> DispatchResult | None:
            check = examine(grid, point, pd, qd)
            if not check.ok:
                return None
            with jax.enable_x64(True):
                own = _completion()(self._on_device if unchanged else grid, y, pd, qd)
            # Where the relaxation is exact, the solution's own multipliers close the gap. Elsewhere
            # their bound is far below the proxy's, as is that of nearly every mixture of the two.
            best = max(bound, float(own))
            return DispatchResult.solved(grid, path, steps, check.cost, best, point, y)

        with self._lock, np.errstate(all="ignore"):
            warm = from_dual(problem, load, dual, self.null_vector(problem, load, dual))
        for path in ("polish", "restart"):
            start = warm if path == "polish" else flat_start(problem, load, self.null_vector.flat)
            converged, taken, x, y = self.polish(problem, load, start)
            steps += taken
            if converged and (found := verified(path, problem.primal(x), problem.prediction(x, y))):
                return found

        if self.guide.infeasible(pd, qd, changes=changes):
            return DispatchResult.unsolved(grid, "proxy", steps, np.inf)
        ipopt = self._ipopt if unchanged else make_solver(grid, certify=False)
        starts: dict[str, Any] = {"ipopt_cold": {}}
        if np.isfinite(bound) and np.isfinite(warm.x).all():
            starts = {"ipopt_warm": {"start": problem.primal(warm.x), "multipliers": dual}} | starts
        for path, options in starts.items():
            solution = ipopt(pd, qd, **options)
            if solution.status == "infeasible":
                return DispatchResult.unsolved(grid, "relaxation", steps, np.inf)
            point, multipliers = solution.primal, solution.prediction
            if point and multipliers and (found := verified(path, point, multipliers)):
                return found
        return DispatchResult.unsolved(grid, "none", steps, bound)

    @cached_property
    def _ipopt(self) -> Any:
        return make_solver(self.grid, certify=False)

    @cached_property
    def _on_device(self) -> Grid:
        return jax.device_put(self.grid)


@cache
def _completion() -> Any:
    """The grid is an argument, so that one compilation serves every kind of change."""
    return tuned_jit(lambda grid, y, pd, qd: complete_dual(grid, y, pd, qd).bound)
