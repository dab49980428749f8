"""The relaxation of one part of a problem: its bound, and how far each quantity can move in it."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import jax
import numpy as np
from scipy import sparse

from dcp_jax.completion import complete_concrete
from dcp_jax.formulation.program import ConicPoint, Program, Rows, joined, widened
from dcp_jax.formulation.units import read_primal, select
from dcp_jax.grid.islands import angles_of_products
from dcp_jax.grid.model import Array, Grid
from dcp_jax.io.clock import Clock
from dcp_jax.operators import Hermitian
from dcp_jax.primal import Primal
from dcp_jax.proofs import Proof, Step, laid_out
from dcp_jax.solvers.relaxations import Method, within_reach
from dcp_jax.tightening.ranges import Quantities
from dcp_jax.xla.batching import batch_of_one

_NARROWEST = 1e-5  # per unit; a range keeps an interior
_WIDEST = 10.0  # a wider range counts as this wide
_PROBE_ACCURACY = 0.01  # of a range's width
_SMALL_BLOCK = 3  # buses
_LOADED = 0.8  # of a rating
_STUCK = 5e-3  # of the cost: a solve that stalls with its bound so far below has not got near
_IDLE = 1e-3  # a multiplier under this share of its slack is dropped, which keeps a proof small


@dataclass(frozen=True)
class Instance:
    method: Method
    grid: Grid  # with further generators, if load may be cut
    pd: Array
    qd: Array
    voltage: Array | None  # where each solve starts
    named: Grid  # the grid that proofs are for
    shed: float  # as in `Proof`
    ignored: Array = False  # (branches,) the ratings that the solver is not given

    @cached_property
    def posed(self) -> Grid:
        return within_reach(replace(self.grid, smax=np.where(self.ignored, np.inf, self.grid.smax)))

    def simplified(self) -> Iterator["Instance"]:
        """Ever weaker relaxations, for a grid so large that the solver may get stuck in its own."""
        if self.method.block is None:
            return
        small = self
        if self.method.block > _SMALL_BLOCK:
            yield (small := replace(self, method=Method(self.grid, block=_SMALL_BLOCK)))
        if (v := self.voltage) is not None:
            grid, at = self.grid, self.grid.topology
            power = abs(v[at.f_bus] * (grid.y_ff * v[at.f_bus] + grid.y_ft * v[at.t_bus]))
            yield replace(small, ignored=power < _LOADED * grid.smax)

    @cached_property
    def quantities(self) -> Quantities:
        return Quantities(self.posed)


class Probe(NamedTuple):
    """The optimum of `weight` times one quantity, where the cost is at most the cutoff."""

    limit: int  # that it may move, as in `Proof`
    weight: float
    point: ConicPoint


class PartRelaxation:
    def __init__(self, instance: Instance, ranges: Array) -> None:
        self._instance, self.ranges, n = instance, ranges, instance.grid.n_bus
        self._limits = {"vmin": ranges[0, :n], "vmax": ranges[1, :n]}
        grid = replace(instance.posed, **self._limits)
        self._relaxation = base = instance.method.relaxation(grid, instance.pd, instance.qd)
        self._products = sparse.vstack([base.w, base.cross.real, base.cross.imag], format="csr")
        self._added = added = instance.quantities.rows(ranges)
        rows = Rows(added.rows.matrix @ self._products, added.rows.right + added.room)
        self._program = replace(base.program, limits=joined(base.program.limits, rows))

    def products(self, point: ConicPoint) -> Array:
        return self._products @ point.x[: self._products.shape[1]]

    def operating_point(self, point: ConicPoint) -> Primal:
        """One near the relaxation's, for a local solver to start from."""
        grid = self._instance.grid
        w, real, imag = np.split(self.products(point), [grid.n_bus, grid.n_bus + grid.n_branch])
        voltage = np.sqrt(w.clip(1e-4)) * np.exp(1j * angles_of_products(grid, real + 1j * imag))
        return read_primal(grid, self._relaxation.outputs(point.x), w, voltage)

    def _in_prices(self, cost: float) -> float:
        return (cost - self._relaxation.units.constant) / self._relaxation.price

    def solve(self, clock: Clock, target: float) -> tuple[ConicPoint, float, Proof]:
        """The optimum, with the bound in $/h and its step. It ends once that reaches the target."""
        solver = self._instance.method.solver(self._program, self._instance.voltage)
        point = solver.solve(clock, None, lambda found: found.bound > self._in_prices(target))
        bound, multipliers = self._completed([point], np.zeros((self._products.shape[0], 1)))
        return point, bound[0], Proof.of(Step.BOUND, self._row(multipliers)[0], self._instance.shed)

    def is_stuck(self, point: ConicPoint, bound: float) -> bool:
        cost = self._relaxation.units.cost(self._relaxation.outputs(point.x))
        return point.status == "failed" and not bound >= cost - _STUCK * abs(cost)

    def probes(
        self, limits: Array, seen: Array, costs: tuple[float, float], clock: Clock
    ) -> list[Probe]:
        """`costs` are the part's bound and the cutoff. `seen` (2, quantities) holds the least and
        the greatest values at known points, and is updated: a limit near one cannot move far."""
        quantities, found = self._instance.quantities, []
        program = self._under(costs[1])
        solver = self._instance.method.solver(program, self._instance.voltage)
        objectives = widened(quantities.matrix @ self._products, len(program.linear))
        ranges, spare = (
            quantities.squared(self.ranges),
            max(costs[1] - costs[0], 1e-4 * abs(costs[1])),
        )
        for limit in limits.tolist():
            side, k = divmod(limit, ranges.shape[1])
            width = min(ranges[1, k] - ranges[0, k], _WIDEST)
            if (
                abs(seen[side, k] - ranges[side, k]) < 5 * _PROBE_ACCURACY * width
                or clock.left() <= 0
            ):
                continue
            # So weighted, the cutoff's multiplier is about 1 or more, as the cost's would be.
            weight = (1 - 2 * side) * 10 * spare / self._relaxation.price / width
            linear, close = (
                weight * objectives[[k]].toarray()[0],
                _PROBE_ACCURACY * abs(weight) * width,
            )

            def enough(at: ConicPoint, linear: Array = linear, close: float = close) -> bool:
                return at.violation < 1e-3 and linear @ at.x - at.bound < close

            point = solver.solve(clock, linear, enough, 1e-7)
            values = objectives @ point.x
            seen[0], seen[1] = np.fmin(seen[0], values), np.fmax(seen[1], values)
            if point.prices[-1] < 0:
                found.append(Probe(limit, weight, point))
        return found

    def _under(self, cutoff: float) -> Program:
        """With the equation cost + slack = cutoff, in which new variables bound the squares."""
        old = self._program
        squared, size = np.flatnonzero(old.quadratic), len(old.linear)
        own = squared - size + len(old.start)
        new = old.with_variables(
            np.c_[old.buses[:, own], [-1, -1]], np.append(old.start[own] ** 2 / 2, 0) + 1
        )
        cost = sparse.csr_array(np.r_[old.linear, 2 * old.quadratic[squared], 1.0][None])
        return replace(
            new,
            quadratic=0 * new.quadratic,
            equations=joined(new.equations, Rows(cost, np.array([self._in_prices(cutoff)]))),
            limits=joined(new.limits, Rows(-select([size + len(own)], cost.shape[1]), np.zeros(1))),
            parabolas=np.array([squared, size + np.arange(len(own))]),
        )

    def steps(self, probes: list[Probe], cutoff: float) -> list[Proof]:
        """Each moves its limit to the value beyond which everything costs the cutoff or more."""
        grid, quantities = self._instance.grid, self._instance.quantities
        side, k = np.divmod([probe.limit for probe in probes], self.ranges.shape[1])
        # Over the cutoff's multiplier, a probe's are those of cost + weight x quantity.
        points = [self._thinned(_divided(x.point, -x.point.prices[-1])) for x in probes]
        weight = self._relaxation.price * np.array([x.weight / -x.point.prices[-1] for x in probes])
        bound, mu = self._completed(points, quantities.matrix[k].T.toarray() * weight)
        value = (bound - cutoff) / weight - np.sign(weight) * 1e-2 * _NARROWEST
        value = np.where(k < grid.n_bus, np.sqrt(value.clip(0)), value)
        low, high = self.ranges[:, k]
        value = np.where(
            side, value.clip(low + _NARROWEST, None), value.clip(None, high - _NARROWEST)
        )
        for column, (kind, part) in enumerate(
            zip(*np.divmod(k - grid.n_bus, grid.n_branch), strict=True)
        ):
            if kind < 0:
                mu["mu_w"][k[column], column] += weight[column]
            else:  # the part that is cut off has the value as its opposite limit
                name = f"mu_{'pq'[kind]}_{'min' if side[column] else 'max'}"
                mu[name][part, column] += abs(weight[column])
        rows = zip(probes, value.tolist(), self._row(mu), strict=True)
        return [
            Proof.of(Step.TIGHTEN, row, self._instance.shed, x.limit, to)
            for x, to, row in rows
            if np.isfinite(to)
        ]

    def _row(self, multipliers: dict[str, Array]) -> Array:
        return laid_out(self._instance.named, multipliers)

    def _completed(
        self, points: list[ConicPoint], further: Array
    ) -> tuple[Array, dict[str, Array]]:
        """(points,) bounds on the cost plus `further` (products, points), and their multipliers."""
        instance, base, added = self._instance, self._relaxation, self._added
        grid, first = replace(instance.grid, **self._limits), len(base.program.limits.right)
        on_added = base.price * np.array(
            [x.on_limits[first : first + len(added.room)] for x in points]
        )
        slopes = added.rows.matrix.T @ on_added.T + further
        diagonal, real, imag = np.split(slopes, [grid.n_bus, grid.n_bus + grid.n_branch])
        y = _columns([base.prediction(point) for point in points])
        columns, pd, qd = batch_of_one((grid, instance.pd, instance.qd))
        pd, qd = (np.broadcast_to(x, y.lam_p.shape) for x in (pd, qd))
        dual = complete_concrete(columns, y, pd, qd, Hermitian(diagonal, real / 2, imag / 2))
        named = _columns([added.named(row, grid.n_branch) for row in on_added])
        return dual.bound - on_added @ added.rows.right, vars(dual) | named | {"mu_w": dual.mu_w}

    def _thinned(self, point: ConicPoint) -> ConicPoint:
        limits, discs, x = (
            self._program.limits,
            self._program.discs,
            point.x[: len(self._program.linear)],
        )
        on_limits, idle = point.on_limits[: len(limits.right)], _IDLE
        return point._replace(
            on_limits=on_limits * (on_limits > idle * (limits.right - limits.matrix @ x)),
            on_discs=point.on_discs
            * (abs(point.on_discs) > idle * (discs.right - abs(discs.matrix @ x))),
        )


def _divided(point: ConicPoint, by: float) -> ConicPoint:
    return point._replace(
        prices=point.prices / by, on_limits=point.on_limits / by, on_discs=point.on_discs / by
    )


def _columns(trees: list) -> Array:
    return jax.tree.map(lambda *x: np.stack(x, axis=-1), *trees)
