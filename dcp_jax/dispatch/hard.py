"""The stages for one instance that has no dispatch yet, or whose gap is too wide."""

import sys
import threading
import time
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from dcp_jax import native
from dcp_jax.certificates.shortage import shortage_ray
from dcp_jax.completion import largest_cost
from dcp_jax.dispatch.imbalance import Imbalance, least_imbalance
from dcp_jax.dispatch.reasons import why_failed, why_ruled_out
from dcp_jax.dispatch.result import DispatchResult
from dcp_jax.dispatch.worksheet import Worksheet
from dcp_jax.duals import Dual
from dcp_jax.gaps import gap, scale
from dcp_jax.grid.model import Grid
from dcp_jax.io.clock import Clock
from dcp_jax.newton.ac import CAREFUL, NEAR, AcNewton, AcSettings, AcStart
from dcp_jax.newton.warm import start_from_point
from dcp_jax.primal import Primal
from dcp_jax.solvers import Solution
from dcp_jax.solvers.newton import numbered_start
from dcp_jax.solvers.proofs import search_ray
from dcp_jax.solvers.relaxations import Method
from dcp_jax.tightening import Instance, close_gap
from dcp_jax.verify import verify_proof
from dcp_jax.xla.batching import batch_of_one, instance_of

if TYPE_CHECKING:
    from dcp_jax.dispatch.dispatcher import Dispatcher

_RESTARTS = 3  # before giving up, and before a gap is worked on
_FROM_FEASIBLE = replace(CAREFUL, barrier=0.1)
_AIM = 0.9  # of the gap that is asked for, which leaves room for the check's rounding
_LEAST_GAP = 2e-4  # %; below this a solver's accuracy is to blame, and nothing tightens
_TIMED_CHECKS = 50  # up to so many steps, the time of one's check is measured in each round
IPOPT = threading.Lock()  # its linear solver is not safe on threads


