"""A proof of a bound: one dual solution, or several with the steps that join them.

The steps are read in order. Each works on a *part* of the problem: the feasible points whose
quantities lie in some ranges. The quantities are |V| at each bus, and then p and q into the from
end of each branch. The first part is the whole problem.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from dcp_jax.grid.model import Array, Grid


class Step(IntEnum):
    BOUND = 0  # its multipliers bound the part; the next step takes up the part set aside last
    RAY = 1  # the same, with multipliers that show at zero costs that the part is empty
    TIGHTEN = 2  # a limit moves to a value; its multipliers bound what that cuts off
    BRANCH = 3  # a limit moves to a value, and what that cuts off is set aside
    RENEW = 4  # the next tightenings use the inequalities of the present ranges, not of wider ones


# The multipliers, laid end to end in this order. Those of `Dual` keep their names. The last six
# belong to the ranges of a branch's p and q, and to the two secants of docs/verification.md.
MULTIPLIERS = {
    "bus": "lam_p lam_q mu_w rho_bus",
    "generator": "mu_pg_min mu_pg_max mu_capability_min mu_capability_max",
    "branch": """nu_p_fr nu_q_fr nu_p_to nu_q_to mu_angle_min mu_angle_max mu_current_fr
        mu_current_to rho_fr rho_to mu_cut_min mu_cut_max
        mu_p_min mu_q_min mu_p_max mu_q_max mu_secant_min mu_secant_max""",
}


@dataclass(frozen=True, eq=False)
class Proof:
    """For `verify_proof`, which trusts nothing in it."""

    # (steps, 4) the `Step`, the limit that it moves, the new value, and its number of multipliers.
    # Limits count the quantities' lower ones first, and then the upper ones.
    steps: Array
    places: Array  # of the multipliers that are not 0, step after step
    values: Array
    shed: float = np.inf  # $/MWh; the bound holds even if load may be cut at this price

    @classmethod
    def of(
        cls, step: Step, multipliers: Array, shed: float, limit: int = 0, value: float = 0.0
    ) -> "Proof":
        """One step, with a row of `laid_out`."""
        places = np.flatnonzero(multipliers)
        steps = np.array([[step, limit, value, len(places)]], float)
        return cls(steps, places.astype(np.int32), multipliers[places], shed)

    @classmethod
    def joined(cls, parts: Sequence["Proof"]) -> "Proof":
        arrays = zip(*((x.steps, x.places, x.values) for x in parts), strict=True)
        steps, places, values = map(np.concatenate, arrays)
        return cls(steps, places, values, parts[0].shed)


def positions(grid: Grid) -> dict[str, slice]:
    """Where each kind of multiplier lies."""
    sizes, found, end = {"bus": grid.n_bus, "generator": grid.n_gen, "branch": grid.n_branch}, {}, 0
    for part, names in MULTIPLIERS.items():
        for name in names.split():
            found[name] = slice(end, end := end + sizes[part])
    return found


def laid_out(grid: Grid, multipliers: Mapping[str, Array]) -> Array:
    """(batch, places) from (parts, batch) arrays. Those of further generators are left out."""
    where = positions(grid)
    found = np.zeros((np.shape(multipliers["lam_p"])[1], where["mu_secant_max"].stop))
    for name, part in where.items():
        if (values := multipliers.get(name)) is not None:
            found[:, part] = values[: part.stop - part.start].T
    return found
