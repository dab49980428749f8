"""The search: always work on the part with the lowest bound."""

from typing import Protocol

import numpy as np

from dcp_jax.grid.model import Array
from dcp_jax.io.clock import Clock
from dcp_jax.io.machine import map_threads
from dcp_jax.primal import Primal
from dcp_jax.proofs import Proof, Step
from dcp_jax.tightening.part import Instance, PartRelaxation, Probe

_PROBES = 24  # in a round, after which the rows follow the new ranges
_WORTH_A_STEP = 0.01  # of a range's width
_STALLED = 0.02  # the share by which a round narrows its ranges, on average over the last few
_MOST_MULTIPLIERS = 5e7  # in a proof, which then takes 600 MB


class Goal(Protocol):
    def cutoff(self) -> float:
        """$/h; a bound this high is enough."""

    def consider(self, point: Primal) -> None:
        """Look for a cheaper dispatch near the point."""

    def time_left(self, bound: float, steps: int) -> float:
        """Note the progress. Returns the seconds until the check of so many steps must begin."""


class _Part:
    """The feasible points within some ranges, and the steps that have narrowed those."""

    def __init__(self, instance: Instance, ranges: Array, parent: "_Part | None" = None) -> None:
        self.instance, self.ranges = instance, ranges
        self.steps: list[Proof] = []
        self.bound, self._proof = -np.inf, self.steps  # the best so far
        self.halves: tuple[Proof, _Part, _Part] | None = None
        # How much each limit is expected to move, and where earlier probes burnt power.
        self._hope: Array = np.ones(ranges.shape) if parent is None else parent._hope.clip(0.1)
        self._burnt: Array = (
            np.zeros(instance.grid.n_branch) if parent is None else parent._burnt.copy()
        )
        self.narrowing = 4 * _STALLED

    def solve(self, goal: Goal, clock: Clock) -> None:
        relaxation = PartRelaxation(self.instance, self.ranges)
        self._point, bound, step = relaxation.solve(clock, goal.cutoff())
        self.is_stuck = bound < goal.cutoff() and relaxation.is_stuck(self._point, bound)
        if bound > self.bound or not self._proof:
            self.bound, self._proof = bound, [*self.steps, step]
        self._products = relaxation.products(self._point)
        if self.bound < goal.cutoff() and np.isfinite(self._products).all():
            goal.consider(relaxation.operating_point(self._point))

    def _shares(self, products: Array) -> Array:
        """(branches,) of the cost that a point of the relaxation saves by burning power."""
        at, size = self.instance.grid.topology, abs(self._point.prices)
        prices = size[: at.n_bus] + size[at.n_bus : 2 * at.n_bus]
        worth = self.instance.quantities.burnt(products) * (
            prices[at.f_bus] + prices[at.t_bus] + 0.1
        )
        return np.nan_to_num(worth / (worth.sum() + 1e-12))

    def _blame(self) -> Array:
        """(quantities,) how much each one's range is to blame for the gap."""
        at = self.instance.grid.topology
        blame = self._shares(self._products) + self._burnt / (self._burnt.sum() + 1e-12)
        at_buses = np.bincount(np.r_[at.f_bus, at.t_bus], np.tile(blame, 2), at.n_bus) / 2
        return np.r_[at_buses, blame, blame]

    def tighten(self, goal: Goal, clock: Clock, threads: int) -> None:
        """One round of probes, where they promise most."""
        relaxation, cutoff = PartRelaxation(self.instance, self.ranges), goal.cutoff()
        chosen = np.argsort(-(self._blame() * self._hope).ravel(), kind="stable")[:_PROBES]
        seen = np.tile(self.instance.quantities.matrix @ self._products, (2, 1))

        def work(limits: Array) -> list[Probe]:
            with clock.counting():
                return relaxation.probes(limits, seen.copy(), (self.bound, cutoff), clock)

        shares = [chosen[k::threads] for k in range(min(threads, len(chosen)))]
        probes = [probe for found in map_threads(work, shares, threads) for probe in found]
        self._hope = np.minimum(1.15 * self._hope + 0.002, 1.0)
        self._hope.flat[chosen], self.ranges = 1e-3, self.ranges.copy()
        self.steps.append(Proof.of(Step.RENEW, np.zeros(0), self.instance.shed))
        gains = [self._take(step) for step in relaxation.steps(probes, cutoff)] if probes else []
        self.narrowing += (sum(gains) / len(chosen) - self.narrowing) / 3
        self._burnt = self._burnt / 2 + sum(
            self._shares(relaxation.products(x.point)) for x in probes
        )
        if probes:
            goal.consider(relaxation.operating_point(probes[0].point))

    def _take(self, step: Proof) -> float:
        """Returns the share by which the step narrows its range."""
        (side, k), value = divmod(int(step.steps[0, 1]), self.ranges.shape[1]), step.steps[0, 2]
        low, high = self.ranges[:, k]
        if not low < value < high:
            return 0.0
        moved = abs(value - self.ranges[side, k])
        gain = 1.0 if moved == np.inf else moved / (high - low)
        if gain > _WORTH_A_STEP or high - low == np.inf:
            self.steps.append(step)
            self.ranges[side, k] = value
        self._hope[side, k] += min(2 * gain, 1.0)
        return gain

    def split(self) -> list["_Part"]:
        """Halve the range whose secants leave the most room where that is used."""
        quantities = self.instance.quantities
        (low, high), now = quantities.squared(self.ranges), quantities.matrix @ self._products
        room = np.nan_to_num((high - now) * (now - low), posinf=0.0).clip(0)
        n, sizes = self.instance.grid.n_bus, abs(now)
        # A range of |V|^2 acts on a branch as one of that share of its flow.
        flows = np.hypot(*sizes[n:].reshape(2, -1))
        room[:n] *= np.bincount(self.instance.grid.topology.f_bus, flows**2, n) / 4
        own = np.r_[np.ones(n), np.tile(1 / (room[n:].reshape(2, -1).sum(axis=0) + 1e-12), 2)]
        own[:n] = np.minimum(1 / (room[:n] + 1e-12), np.median(own[n:]))
        k = int(np.argmax(self._blame() * room * own))
        value = self.ranges[:, k].mean() if np.isfinite(self.ranges[:, k]).all() else now[k]
        upper, lower = self.ranges.copy(), self.ranges.copy()
        upper[0, k] = lower[1, k] = value
        step = Proof.of(Step.BRANCH, np.zeros(0), self.instance.shed, k, value)
        self.halves = step, _Part(self.instance, upper, self), _Part(self.instance, lower, self)
        return list(self.halves[1:])

    def best(self) -> tuple[float, list[Proof]]:
        """The highest bound that its steps prove, and those steps."""
        if self.halves is not None:
            step, *halves = self.halves
            (first, upper), (second, lower) = (half.best() for half in halves)  # type: ignore[attr-defined]
            if min(first, second) > self.bound:
                return min(first, second), [*self.steps, step, *upper, *lower]
        return self.bound, self._proof


