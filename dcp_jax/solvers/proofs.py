"""Proofs that no operating point serves a load. Each is a ray that `verify_ray` has accepted."""

from collections.abc import Callable

from dcp_jax.duals import Dual
from dcp_jax.grid.model import Array, Grid
from dcp_jax.infeasibility import checked_ray, shortage_ray, without_costs
from dcp_jax.solvers.options import SMALL_BLOCK
from dcp_jax.solvers.solution import Model, Solution

_EXACT_BUSES = 1500  # on a larger grid the exact SDP may take an hour, so its cliques are split


class Prover:
    """Proves things of `grid`. The relaxations are those of `posed`, set up when first needed."""

    def __init__(self, grid: Grid, posed: Grid, time_limit: float | None) -> None:
        self._grid, self._posed, self._time_limit = grid, posed, time_limit
        self._relaxations: dict[Model, Callable[[Array, Array], Solution]] = {}

    def before(self, pd: Array, qd: Array) -> Solution | None:
        """What needs no solver: an island whose load exceeds all that can feed it."""
        if (ray := shortage_ray(self._grid, pd, qd)) is None:
            return None
        return Solution("infeasible", 0.0, "proved by the totals of load and supply", ray=ray)

    def after(self, unsolved: Solution, pd: Array, qd: Array) -> Solution | None:
        """Try the solver's own multipliers, then those of the cheapest and the tightest model."""
        source, ray = "its multipliers", checked_ray(self._grid, unsolved.prediction, pd, qd)
        models: tuple[Model, ...] = ("soc", "sdp+")
        for model in models:
            if ray is None:
                source, ray = f"the {model} relaxation", self._ray_of(model, pd, qd)
        if ray is None:
            return None
        message = f"{unsolved.message}; proved by {source}"
        return Solution("infeasible", unsolved.seconds, message, ray=ray)

    def _ray_of(self, model: Model, pd: Array, qd: Array) -> Dual | None:
        from dcp_jax.solvers.conic import ConicSolver

        if model not in self._relaxations:
            block = None if self._grid.n_bus <= _EXACT_BUSES else SMALL_BLOCK
            free = without_costs(self._posed)
            self._relaxations[model] = ConicSolver(free, model, self._time_limit, block)
        solution = self._relaxations[model](pd, qd)
        if solution.status == "optimal":
            return None
        return checked_ray(self._grid, solution.prediction, pd, qd)
