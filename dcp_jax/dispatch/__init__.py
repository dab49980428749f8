"""Feasible dispatches with a proven gap: found from a dual solution, or checked and repaired."""

from dcp_jax.dispatch.dispatcher import Dispatcher
from dcp_jax.dispatch.result import DispatchResult
from dcp_jax.dispatch.summary import DispatchSummary, summarize_dispatch

__all__ = ["DispatchResult", "DispatchSummary", "Dispatcher", "summarize_dispatch"]
