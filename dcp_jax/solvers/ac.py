"""AC optimal power flow in polar coordinates, by Ipopt."""

from dataclasses import replace
from typing import Any

import casadi
import numpy as np
from scipy import sparse

from dcp_jax.duals import DualPrediction
from dcp_jax.formulation.network import NO_LIMIT, build_network, from_polar, spread
from dcp_jax.formulation.units import AIM_WEIGHT, build_units, read_primal, select
from dcp_jax.grid.islands import reference_buses, unwrapped_angles
from dcp_jax.grid.model import Array, Grid
from dcp_jax.solvers.ipopt import Constraint, NonlinearProgram, Result, times
from dcp_jax.solvers.options import NEAR_START, WARM_START
from dcp_jax.solvers.solution import Primal, Solution
from dcp_jax.solvers.starts import starting_point


class AcSolver:
    """Variables are (magnitudes, angles, units)."""

    def __init__(
        self,
        grid: Grid,
        time_limit: float | None = None,
        aim: Primal | None = None,
        tolerance: float | None = None,
    ) -> None:
        """With `aim` it seeks the feasible point nearest to that, whose references are at 0.

        `tolerance` replaces Ipopt's usual one, from the numbered starts.
        """
        n, m = grid.n_bus, grid.n_branch
        self._grid = grid
        self.time_limit, self._tolerance = time_limit, tolerance
        self._units, self._aim = build_units(grid), aim
        if aim is not None:
            self._units = self._units.nearest_to(aim)
        products = sparse.eye_array(n + 2 * m, format="csr")
        cross = products[n : n + m] + 1j * products[n + m :]
        self._network = build_network(grid, products[:n], cross)
        self._angled = np.flatnonzero(np.isfinite(grid.angmin) | np.isfinite(grid.angmax))
        self._end_bus = np.r_[grid.topology.f_bus, grid.topology.t_bus]
        self._rated = np.flatnonzero(np.tile(grid.current_limits, 2) < NO_LIMIT)
        self._imax = np.tile(grid.current_limits, 2)[self._rated]
        self._program = self._build()

    @property
    def _options(self) -> dict[str, Any]:
        """Each new limit costs a set-up, so a long one is rounded down, by at most a sixth."""
        if not (limit := self.time_limit) or limit == np.inf:
            return {}
        return {"max_cpu_time": limit if limit < 4 else 2.0 ** (int(4 * np.log2(limit)) / 4)}

    def _build(self) -> NonlinearProgram:
        grid, network, n, angled = self._grid, self._network, self._grid.n_bus, self._angled
        vm, va = casadi.MX.sym("vm", n), casadi.MX.sym("va", n)
        at_from, at_to = select(grid.topology.f_bus, n), select(grid.topology.t_bus, n)
        size, angle = times(at_from, vm) * times(at_to, vm), times(at_from - at_to, va)
        products = casadi.vertcat(vm**2, size * casadi.cos(angle), size * casadi.sin(angle))

        def squared_flow(ends: Array) -> Any:
            flow = network.flow[ends]
            return times(flow.real, products) ** 2 + times(flow.imag, products) ** 2

        # |I| <= imax is written |S|^2 <= imax^2 |V|^2, which loses fewer digits on a stiff branch.
        allowed = times(select(self._end_bus[self._rated], n, self._imax**2), vm**2)
        difference = times((at_from - at_to)[angled], va)
        constraints = {
            "thermal": Constraint(squared_flow(network.limited), -np.inf, network.smax**2),
            "rated": Constraint(squared_flow(self._rated) - allowed, -np.inf, 0.0),
            "angle": Constraint(difference, grid.angmin[angled], grid.angmax[angled]),
        }
        swing = np.full(n, np.inf)
        swing[reference_buses(grid)] = 0.0
        polar = Constraint(
            casadi.vertcat(vm, va), np.r_[grid.vmin, -swing], np.r_[grid.vmax, swing]
        )
        distance = 0.0
        if (aim := self._aim) is not None:
            away = polar.value - np.r_[abs(aim.voltage), unwrapped_angles(grid, aim.voltage)]
            distance = AIM_WEIGHT * casadi.sumsqr(away)
        withdrawal = times(network.withdrawal, products)
        return NonlinearProgram(self._units, polar, withdrawal, constraints, distance)

    def __call__(self, pd: Array, qd: Array, attempt: int = 0) -> Solution:
        """One solve, from the `starting_point` of that number."""
        *start, options = starting_point(self._grid, self._units, attempt)
        x = np.concatenate(start)
        options = options | ({"tol": self._tolerance} if self._tolerance else {})
        return self._read(self._program.solve(self._units.load(pd, qd), x, self._options | options))

    def warm(self, pd: Array, qd: Array, point: Primal, y: DualPrediction | None) -> Solution:
        """One solve from `point`, and from the multipliers `y` if there are any."""
        grid, units, voltage = self._grid, self._units, np.asarray(point.voltage)
        u = units.outputs(point)
        start = np.r_[np.abs(voltage), unwrapped_angles(grid, voltage), u]
        if y is None:
            return self._read(
                self._program.solve(self._units.load(pd, qd), start, self._options | NEAR_START)
            )
        rows = self._row_multipliers(np.abs(voltage), y)
        rows["links"] = -(units.linear * (u > 0))[units.follower]  # only a hinge has a cost
        slope = units.linear + 2 * units.quadratic * u + units.links.T @ rows["links"]
        on_magnitudes = 2 * np.abs(voltage) * (0.0 if y.mu_w is None else y.mu_w)
        on_outputs = units.injection.T @ rows["balance"] - slope
        multipliers = np.r_[on_magnitudes, np.zeros(grid.n_bus), on_outputs], rows
        options = self._options | WARM_START
        return self._read(
            self._program.solve(self._units.load(pd, qd), start, options, multipliers)
        )

    def _row_multipliers(self, vm: Array, y: DualPrediction) -> dict[str, Array]:
        """The inverse of `from_polar`, exact where the limits with multipliers bind."""
        limited, smax = self._network.limited, np.maximum(self._network.smax, 1e-6)
        vm = np.maximum(vm, 1e-3)[self._end_bus]

        def pair(*names: str) -> Array:
            values = [getattr(y, name) for name in names]
            return np.concatenate([np.zeros(len(vm) // 2) if x is None else x for x in values])

        nu = np.hypot(pair("nu_p_fr", "nu_p_to"), pair("nu_q_fr", "nu_q_to"))
        rho = pair("rho_fr", "rho_to") / vm**2
        low, high = np.split(pair("mu_angle_min", "mu_angle_max"), 2)
        return {
            "balance": np.r_[y.lam_p, y.lam_q],
            "thermal": nu[limited] / (2 * smax) + rho[limited] / smax**2,
            "rated": (pair("mu_current_fr", "mu_current_to") / vm**2)[self._rated],
            "angle": ((high - low) * vm.reshape(2, -1).prod(axis=0))[self._angled],
        }

    def _read(self, result: Result) -> Solution:
        grid, rows, n, m = self._grid, result.on_rows, self._grid.n_bus, self._grid.n_branch
        solution = Solution(result.status, result.seconds, result.message, steps=result.steps)
        if result.status not in ("optimal", "inaccurate"):
            return solution
        vm, va, u = np.split(result.x, [n, 2 * n])
        voltage = vm * np.exp(1j * va)
        prediction = from_polar(
            grid,
            voltage,
            rows["balance"],
            spread(rows["thermal"], self._network.limited, 2 * m),
            spread(rows["rated"], self._rated, 2 * m) * vm[self._end_bus] ** 2,
            result.on_bounds[:n],
            spread(rows["angle"], self._angled, m),
        )
        primal = read_primal(grid, u, vm**2, voltage)
        return replace(
            solution, objective=self._units.cost(u), primal=primal, prediction=prediction
        )
