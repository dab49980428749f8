"""Where a local solver starts the AC model."""

from typing import Any, NamedTuple

import numpy as np

from dcp_jax.formulation.units import UnitModel
from dcp_jax.grid.islands import no_load_angles
from dcp_jax.grid.model import Array, Grid
from dcp_jax.solvers.options import NEAR_START, QUICK


class Start(NamedTuple):
    magnitude: Array  # (buses,)
    angle: Array  # (buses,)
    units: Array  # the variables of `UnitModel`
    options: dict[str, Any]  # for Ipopt


def starting_point(grid: Grid, units: UnitModel, attempt: int) -> Start:
    """Attempt 0 is flat and 1 is the middle of every range. The others are random but repeatable.

    Local optima differ mostly in which voltage limits bind, so a random start puts every
    magnitude at one of its limits.
    """
    angle, (low, high) = no_load_angles(grid), units.span()
    lowest, highest = (np.clip(v, grid.vmin, grid.vmax) for v in (0.8, 1.2))
    if attempt == 0:
        boxed = np.isfinite(units.upper - units.lower)
        outputs = np.where(boxed, (low + high) / 2, np.clip(0.0, low, high))
        return Start(np.clip(1.0, grid.vmin, grid.vmax), angle, outputs, QUICK)
    if attempt == 1:
        return Start((lowest + highest) / 2, angle, (low + high) / 2, NEAR_START)
    rng = np.random.default_rng(attempt)
    magnitude = np.where(rng.random(grid.n_bus) < 0.5, lowest, highest)
    return Start(magnitude, angle, low + (high - low) * rng.random(len(low)), NEAR_START)
