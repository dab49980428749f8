"""The relaxations by the package's own interior-point method, which is quicker on large cliques."""

import time
from functools import partial

import numpy as np

from dcp_jax.formulation.lifting import joined_pairs
from dcp_jax.formulation.units import build_units, read_primal
from dcp_jax.grid.model import Array, Grid
from dcp_jax.limits.bus_currents import star_buses, stars_at
from dcp_jax.newton import BusCurrents, Iterate, Program, follow
from dcp_jax.newton.cliques import Cliques
from dcp_jax.solvers.arguments import Settings
from dcp_jax.solvers.conic import choose_cliques
from dcp_jax.solvers.options import ACCURACY, OUT_OF_TIME
from dcp_jax.solvers.solution import Solution, Status

_SHEDDING = 1e4  # the price of load that is not served, in typical prices
_AIM, _REDUCED_ACCURACY = ACCURACY / 10, 100 * ACCURACY


class NewtonSolver:
    """Follows the central path until it converges, stalls or runs out of time."""

    def __init__(self, grid: Grid, settings: Settings) -> None:
        self._grid, self._time_limit = grid, settings.time_limit or np.inf
        self._units = build_units(grid)
        self._buses = star_buses(grid.topology) if settings.bus_currents else np.zeros(0, int)
        stars = stars_at(grid.topology, self._buses)
        pairs = np.unique(np.r_[joined_pairs(grid), np.sort(stars.bus[stars.pairs].T)], axis=0)
        cliques, self.block = choose_cliques(grid, pairs, settings.model, settings.block)
        price, blocks = self._units.typical_price, Cliques.of(stars.links, cliques)
        self._program = partial(Program, grid, settings.model == "sdp+", price, _SHEDDING, blocks)

    def __call__(self, pd: Array, qd: Array) -> Solution:
        program = self._program(BusCurrents(self._buses, pd, qd) if len(self._buses) else None)
        error_of = partial(_error, largest_coefficient=abs(program.balance).max())
        began, end = time.perf_counter(), time.process_time() + self._time_limit
        best, message = None, "stalled"
        for steps, iterate in enumerate(follow(program, pd, qd), 1):
            best = min(iterate, best or iterate, key=error_of)
            if error_of(best) <= _AIM:
                message = f"converged in {steps} steps"
                break
            if time.process_time() > end:
                message = OUT_OF_TIME
                break
        seconds = time.perf_counter() - began
        if best is None:
            return Solution("failed", seconds, message)
        w, u, shed = program.primal(best.z)
        error = max(error_of(best), shed.max())
        if error_of(best) <= _REDUCED_ACCURACY < error:
            message = "some load is not served"
        if self.block is not None:
            message += f", with blocks of at most {self.block} buses"
        if error > _REDUCED_ACCURACY:
            return Solution("failed", seconds, message, prediction=best.prediction())
        status: Status = "optimal" if error <= ACCURACY else "inaccurate"
        cost, primal = self._units.cost(u), read_primal(self._grid, u, w)
        return Solution(status, seconds, message, cost, primal, best.prediction())


def _error(at: Iterate, largest_coefficient: float) -> float:
    gap = at.gap / (abs(at.cost) + 1e-2)
    return max(gap, at.primal_error, at.dual_error / largest_coefficient)
