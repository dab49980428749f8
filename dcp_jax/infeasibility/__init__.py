"""Proofs that no operating point serves a load, found with no solver, and their explanation.

The proof is a ray: a dual of the grid with all costs zero, whose bound is positive.
"""

from dcp_jax.certificates.rays import checked_ray, without_costs
from dcp_jax.certificates.shortage import shortage_ray
from dcp_jax.infeasibility.explanation import Explanation, explain
from dcp_jax.infeasibility.search import find_ray, why_infeasible

__all__ = [
    "Explanation",
    "checked_ray",
    "explain",
    "find_ray",
    "shortage_ray",
    "why_infeasible",
    "without_costs",
]
