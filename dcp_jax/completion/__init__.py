"""Differentiable completion of a predicted dual solution to a feasible one."""

from dcp_jax.completion.complete import complete_concrete, complete_dual
from dcp_jax.completion.portability import portable
from dcp_jax.completion.units import largest_cost

__all__ = ["complete_concrete", "complete_dual", "largest_cost", "portable"]
