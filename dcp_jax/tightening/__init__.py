"""Closing a gap: narrower ranges under the cost of a known dispatch, and branching if they stall.

Nothing here is trusted. It writes a `Proof`, and only what `verify_proof` confirms counts.
"""

from dcp_jax.tightening.part import Instance, PartRelaxation
from dcp_jax.tightening.search import Goal, close_gap

__all__ = ["Goal", "Instance", "PartRelaxation", "close_gap"]
