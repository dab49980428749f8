"""Proofs that no operating point serves a load. Each is a ray that `verify_ray` has accepted."""

from collections.abc import Callable

import numpy as np

from dcp_jax.duals import Dual
from dcp_jax.grid.islands import islands
from dcp_jax.grid.model import Array, Grid
from dcp_jax.solvers.certify import checked_ray, without_costs
from dcp_jax.solvers.network import assemble_prediction
from dcp_jax.solvers.options import SMALL_BLOCK
from dcp_jax.solvers.solution import Model, Solution

_NAMED_BUSES = 5
_EXACT_BUSES = 1500  # on a larger grid the exact SDP may take an hour, so its cliques are split


class Prover:
    """Proves things of `grid`. The relaxations are those of `posed`, set up when first needed."""

    def __init__(self, grid: Grid, posed: Grid, time_limit: float | None) -> None:
        self._grid, self._posed, self._time_limit = grid, posed, time_limit
        self._island = islands(grid)
        self._relaxations: dict[Model, Callable[[Array, Array], Solution]] = {}
        at, dc = grid.topology, grid.dcline
        delivered = (1 - dc.loss1) * dc.pmax - dc.loss0
        sources = self._island[np.r_[at.gen_bus, at.dc_t_bus, at.dc_f_bus]]
        most = np.r_[grid.gen.pmax, delivered, -dc.pmin]
        self._supply = np.bincount(sources, most, self._island.max() + 1)

    def by_shortage(self, pd: Array, qd: Array) -> Solution | None:
        """Needs no solver: a price of 1 on an island whose load exceeds all that can feed it."""
        grid, load = self._grid, np.bincount(self._island, pd)
        worst = np.argmax(load - self._supply)
        if not load[worst] > self._supply[worst]:
            return None
        inside = self._island == worst
        lam, nu = np.r_[inside, np.zeros(grid.n_bus)], np.zeros(2 * grid.n_branch)
        y = assemble_prediction(lam, nu, np.zeros(grid.n_bus))
        if (ray := checked_ray(grid, y, pd, qd)) is None:
            return None
        names = [*map(str, grid.bus_ids[inside][:_NAMED_BUSES]), "..."][: inside.sum()]
        place = "the grid" if inside.all() else f"the island of bus {', '.join(names)}"
        message = (
            f"{place} has {load[worst] * grid.base_mva:.6g} MW of load and at most "
            f"{self._supply[worst] * grid.base_mva:.6g} MW of supply; proved by those totals"
        )
        return Solution("infeasible", 0.0, message, ray=ray)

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
