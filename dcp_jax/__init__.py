"""AC optimal power flow with a proof."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from dcp_jax.cases import load_case
from dcp_jax.completion import complete_dual, largest_cost
from dcp_jax.duals import Dual, DualPrediction
from dcp_jax.errors import DcpError
from dcp_jax.grid import Changes, Grid, apply_changes
from dcp_jax.operators import A_I, A_R
from dcp_jax.solvers import make_solver, solve
from dcp_jax.solvers.solution import start_at
from dcp_jax.verify import verify_dispatch, verify_dual, verify_proof, verify_ray

if TYPE_CHECKING:
    from dcp_jax.dispatch import certify, optimize
    from dcp_jax.optimum import ac_residuals, optimal_point
    from dcp_jax.proxy import Cuts, Proxy, load_proxy
    from dcp_jax.training import TrainConfig, train

__all__ = [
    "A_I",
    "A_R",
    "Changes",
    "Cuts",
    "DcpError",
    "Dual",
    "DualPrediction",
    "Grid",
    "Proxy",
    "TrainConfig",
    "ac_residuals",
    "apply_changes",
    "certify",
    "complete_dual",
    "largest_cost",
    "load_case",
    "load_proxy",
    "make_solver",
    "optimal_point",
    "optimize",
    "solve",
    "start_at",
    "train",
    "verify_dispatch",
    "verify_dual",
    "verify_proof",
    "verify_ray",
]

# Loaded on first use: a program that only completes duals needs neither Flax nor Optax.
_LAZY = {
    "certify": "dispatch",
    "optimize": "dispatch",
    "ac_residuals": "optimum",
    "optimal_point": "optimum",
    "Cuts": "proxy",
    "Proxy": "proxy",
    "load_proxy": "proxy",
    "TrainConfig": "training",
    "train": "training",
}


def __getattr__(name: str) -> Any:
    if name not in _LAZY:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_LAZY[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
