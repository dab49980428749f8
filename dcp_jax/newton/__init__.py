"""Newton steps on one instance's dual, in NumPy, for where first-order steps do not arrive.

They follow a barrier's central path, so corners and stiff branches cost them little. Nothing here
is trusted: the multipliers are a prediction like any other, and are completed afterwards.
"""

from dcp_jax.newton.path import Iterate, follow
from dcp_jax.newton.program import BusCurrents, Program

__all__ = ["BusCurrents", "Iterate", "Program", "follow"]
