"""The solves behind `optimal_point`, on the host."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from dcp_jax import native
from dcp_jax.duals import DualPrediction
from dcp_jax.formulation.units import UnitModel, build_units, read_primal
from dcp_jax.grid.invariants import holds
from dcp_jax.grid.model import Array, Grid
from dcp_jax.newton.ac import FLAT, NEAR, AcAnalysis, AcNewton
from dcp_jax.newton.warm import start_from_point
from dcp_jax.optimum.active_set import find_active_set
from dcp_jax.optimum.callbacks import Packing
from dcp_jax.optimum.conditions import VARIABLES, ActiveSet, in_prices_of, owners
from dcp_jax.primal import Primal
from dcp_jax.solvers.newton import NewtonSolver
from dcp_jax.solvers.solution import Solution
from dcp_jax.solvers.solver import LEAST_STARTS
from dcp_jax.verify.dispatch import examine_all
from dcp_jax.xla.batching import batch_of_one, instance_of

# At the usual tolerances, a limit that nearly binds cannot be told from one that barely does.
_SHARPENINGS, _IPOPT_TOLERANCE = 3, 1e-10


class Optimum(NamedTuple):
    """Of one instance, or of several that come first. A failed one's numbers mean nothing."""

    converged: Array
    cost: Array  # $/h
    price: Array  # $/h per unit: the typical one, in which the multipliers are counted
    references: Array  # (buses,) the first bus of each one's island
    unknowns: Array  # of conditions.py
    active: ActiveSet

    @classmethod
    def blank(cls, grid: Grid, *count: int) -> "Optimum":
        sizes = {name: len(which) for name, (_, which) in owners(grid).items()}
        size, variables = sum(sizes.values()), sum(sizes[name] for name in VARIABLES)
        kinks = (x.cost.kink.shape[:2] for x in (grid.gen, grid.dcline))
        return cls(
            np.zeros(count, bool),
            np.zeros(count),
            np.ones(count),
            np.zeros((*count, grid.n_bus), np.int32),
            np.zeros((*count, size)),
            ActiveSet(*(np.zeros(count + x, np.int8) for x in ((size - variables,), *kinks))),
        )


def units_of(grid: Grid) -> UnitModel:
    """`build_units` where the losses of DC lines have a batch too."""
    dc, standing_loss = grid.dcline, np.zeros(grid.pd.shape)
    first = replace(dc, loss0=dc.loss0[:, :1], loss1=dc.loss1[:, :1])
    units = build_units(replace(grid, dcline=first))
    injects = units.injects.repeat(grid.pd.shape[1], axis=2)
    injects[1, grid.n_gen : grid.n_gen + grid.n_dcline] = 1 - dc.loss1
    np.add.at(standing_loss, grid.topology.dc_t_bus, dc.loss0)
    return replace(units, injects=injects, standing_loss=standing_loss)


class PosedGrids:
    """One grid or a batch, each with its costs in its own typical price."""

    def __init__(self, packing: Packing, rows: Array) -> None:
        grid = packing.unpack(rows)
        self.valid = holds(grid)
        if not self.valid.any():
            return
        if not self.valid.all():
            grid = packing.unpack(np.where(self.valid[:, None], rows, rows[self.valid.argmax()]))
        self.price = np.array([*_typical_prices(grid)])
        self.grid = grid = in_prices_of(grid, self.price)
        self.newton = AcNewton(AcAnalysis(instance_of(grid, 0)), grid, units_of(grid))
        self._solver: Any = None

    def solve_alone(self, row: int, pd: Array, qd: Array) -> Solution:
        """From the starts that `make_solver` tries."""
        with _one_at_a_time():
            shared = len(self.price) == 1
            solver = self._solver or _solver_for(instance_of(self.grid, row))
            self._solver = solver if shared else None
            for attempt in range(LEAST_STARTS):
                if (solution := solver(pd, qd, attempt)).primal is not None:
                    break
            return solution


def _typical_prices(grid: Grid) -> Iterator[float]:
    units = units_of(grid)
    for row, load in enumerate(grid.pd.sum(axis=0)):
        read = {name: vars(units)[name] for name in ("lower", "upper", "linear", "quadratic")}
        own = instance_of(read | {"injects": units.injects}, row)
        yield replace(units, **own).marginal_price(load)


def _solver_for(grid: Grid) -> Any:
    if native.built():
        return NewtonSolver(grid, sharpenings=_SHARPENINGS)
    from dcp_jax.solvers.ac import AcSolver  # which loads Ipopt

    return AcSolver(grid, tolerance=_IPOPT_TOLERANCE)


def _one_at_a_time() -> AbstractContextManager:
    from dcp_jax.dispatch.hard import IPOPT

    return nullcontext() if native.built() else IPOPT


@lru_cache(maxsize=4)
def _shared_grid(packing: Packing, numbers: bytes) -> PosedGrids:
    return PosedGrids(packing, np.frombuffer(numbers)[None])


@np.errstate(all="ignore")  # a row with a number that is not finite only fails
def solve_rows(packing: Packing, grids: Array, loads: Array, starts: Array = None) -> Optimum:
    """Each array has a row for each instance, or one for all.

    Args:
        grids: packed.
        loads: complex.
        starts: complex; the voltages, and then the outputs in the order of `UnitModel`.
    """
    count = max(len(grids), len(loads), 0 if starts is None else len(starts))
    posed = (
        _shared_grid(packing, grids.tobytes()) if len(grids) == 1 else PosedGrids(packing, grids)
    )
    found = Optimum.blank(packing.unpack(grids[:1]), count)
    if not posed.valid.any():
        return found
    load = np.broadcast_to(loads, (count, loads.shape[1])).T
    pd, qd = np.ascontiguousarray(load.real), np.ascontiguousarray(load.imag)
    usable, newton = posed.valid & np.isfinite(load).all(axis=0), posed.newton
    found.price[:], found.references[:] = posed.price, newton.references.T

    def keep(rows: slice, grid: Grid, x: Primal, y: DualPrediction, converged: Array) -> None:
        check = examine_all(grid, x, pd[:, rows], qd[:, rows])
        found.converged[rows] = converged & check.ok & usable[rows]
        found.cost[rows] = check.cost * found.price[rows]
        unknowns, active = find_active_set(grid, x, y)
        for kept, new in zip((found.unknowns, *found.active), (unknowns, *active), strict=True):
            kept[rows] = np.moveaxis(new, -1, 0)

    if native.built():
        start = None if starts is None else start_from_point(newton, _point(posed, starts, count))
        settings = replace(FLAT if start is None else NEAR, sharpenings=_SHARPENINGS)
        batch = newton.solve(pd, qd, settings, start)
        keep(slice(None), posed.grid, batch.point, batch.prediction, batch.status == "converged")
    for row in np.flatnonzero(usable & ~found.converged).tolist():
        solution = posed.solve_alone(row, pd[:, row], qd[:, row])
        if solution.primal is not None and solution.prediction is not None:
            own = instance_of(posed.grid, row), solution.primal, solution.prediction
            keep(slice(row, row + 1), *batch_of_one(own), True)
    return found


def _point(posed: PosedGrids, starts: Array, count: int) -> Primal:
    voltage, outputs = np.split(
        np.broadcast_to(starts.T, (starts.shape[1], count)), [posed.grid.n_bus]
    )
    return read_primal(posed.grid, outputs.real, abs(voltage) ** 2, voltage)
