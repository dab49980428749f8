"""The power grid as a pytree."""

from dcp_jax.grid.changes import Changes, apply_changes, check_changes
from dcp_jax.grid.model import Array, Capability, Cost, DcLines, Generators, Grid, Origin
from dcp_jax.grid.topology import Topology

__all__ = [
    "Array",
    "Capability",
    "Changes",
    "Cost",
    "DcLines",
    "Generators",
    "Grid",
    "Origin",
    "Topology",
    "apply_changes",
    "check_changes",
]
