"""An operating point of the AC problem, or what a relaxation knows of one."""

from dataclasses import dataclass, fields

import jax

from dcp_jax.grid.model import Array


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Primal:
    """An operating point, per unit."""

    w: Array  # (buses,) squared voltage magnitudes
    voltage: Array  # (buses,) complex; None for a relaxation
    pg: Array  # (generators,)
    qg: Array
    p_dc: Array  # (DC lines,) drawn at the from bus
    q_dc_fr: Array  # (DC lines,) injected at each end
    q_dc_to: Array

    @classmethod
    def at(cls, voltage: Array, *outputs: Array, **by_name: Array) -> "Primal":
        """The point with these voltages."""
        return cls(abs(voltage) ** 2, voltage, *outputs, **by_name)


# The arrays that state a dispatch.
POINT = tuple(field.name for field in fields(Primal))[1:]
