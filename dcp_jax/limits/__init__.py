"""The limits, a module for each family.

Everything else loops over `FAMILIES`, the limits on branches. `bus_currents` stands apart, since it
alone adds entries to S and depends on the load.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dcp_jax.duals import DualPrediction
from dcp_jax.grid.model import Grid
from dcp_jax.limits.angles import Angles
from dcp_jax.limits.currents import CurrentRatings, ImpliedCurrents
from dcp_jax.limits.family import Family, Multipliers
from dcp_jax.limits.lifted_cuts import LiftedCuts
from dcp_jax.limits.sides import Sides
from dcp_jax.limits.thermal import Thermal
from dcp_jax.xla.indexing import add_rows
from dcp_jax.xla.staging import array_module

__all__ = ["FAMILIES", "Family", "Multipliers", "Sides", "multipliers_of", "with_multipliers"]

# Stored models list their outputs in this order, so a new family goes last.
FAMILIES: tuple[Family, ...] = (
    Thermal(),
    Angles(),
    CurrentRatings(),
    ImpliedCurrents(),
    LiftedCuts(),
)
# The fields of `DualPrediction` that have a value per branch. The others have one per bus.
BRANCH_FIELDS = tuple(name for family in FAMILIES for sides in family.fields for name in sides)


def multipliers_of(grid: Grid, y: DualPrediction) -> list[Multipliers]:
    """The multipliers of limits in a prediction, less the fields that are None."""
    found = []
    for family in FAMILIES:
        for at, names in zip(Sides.both(grid), zip(*family.fields, strict=True), strict=True):
            values = [getattr(y, name) for name in names]
            if all(x is not None for x in values):
                found.append(Multipliers(family, at, values))
    return found


def with_multipliers(y: DualPrediction, limits: Sequence[Multipliers]) -> DualPrediction:
    """The prediction with these multipliers, and 0 at the other limits of their families."""
    fields = {}
    for family, at, values in limits:
        for names, x in zip(family.fields, values, strict=True):
            if at.whole:
                fields[names[at.second]] = x
            else:
                m = at.grid.n_branch
                rows = at.branch + m * np.ravel(at.second)
                spread = add_rows(array_module(x).zeros((2 * m, *x.shape[1:])), rows, x)
                fields |= {names[0]: spread[:m], names[1]: spread[m:]}
    return replace(y, **fields)
