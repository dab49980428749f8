"""Independent checks of dual solutions, rays and dispatches, and a bound safe against rounding."""

from dcp_jax.verify.check import Verification, verify_dual, verify_ray
from dcp_jax.verify.dispatch import DispatchCheck, verify_dispatch
from dcp_jax.verify.proof import verify_proof

__all__ = [
    "DispatchCheck",
    "Verification",
    "verify_dispatch",
    "verify_dual",
    "verify_proof",
    "verify_ray",
]
