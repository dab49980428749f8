"""The relaxations of a grid, by our own conic method or by Clarabel."""

import time
from dataclasses import replace
from functools import lru_cache

import numpy as np

from dcp_jax import native
from dcp_jax.completion import largest_cost
from dcp_jax.formulation import Model
from dcp_jax.formulation.cliques import small_cliques
from dcp_jax.formulation.lifting import Lifting, joined_pairs
from dcp_jax.formulation.program import Program
from dcp_jax.formulation.relaxation import Relaxation
from dcp_jax.formulation.units import build_units, read_primal
from dcp_jax.grid.model import Array, Grid
from dcp_jax.grid.reach import far_dc_limits, without_any_far_limit
from dcp_jax.grid.topology import Topology
from dcp_jax.io.clock import Clock
from dcp_jax.limits.bus_currents import stars_at
from dcp_jax.newton.ac import starting_voltage
from dcp_jax.newton.blocks import Blocks
from dcp_jax.newton.conic import ConicNewton
from dcp_jax.solvers.solution import Solution

MOST_OPERATIONS = 2.5e10  # in a step of our method, which then takes some two seconds
_BLOCKS = (3, 4, 5, 7, 10)  # the sizes to which cliques may be split

_whole_blocks = lru_cache(maxsize=8)(Blocks)


class Method:
    """A solver with its variables for W. They serve the grid under any limits and costs."""

    def __init__(
        self,
        grid: Grid,
        model: Model = "sdp+",
        bus_currents: bool = True,
        block: int | None = None,
        own: bool = True,
    ) -> None:
        """`own` takes our method if there is a compiler. `block` is the most buses in one."""
        self.model, self.bus_currents, self._grid = model, bus_currents, grid
        links = stars_at(grid.topology).links if bus_currents else grid.topology
        self.products: Blocks | Lifting
        if own and native.built():
            self.products, self.block = _choose_blocks(grid, links, model, block)
        else:
            from dcp_jax.solvers.conic import choose_cliques  # which loads Clarabel

            cliques, self.block = choose_cliques(grid, joined_pairs(grid, links), model, block)
            self.products = Lifting(grid, cliques)

    def relaxation(self, grid: Grid, pd: Array, qd: Array) -> Relaxation:
        units = build_units(grid)
        price = units.marginal_price(pd.sum())
        return Relaxation(
            grid, self.model, self.products, units, price, (pd, qd), self.bus_currents
        )

    def solver(self, program: Program, voltage: Array | None) -> ConicNewton:
        """`voltage` is where our method starts; by default, at no load."""
        if isinstance(self.products, Blocks):
            voltage = starting_voltage(self._grid) if voltage is None else voltage
            return ConicNewton(self._grid, self.products, program, voltage)
        from dcp_jax.solvers.conic import ConicSolver

        return ConicSolver(self.products, program)  # type: ignore[return-value]


def _choose_blocks(
    grid: Grid, links: Topology, model: Model, block: int | None
) -> tuple[Blocks, int | None]:
    """The whole cliques if they are affordable, and otherwise the largest blocks that are."""
    pairs = np.unique(np.sort(np.c_[links.f_bus, links.t_bus]), axis=0)
    if model == "soc" or block is not None:
        cliques = pairs.tolist() if block is None else small_cliques(grid, pairs, block)
        return Blocks(links, cliques), block
    whole = _whole_blocks(links)
    operations = (whole.orders**6.0).sum() / 3
    if operations <= MOST_OPERATIONS:
        return whole, None
    chosen = _choose_blocks(grid, links, model, _BLOCKS[0])
    for size in _BLOCKS[1:]:
        if (larger := _choose_blocks(grid, links, model, size))[0].operations() > MOST_OPERATIONS:
            break
        chosen = larger
    return chosen


def within_reach(grid: Grid) -> Grid:
    """Without limits such as 1e9, which would cost a conic solver its accuracy."""
    dc, (low, high) = grid.dcline, far_dc_limits(grid)
    near = without_any_far_limit(grid)
    if not (low.any() or high.any()):
        return near
    pmin, pmax = np.where(low, -np.inf, dc.pmin), np.where(high, np.inf, dc.pmax)
    return replace(near, dcline=replace(near.dcline, pmin=pmin, pmax=pmax))


class RelaxationSolver:
    def __init__(self, grid: Grid, method: Method, time_limit: float | None = None) -> None:
        self._grid, self._method, self._time_limit = grid, method, time_limit
        self.block = method.block

    def __call__(self, pd: Array, qd: Array) -> Solution:
        return solve_relaxation(self._method, self._grid, pd, qd, Clock(self._time_limit))


def solve_relaxation(
    method: Method,
    grid: Grid,
    pd: Array,
    qd: Array,
    clock: Clock,
    voltage: Array | None = None,
    target: float = np.inf,
) -> Solution:
    """The work ends once the bound is likely to reach `target`, in $/h."""
    relaxation = method.relaxation(grid, pd, qd)
    units, began = relaxation.units, time.perf_counter()
    if voltage is None and isinstance(method.products, Blocks):
        voltage = starting_voltage(grid, (pd, qd), clock)
    aim = (min(target, largest_cost(grid)) - units.constant) / relaxation.price
    point = method.solver(relaxation.program, voltage).solve(clock, None, lambda x: x.bound > aim)
    split = f", with blocks of at most {method.block} buses" if method.block else ""
    found = Solution(point.status, time.perf_counter() - began, point.message + split)  # type: ignore[arg-type]
    if point.status != "unbounded":
        found = replace(found, prediction=relaxation.prediction(point))
    if point.status in ("unbounded", "failed"):
        return found
    u = relaxation.outputs(point.x)
    return replace(found, objective=units.cost(u), primal=read_primal(grid, u, point.x[: len(pd)]))
