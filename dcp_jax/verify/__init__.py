"""An independent check of a dual solution, and a bound that is safe against rounding."""

from dcp_jax.verify.check import Verification, verify_dual, verify_ray

__all__ = ["Verification", "verify_dual", "verify_ray"]
