"""The Lagrangian near an optimum, whose gradient is 0 there: the optimality conditions.

The limits that bind are *held*, as equations, and the others are let go. The Hessian is then the
Newton matrix of native/ac/, so each limit has the form that it has there. Costs are in typical
prices. NumPy arrays may share a trailing batch axis.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np

from dcp_jax.grid.model import Array, Cost, Grid
from dcp_jax.newton.ac_tables import LEAST_RATING
from dcp_jax.optimum.equations import at_ends, end_flows, lacking_power, nearest_turn, squared
from dcp_jax.primal import Primal
from dcp_jax.xla.staging import xp

OUTPUTS = ("pg", "p_dc", "qg", "q_dc_fr", "q_dc_to")  # in the order of `UnitModel`
VARIABLES = ("log_size", "angle", "lam_p", "lam_q", *OUTPUTS)


class ActiveSet(NamedTuple):
    """What binds at an optimum."""

    sides: Array  # (limits,) 1 where the upper limit is held, -1 the lower, and 0 neither
    gen_kinks: Array  # (generators, kinks) 1 where the output is past the knot, 0 at it, -1 before
    dc_kinks: Array


def owners(grid: Grid) -> dict[str, tuple[str, Array]]:
    """The unknowns, in order: for each kind, the kind of part that they belong to, and which.

    After the `VARIABLES` come the multipliers of `limits`, positive at an upper limit.
    """
    counts = {"bus": grid.n_bus, "branch": grid.n_branch, "gen": grid.n_gen, "dc": grid.n_dcline}
    bus, branch, gen, dc = ((part, np.arange(count)) for part, count in counts.items())
    ends, outputs = ("branch", np.tile(branch[1], 2)), (gen, dc, gen, dc, dc)
    found = dict(zip(VARIABLES, (bus, bus, bus, bus, *outputs), strict=True))
    found |= {"on_voltage": bus, "on_angle": branch, "on_power": ends}
    found |= {"on_current": ends} if grid.imax is not None else {}
    found |= {f"on_{name}": found[name] for name in OUTPUTS}
    return found | ({"on_low_line": gen, "on_high_line": gen} if grid.gen.capability else {})


def by_kind(grid: Grid, values: Array) -> dict[str, Array]:
    """The parts of a vector of the unknowns."""
    sizes = {name: len(which) for name, (_, which) in owners(grid).items()}
    return dict(zip(sizes, xp.split(values, np.cumsum([*sizes.values()])[:-1]), strict=True))


def point_of(z: dict[str, Array]) -> Primal:
    size = xp.exp(z["log_size"])
    voltage = size * xp.cos(z["angle"]) + 1j * (size * xp.sin(z["angle"]))
    return Primal(size**2, voltage, **{name: z[name] for name in OUTPUTS})


def in_prices_of(grid: Grid, price: Array) -> Grid:
    """With the costs divided by a typical price."""

    def scaled(units: Any) -> Any:
        cost = jax.tree.map(lambda x: x / price, units.cost)
        return replace(units, cost=replace(cost, knot=units.cost.knot))

    return replace(grid, gen=scaled(grid.gen), dcline=scaled(grid.dcline))


def without_kinks(grid: Grid, gen_kinks: Array, dc_kinks: Array) -> Grid:
    """Each cost becomes the piece that its unit is on. A knot that holds one becomes its `pmax`."""

    def smooth(units: Any, kinks: Array) -> Any:
        if not (cost := units.cost).kink.shape[1]:
            return units
        rise, is_at = xp.where(kinks > 0, cost.kink, 0.0), kinks == 0
        pmax = xp.where(is_at.any(axis=1), xp.where(is_at, cost.knot, 0.0).sum(axis=1), units.pmax)
        c0, c1 = cost.c0 - (rise * cost.knot).sum(axis=1), cost.c1 + rise.sum(axis=1)
        return replace(units, pmax=pmax, cost=Cost(c0, c1, cost.c2, rise[:, :0], rise[:, :0]))

    return replace(grid, gen=smooth(grid.gen, gen_kinks), dcline=smooth(grid.dcline, dc_kinks))


def limits(grid: Grid, z: dict[str, Array], x: Primal, power: Array) -> dict[str, tuple]:
    """(low, value, high) under the name of each kind's multipliers."""
    gen, dc = grid.gen, grid.dcline

    def rated(rating: Array, square: Array) -> tuple:
        rating = xp.concatenate([rating, rating])
        size = xp.where(rating < np.inf, xp.maximum(rating, LEAST_RATING), 1.0)
        excess = (squared(power) / size - size * square) / 2
        return -np.inf, excess, xp.where(rating < np.inf, 0.0, np.inf)

    lowest, highest = (xp.log(xp.maximum(v, 1e-30)) for v in (grid.vmin, grid.vmax))
    across = nearest_turn(grid, xp.subtract(*at_ends(grid, z["angle"])))
    found = {
        "on_voltage": (lowest, z["log_size"], highest),
        "on_angle": (grid.angmin, across, grid.angmax),
        "on_power": rated(grid.smax, 1.0),
    }
    if grid.imax is not None:
        found["on_current"] = rated(grid.imax, xp.concatenate(at_ends(grid, x.w)))
    found |= {
        "on_pg": (gen.pmin, x.pg, gen.pmax),
        "on_p_dc": (dc.pmin, x.p_dc, dc.pmax),
        "on_qg": (gen.qmin, x.qg, gen.qmax),
        "on_q_dc_fr": (dc.qmin_fr, x.q_dc_fr, dc.qmax_fr),
        "on_q_dc_to": (dc.qmin_to, x.q_dc_to, dc.qmax_to),
    }
    if (lines := gen.capability) is not None:
        found["on_low_line"] = lines.low, x.qg - lines.low_slope * x.pg, np.inf
        found["on_high_line"] = -np.inf, x.qg - lines.high_slope * x.pg, lines.high
    return found


def lagrangian(unknowns: Array, grid: Grid, load: Array, active: ActiveSet) -> Array:
    """Of one instance. A multiplier that is let go adds -z^2 / 2, which keeps it at 0."""
    grid, z = without_kinks(grid, active.gen_kinks, active.dc_kinks), by_kind(grid, unknowns)
    x, sides = point_of(z), active.sides
    power = end_flows(grid, x.voltage)[1]
    lacking = lacking_power(grid, x, power, load)
    total = (z["lam_p"] * lacking.real + z["lam_q"] * lacking.imag).sum()
    for cost, p in ((grid.gen.cost, x.pg), (grid.dcline.cost, x.p_dc)):
        total += (cost.c0 + (cost.c1 + cost.c2 * p) * p).sum()
    for name, (low, value, high) in limits(grid, z, x, power).items():
        side, sides = sides[: len(value)], sides[len(value) :]
        excess = xp.where(side == 0, -z[name] / 2, value - xp.where(side > 0, high, low))
        total += (z[name] * excess).sum()
    return total
