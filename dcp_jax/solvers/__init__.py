"""Reference solvers for AC optimal power flow and its convex relaxations."""

from dcp_jax.solvers.solution import Backend, Model, Primal, Solution, Status
from dcp_jax.solvers.solver import Solver, make_solver, solve

__all__ = ["Backend", "Model", "Primal", "Solution", "Solver", "Status", "make_solver", "solve"]
