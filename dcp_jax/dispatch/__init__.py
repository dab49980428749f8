"""Feasible dispatches with a proven gap: found, or checked and repaired."""

from dcp_jax.dispatch.certificate import Certificate, certify
from dcp_jax.dispatch.description import describe
from dcp_jax.dispatch.dispatcher import Dispatcher
from dcp_jax.dispatch.matpower import solved_case
from dcp_jax.dispatch.optimization import optimize
from dcp_jax.dispatch.result import DispatchResult
from dcp_jax.dispatch.summary import DispatchSummary, summarize_dispatch
from dcp_jax.dispatch.tables import dispatch_tables

__all__ = [
    "Certificate",
    "DispatchResult",
    "DispatchSummary",
    "Dispatcher",
    "certify",
    "describe",
    "dispatch_tables",
    "optimize",
    "solved_case",
    "summarize_dispatch",
]