class HardRow:
    """Call it for the result. It is the `Goal` of its own tightening."""

    def __init__(
        self,
        dispatcher: "Dispatcher",
        sheet: Worksheet,
        wanted: float,
        cancelled: threading.Event,
    ) -> None:
        self._dispatcher, self._sheet, self._wanted = dispatcher, sheet, wanted
        self._load = sheet.pd[:, 0], sheet.qd[:, 0]
        self._clock, self._stages = Clock(sheet.seconds[0], cancelled), self._find_dispatch()
        self._message = ""  # of the last solver that gave up
        self._nearest: Imbalance | None = None
        self._checking = 0.0  # seconds for one step of a proof
        self._shown = time.monotonic()

    def __call__(self, on_callers_thread: bool) -> DispatchResult | None:
        """Ipopt answers Ctrl-C only on that thread, so elsewhere this returns None before it."""
        result = self._sheet.result
        with self._clock.counting():
            while result.status[0] == "failed" and self._clock.left() > 0:
                if (needs_ipopt := next(self._stages, None)) is None:
                    break
                if needs_ipopt and not on_callers_thread:
                    return None
            if self._sheet.gap()[0] > self._wanted and self._clock.left() > 0:
                self._narrow()
            if result.status[0] == "failed":
                result.reason[0] = why_failed(
                    self._sheet, self._clock, self._nearest, self._message
                )
        return self._sheet.finished()

    @cached_property
    def _grid(self) -> Grid:
        return instance_of(self._sheet.posed, 0)

    @cached_property
    def _newton(self) -> AcNewton:
        return AcNewton(self._dispatcher.analysis, self._sheet.posed)

    def _find_dispatch(self) -> Iterator[bool]:
        """Pauses after each stage, with whether the next one is Ipopt's. Most instances that get
        here are infeasible, so proofs come early."""
        self._rule_out(
            shortage_ray(self._grid, *self._load),
            "proxy" if self._dispatcher.guide else "relaxation",
        )
        yield not native.built()
        if native.built():
            self._attempt(CAREFUL, None)
            yield False
            self._nearest = least_imbalance(self._dispatcher.analysis, self._sheet, self._clock)
            if self._nearest and not self._nearest.remains:
                self._attempt(_FROM_FEASIBLE, start_from_point(self._newton, self._nearest.point))
        else:
            self._by_ipopt(0)
        # Ipopt's own last resort is that same search, so it would only stop at such a point too.
        effort, is_stuck = self._sheet.effort, self._nearest and self._nearest.remains
        for bus_currents in (False, True) * effort.thorough:
            yield False
            self._rule_out(search_ray(self._grid, *self._load, None, self._clock, bus_currents))
        if effort.thorough and not (is_stuck and effort.gap == np.inf):
            yield False
            self._relax(tighten=False)
        for number in range(1, 1 + _RESTARTS):
            yield not native.built()
            self._restart(number)
        if effort.thorough and native.built() and not is_stuck:
            yield True
            self._by_ipopt(0)

    def _attempt(self, settings: AcSettings, start: AcStart | None) -> None:
        self._sheet.seconds[0] = self._clock.left()
        found = self._dispatcher.attempt(
            self._sheet, self._newton, "restart", settings, start, self._clock.left
        )
        self._message = self._message or f"our solver: {found.status[0]}"

    def _restart(self, number: int) -> None:
        if native.built():
            self._attempt(NEAR, numbered_start(self._newton, self._grid, number))
        else:
            self._by_ipopt(number)

    def _by_ipopt(self, number: int, start: Primal | None = None) -> None:
        from dcp_jax.solvers.ac import AcSolver  # which loads Ipopt

        with IPOPT:
            plain = not self._sheet.batch.changes.given and self._sheet.effort.shed is None
            solver = self._dispatcher.ipopt if plain else AcSolver(self._grid)
            solver.time_limit = max(self._clock.left(), 1e-3)
            found: Solution = (
                solver.warm(*self._load, start, None) if start else solver(*self._load, number)
            )
        self._message = f"Ipopt: {found.message.replace('_', ' ').lower()}"
        if found.primal and found.prediction:
            point, y = batch_of_one((found.primal, found.prediction))
            self._sheet.offer_points(point, y, "ipopt_cold")

    def _rule_out(self, ray: Dual | None, path: str = "relaxation") -> None:
        if ray is not None:
            self._sheet.rule_out(ray, path, why_ruled_out(self._sheet, ray))

    def _narrow(self) -> None:
        tighten = self._sheet.effort.gap is not None
        for number in range(1, 1 + _RESTARTS * tighten):
            if self._clock.left() > 0.9 * self._sheet.effort.seconds(self._grid):
                self._restart(number)
        self._relax(tighten)

    def _relax(self, tighten: bool) -> None:
        sheet, result, (pd, qd) = self._sheet, self._sheet.result, self._load
        voltage = result.voltage[0].copy() if result.status[0] == "solved" else None
        instance = Instance(
            Method(self._grid), self._grid, pd, qd, voltage, sheet.intact, sheet.effort.shed_price
        )
        bound, proof = close_gap(instance, self, self._clock, sheet.effort.workers or 1, tighten)
        if len(proof.steps) > 1:
            bound = verify_proof(sheet.intact, proof, pd, qd, sheet.batch.changes.take(0)).bound
        sheet.offer_proof(bound, proof)

    def cutoff(self) -> float:
        cost, asked = self._sheet.result.cost[0], self._sheet.effort.gap
        if np.isnan(cost):
            return largest_cost(self._grid)
        return np.inf if asked is None else cost - max(_AIM * asked, _LEAST_GAP) / 100 * scale(cost)

    def consider(self, point: Primal) -> None:
        if self._clock.left() <= 0:
            return
        if native.built():
            self._attempt(NEAR, start_from_point(self._newton, batch_of_one(point)))
        else:
            self._by_ipopt(0, point)

    def time_left(self, bound: float, steps: int) -> float:
        sheet = self._sheet
        if steps <= _TIMED_CHECKS and (proof := sheet.result.proof[0]) is not None:
            began = self._clock.left()
            verify_proof(sheet.intact, proof, *self._load, sheet.batch.changes.take(0))
            self._checking = began - self._clock.left()
        if sheet.effort.progress and time.monotonic() > self._shown + (
            2 if sys.stderr.isatty() else 10
        ):
            cost, self._shown = sheet.result.cost[0], time.monotonic()
            print(
                f"gap {gap(bound, cost):.4f}% at {cost:,.2f} $/h after {steps:,} steps",
                file=sys.stderr,
            )
        return self._clock.left() - steps * self._checking
