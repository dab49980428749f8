"""A local search for the point within all limits at which the buses' balances fail least."""

from dataclasses import replace
from typing import NamedTuple

from dcp_jax.certificates.rays import without_costs
from dcp_jax.dispatch.worksheet import Worksheet
from dcp_jax.formulation.units import build_units
from dcp_jax.grid.model import Array
from dcp_jax.io.clock import Clock
from dcp_jax.newton.ac import CAREFUL, FLAT, AcAnalysis, AcNewton
from dcp_jax.primal import Primal

_MOST_STEPS = 150
_BALANCED = 1e-6  # per unit


class Imbalance(NamedTuple):
    point: Primal  # as a batch of one
    spares: Array  # (4, buses) active power that is lacking, and in excess; then reactive power

    @property
    def remains(self) -> bool:
        return bool(self.spares.max() > _BALANCED)


def least_imbalance(analysis: AcAnalysis, sheet: Worksheet, clock: Clock) -> Imbalance | None:
    """For a sheet of one row. None if the search does not converge."""
    units = build_units(without_costs(sheet.posed)).elastic(1.0)
    newton = AcNewton(analysis, sheet.posed, units)
    for settings in (CAREFUL, FLAT):
        brief = replace(settings, most_steps=_MOST_STEPS)
        found = newton.solve(sheet.pd, sheet.qd, brief, None, clock.left(), clock.left)
        if found.status[0] == "converged":
            return Imbalance(found.point, found.outputs[-4 * len(sheet.pd) :, 0].reshape(4, -1))
    return None
