"""AC optimal power flow by the package's own interior-point method, one instance at a time."""

from dataclasses import replace

import numpy as np

from dcp_jax.duals import DualPrediction
from dcp_jax.formulation.units import build_units
from dcp_jax.grid.model import Array, Grid
from dcp_jax.io.clock import Clock
from dcp_jax.newton.ac import CAREFUL, FLAT, NEAR, WARM, AcAnalysis, AcNewton, AcSettings, AcStart
from dcp_jax.newton.warm import start_from_point
from dcp_jax.primal import Primal
from dcp_jax.solvers.solution import Solution
from dcp_jax.solvers.starts import starting_point
from dcp_jax.xla.batching import batch_of_one, instance_of


def numbered_start(newton: AcNewton, grid: Grid, number: int) -> AcStart:
    size, angle, outputs = batch_of_one(starting_point(grid, build_units(grid), number)[:3])
    return AcStart(np.log(size) + 1j * angle, np.full(size.shape, newton.price + 0j), outputs)


class NewtonSolver:
    def __init__(self, grid: Grid, time_limit: float | None = None, sharpenings: int = 0) -> None:
        self._grid, self._units, self._time_limit = grid, build_units(grid), time_limit
        self._newton = AcNewton(AcAnalysis(grid), batch_of_one(grid))
        self._sharpenings = sharpenings

    def __call__(self, pd: Array, qd: Array, attempt: int = 0) -> Solution:
        """One solve, from the `starting_point` of that number."""
        start = numbered_start(self._newton, self._grid, attempt) if attempt else None
        return self._solve(pd, qd, NEAR if attempt else FLAT, start)

    def warm(self, pd: Array, qd: Array, point: Primal, y: DualPrediction | None) -> Solution:
        """One solve from `point`, and from the multipliers `y` if there are any."""
        start = start_from_point(self._newton, *batch_of_one((point, y)))
        return self._solve(pd, qd, NEAR if y is None else WARM, start)

    def _solve(self, pd: Array, qd: Array, settings: AcSettings, start: AcStart | None) -> Solution:
        clock, steps, seconds = Clock(self._time_limit), 0, 0.0
        for base in (settings, CAREFUL):
            tried = replace(base, barrier=settings.barrier, sharpenings=self._sharpenings)
            found = self._newton.solve(
                pd[:, None], qd[:, None], tried, start, clock.left(), clock.left
            )
            steps, seconds = steps + int(found.steps[0]), seconds + float(found.seconds[0])
            if (converged := found.status[0] == "converged") or clock.left() <= 0:
                break
        y = instance_of(found.prediction, 0)
        if not converged:
            return Solution("failed", seconds, str(found.status[0]), prediction=y, steps=steps)
        cost, point = self._units.cost(found.outputs[:, 0]), instance_of(found.point, 0)
        message = f"converged in {steps} steps"
        return Solution("optimal", seconds, message, cost, point, y, steps=steps)
