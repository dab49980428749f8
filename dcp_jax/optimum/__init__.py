"""The AC problem as JAX functions: its residuals, and its optimum with derivatives."""

from dcp_jax.optimum.point import OptimalPoint, optimal_point
from dcp_jax.optimum.residuals import ac_residuals

__all__ = ["OptimalPoint", "ac_residuals", "optimal_point"]
