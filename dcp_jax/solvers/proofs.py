"""Proofs that no operating point serves a load. Each is a ray that `verify_ray` has accepted."""

from dcp_jax.certificates.rays import checked_ray, without_costs
from dcp_jax.duals import Dual
from dcp_jax.formulation.program import ConicPoint
from dcp_jax.formulation.relaxation import Relaxation
from dcp_jax.formulation.units import build_units
from dcp_jax.grid.changes import Changes, apply_changes
from dcp_jax.grid.model import Array, Grid
from dcp_jax.io.clock import Clock
from dcp_jax.solvers.relaxations import Method, within_reach

_SHEDDING = 100.0  # only scales the start, which then sheds little
_SERVED = 1e-6  # per unit; where the relaxation comes so close to the load, the search ends
_CLOSE = 0.03  # relative; a ray so near the best one names the same limits, and is a deep cut


def search_ray(
    grid: Grid,
    pd: Array,
    qd: Array,
    changes: Changes | None = None,
    clock: Clock | None = None,
    bus_currents: bool = False,
) -> Dual | None:
    """Maximize the bound at zero costs among duals whose prices are at most 1 in size.

    The maximum is the least load that sdp+ must shed or add, so it is 0 unless a ray exists. With
    `bus_currents` the ray's bound is not affine in the load.
    """
    posed = without_costs(within_reach(apply_changes(grid, changes)))
    method, units = Method(posed, bus_currents=bus_currents), build_units(posed).elastic(_SHEDDING)
    relaxation = Relaxation(posed, "sdp+", method.products, units, 1.0, (pd, qd), bus_currents)
    found: list[Dual | None] = [None]

    def proved(point: ConicPoint) -> Dual | None:
        y = relaxation.prediction(point)
        found[0] = checked_ray(grid, y, pd, qd, changes, affine=not bus_currents)
        return found[0]

    def enough(point: ConicPoint) -> bool:
        cost = relaxation.program.linear @ point.x
        close = point.bound > (1 - _CLOSE) * cost
        return cost < _SERVED * _SHEDDING or bool(close and proved(point))

    last = method.solver(relaxation.program, None).solve(clock or Clock(), None, enough)
    return found[0] or proved(last)
