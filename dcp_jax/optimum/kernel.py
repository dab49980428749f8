"""Linear systems in the Lagrangian's Hessian, by the Newton method's own block factorization."""

from dataclasses import replace
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np

from dcp_jax import native
from dcp_jax.formulation.units import UnitModel
from dcp_jax.grid.model import Array, Grid
from dcp_jax.native.tables import rows, struct, succeed
from dcp_jax.newton.ac import AcAnalysis
from dcp_jax.optimum.callbacks import Packing, for_each_right
from dcp_jax.optimum.conditions import OUTPUTS, in_prices_of, owners
from dcp_jax.optimum.solving import Optimum, units_of
from dcp_jax.xla.batching import instance_of


def solve_by_blocks(packing: Packing, grid: Array, optimum: Optimum, right: Array) -> Array:
    """`grid` is packed."""
    arrays = grid, optimum.price[None], optimum.unknowns, optimum.active.sides
    return for_each_right(partial(_solve, packing), len(optimum.references), right, *arrays)


class _Linearized(NamedTuple):
    analysis: AcAnalysis
    places: Array  # of `SensitivityJob`
    sizes: list[int]  # of `AcInstances`, after the count
    tables: tuple[Array, ...]


@np.errstate(all="ignore")  # a failed row's result is not used
def _solve(
    packing: Packing, rights: Array, grids: Array, price: Array, unknowns: Array, sides: Array
) -> Array:
    if len(grids) == 1:
        posed = _shared_grid(packing, grids.tobytes(), price[0, 0])
    else:
        posed = _pose(packing, grids, price[:, 0])
    rights, (count, each, size) = np.array(rights, order="C"), rights.shape
    arrays = (*posed.tables, *map(np.ascontiguousarray, (unknowns, sides)), rights)
    words = [size, each, posed.places.ctypes.data, count, *posed.sizes, *rows(*arrays)]
    succeed(native.solvers().dcp_ac_solve_linear(posed.analysis.workspace(), struct(words, arrays)))
    return rights


@lru_cache(maxsize=4)
def _shared_grid(packing: Packing, numbers: bytes, price: float) -> _Linearized:
    return _pose(packing, np.frombuffer(numbers)[None], price)


def _pose(packing: Packing, grids: Array, price: Array) -> _Linearized:
    grid = in_prices_of(packing.unpack(grids), price)
    (analysis, places), units = _structure(packing, grids.shape[1]), _free_units(grid)
    tables, no_load = analysis.tables, np.zeros((1, grid.n_bus), complex)
    of_network = no_load, tables.of_buses(grid, None, 0.0), tables.of_branches(grid)
    sizes = [grid.n_bus, grid.n_branch, units.size, len(units.low)]
    return _Linearized(analysis, places, sizes, (*of_network, *tables.of_units(grid, units, 1.0)))


def _free_units(grid: Grid) -> UnitModel:
    """No output is fixed and no cost has a kink, since the active set alone says what is held."""
    costs = [replace(cost, kink=0 * cost.kink) for cost in (grid.gen.cost, grid.dcline.cost)]
    gen, dc = replace(grid.gen, cost=costs[0], capability=None), replace(grid.dcline, cost=costs[1])
    units = units_of(replace(grid, gen=gen, dcline=dc))
    unlimited = np.full_like(units.upper, np.inf)
    units = replace(units, lower=-unlimited, upper=unlimited)
    if (lines := grid.gen.capability) is None:
        return units
    leader, slope = np.tile(np.arange(grid.n_gen), 2), np.r_[lines.low_slope, lines.high_slope]
    follower, far = leader + grid.n_gen + grid.n_dcline, np.full_like(slope, np.inf)
    return replace(units, leader=leader, follower=follower, slope=slope, low=-far, high=far)


@lru_cache(maxsize=8)
def _structure(packing: Packing, numbers: int) -> tuple[AcAnalysis, Array]:
    """What the topology alone decides: the order of work, and the places of the unknowns."""
    grid = instance_of(packing.unpack(np.ones((1, numbers))), 0)
    analysis, kinds, n, m = AcAnalysis(grid), owners(grid), grid.n_bus, grid.n_branch
    bus, end = analysis.tables.place, 2 * n + analysis.tables.end_place
    outputs = sum(len(kinds[name][1]) for name in OUTPUTS)
    lines = 2 * grid.n_gen * ("on_low_line" in kinds)
    # Of two opposite limits, the upper one stands for both.
    places = [*(4 * bus + k for k in range(4)), np.arange(outputs), 2 * bus, end[:m], end + 2 * m]
    places += [end + 4 * m] * ("on_current" in kinds)
    return analysis, np.concatenate([*places, 2 * n + 6 * m + 2 * np.arange(outputs + lines)])
