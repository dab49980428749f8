"""The relaxations by the package's own interior-point method, which is quicker on large cliques."""

import time

import numpy as np

from dcp_jax.grid.model import Array, Grid
from dcp_jax.newton import Iterate, Program, follow
from dcp_jax.newton.cliques import Cliques
from dcp_jax.solvers.conic import choose_cliques
from dcp_jax.solvers.dispatch import build_dispatch, read_primal
from dcp_jax.solvers.options import ACCURACY, OUT_OF_TIME
from dcp_jax.solvers.solution import Model, Solution, Status

_SHEDDING = 1e4  # the price of load that is not served, in typical prices
_AIM, _REDUCED_ACCURACY = ACCURACY / 10, 100 * ACCURACY


class NewtonSolver:
    """Follows the central path until it converges, stalls or runs out of time."""

    def __init__(
        self, grid: Grid, model: Model, time_limit: float | None = None, block: int | None = None
    ) -> None:
        self._grid, self._time_limit = grid, time_limit or np.inf
        self._dispatch = build_dispatch(grid)
        cliques, self.block = choose_cliques(grid, model, block)
        price, blocks = self._dispatch.typical_price, Cliques.of(grid.topology, cliques)
        self._program = Program(grid, model == "sdp+", price, _SHEDDING, blocks)
        self._largest_coefficient = abs(self._program.balance).max()

    def __call__(self, pd: Array, qd: Array) -> Solution:
        began, end = time.perf_counter(), time.process_time() + self._time_limit
        best, message = None, "stalled"
        for steps, iterate in enumerate(follow(self._program, pd, qd), 1):
            best = min(iterate, best or iterate, key=self._error)
            if self._error(best) <= _AIM:
                message = f"converged in {steps} steps"
                break
            if time.process_time() > end:
                message = OUT_OF_TIME
                break
        seconds = time.perf_counter() - began
        if best is None:
            return Solution("failed", seconds, message)
        w, units, shed = self._program.primal(best.z)
        error = max(self._error(best), shed.max())
        if self._error(best) <= _REDUCED_ACCURACY < error:
            message = "some load is not served"
        if self.block is not None:
            message += f", with blocks of at most {self.block} buses"
        if error > _REDUCED_ACCURACY:
            return Solution("failed", seconds, message, prediction=best.prediction())
        status: Status = "optimal" if error <= ACCURACY else "inaccurate"
        cost, primal = self._dispatch.cost(units), read_primal(self._grid, units, w)
        return Solution(status, seconds, message, cost, primal, best.prediction())

    def _error(self, at: Iterate) -> float:
        gap = at.gap / (abs(at.cost) + 1e-2)
        return max(gap, at.primal_error, at.dual_error / self._largest_coefficient)