def close_gap(
    instance: Instance, goal: Goal, clock: Clock, threads: int, tighten: bool = True
) -> tuple[float, Proof]:
    """The relaxation's bound, raised until it reaches the cutoff or the time is up; and its proof.

    A proof of one step needs no check, since its bound is the completion's.
    """
    root = _Part(instance, instance.quantities.whole)
    root.solve(goal, clock)
    simpler = instance.simplified()
    while root.is_stuck and clock.left() > 0 and (weaker := next(simpler, None)):
        other = _Part(weaker, weaker.quantities.whole)
        other.solve(goal, clock)
        root = max(root, other, key=lambda part: part.bound)
    parts, steps, size = [root], 1, 0
    while tighten and size < _MOST_MULTIPLIERS and instance.grid.n_branch:
        part = min(parts, key=lambda part: part.bound)
        if part.bound >= goal.cutoff() or goal.time_left(max(part.bound, root.bound), steps) <= 0:
            break
        if part.narrowing < _STALLED:
            parts.remove(part)
            changed, steps = part.split(), steps + 1
            parts += changed
        else:
            known, changed = len(part.steps), [part]
            part.tighten(goal, clock, threads)
            steps += len(part.steps) - known
            size += sum(len(step.values) for step in part.steps[known:])
        for part in changed:
            part.solve(goal, clock)
    bound, found = root.best()
    return bound, Proof.joined(found)
