"""A nonlinear program with named rows, solved by Ipopt through casadi."""

import time
from typing import Any, NamedTuple

import casadi
import numpy as np
from scipy import sparse

from dcp_jax.formulation.network import compact
from dcp_jax.formulation.program import OUT_OF_TIME
from dcp_jax.formulation.units import UnitModel, select
from dcp_jax.grid.model import Array
from dcp_jax.io.interrupts import interruptible
from dcp_jax.solvers.options import IPOPT_OPTIONS
from dcp_jax.solvers.solution import Status

STATUS: dict[str, Status] = {
    "Solve_Succeeded": "optimal",
    "Solved_To_Acceptable_Level": "inaccurate",
    "Infeasible_Problem_Detected": "locally_infeasible",
    "Diverging_Iterates": "unbounded",
}


class Constraint(NamedTuple):
    """lower <= value <= upper; either side may be one number."""

    value: Any
    lower: Array
    upper: Array


class Result(NamedTuple):
    status: Status
    seconds: float
    message: str
    steps: int
    x: Array
    on_bounds: Array  # multipliers in $/h, positive at an upper limit
    on_rows: dict[str, Array]


def times(matrix: sparse.csr_array, x: Any) -> Any:
    columns = compact(matrix)
    height, width = columns.shape
    pattern = casadi.Sparsity(height, width, columns.indptr.tolist(), columns.indices.tolist())
    return casadi.mtimes(casadi.DM(pattern, columns.data), x)


class NonlinearProgram:
    """Minimizes the cost over x = (a model's voltage variables, the units).

    The model gives the power that its voltages withdraw from the buses, and its own constraints.
    The rows "balance" and "links" are added here.
    """

    def __init__(
        self,
        units: UnitModel,
        voltages: Constraint,
        withdrawal: Any,
        constraints: dict[str, Constraint],
        further_cost: Any = 0.0,
    ) -> None:
        self._units, self._price = units, units.typical_price
        u = casadi.MX.sym("u", units.size)
        balance = withdrawal - times(units.injection, u)
        rows = {
            "balance": Constraint(balance, 0.0, 0.0),
            **constraints,
            "links": Constraint(times(units.links, u), units.low, units.high),
        }
        self._sizes = {name: row.value.numel() for name, row in rows.items()}
        g, self._lower_rows, self._upper_rows = _stacked(*rows.values())
        x, self.lower, self.upper = _stacked(voltages, Constraint(u, units.lower, units.upper))
        squared = np.flatnonzero(units.quadratic)
        roots = times(select(squared, units.size, np.sqrt(units.quadratic[squared])), u)
        cost = casadi.dot(casadi.DM(units.linear), u) + casadi.sumsqr(roots) + further_cost
        self._problem = {"x": x, "f": casadi.densify(cost / self._price), "g": casadi.densify(g)}
        self._solvers: dict[tuple, Any] = {}

    def _solver(self, options: dict[str, Any]) -> Any:
        """casadi fixes Ipopt's options when it builds a solver, so each set has its own."""
        key = tuple(sorted(options.items()))
        if key not in self._solvers:
            settings: dict[str, Any] = {
                "print_time": False,
                "show_eval_warnings": False,
                "calc_lam_p": False,
                "no_nlp_grad": True,
                "ipopt": IPOPT_OPTIONS | options,
            }
            self._solvers[key] = casadi.nlpsol("opf", "ipopt", self._problem, settings)
        return self._solvers[key]

    def solve(
        self,
        load: Array,
        start: Array,
        options: dict[str, Any],
        multipliers: tuple[Array, dict[str, Array]] | None = None,
    ) -> Result:
        """`load` is that of `UnitModel`; `multipliers` are (on_bounds, on_rows) to start from."""
        shift = np.pad(load, (0, len(self._lower_rows) - len(load)))
        given = {
            "x0": np.clip(start, self.lower, self.upper),
            "lbx": self.lower,
            "ubx": self.upper,
            "lbg": self._lower_rows - shift,
            "ubg": self._upper_rows - shift,
        }
        if multipliers is not None:
            rows = [multipliers[1].get(name, np.zeros(size)) for name, size in self._sizes.items()]
            given["lam_x0"] = multipliers[0] / self._price
            given["lam_g0"] = np.concatenate(rows) / self._price
        solver = self._solver(options)
        began = time.perf_counter()
        with interruptible():  # casadi would report Ctrl-C as a failed solve
            result = solver(**given)
        seconds = time.perf_counter() - began
        stats = solver.stats()
        message = stats["return_status"].replace("Maximum_CpuTime_Exceeded", OUT_OF_TIME)
        x, on_bounds, on_rows = (result[key].full().ravel() for key in ("x", "lam_x", "lam_g"))
        parts = np.split(self._price * on_rows, np.cumsum(list(self._sizes.values()))[:-1])
        by_name = dict(zip(self._sizes, parts, strict=True))
        status, steps = STATUS.get(message, "failed"), stats["iter_count"]
        return Result(status, seconds, message, steps, x, self._price * on_bounds, by_name)


def _stacked(*parts: Constraint) -> Constraint:
    lower = np.concatenate([np.broadcast_to(part.lower, part.value.numel()) for part in parts])
    upper = np.concatenate([np.broadcast_to(part.upper, part.value.numel()) for part in parts])
    return Constraint(casadi.vertcat(*(casadi.vec(part.value) for part in parts)), lower, upper)
