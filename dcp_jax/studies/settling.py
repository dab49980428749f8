"""The outages of one load, each solved, or proved infeasible with the load that it sheds."""

from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dcp_jax import native
from dcp_jax.dispatch import Dispatcher, DispatchResult
from dcp_jax.dispatch.effort import MOST_SHED, Effort
from dcp_jax.dispatch.result import Record
from dcp_jax.dispatch.worksheet import Worksheet
from dcp_jax.grid import Array, Changes, Grid
from dcp_jax.loads.batch import Batch
from dcp_jax.newton.ac import AcNewton, AcSettings, AcStart
from dcp_jax.newton.warm import start_from_point
from dcp_jax.primal import POINT, Primal
from dcp_jax.studies.outages import INTACT, Outages
from dcp_jax.studies.tripping import cut_off, tripped

_LOST_LOAD, _TIMES_THE_PRICE = 1e4, 100  # $/MWh, unless that is not far above the grid's prices
_NEARBY = AcSettings(most_steps=40, barrier=2e-2)


@dataclass(frozen=True)
class Settled(Record):
    """Every field has an entry for each outage. Powers are per unit."""

    status: Any  # "solved" (and verified), "infeasible" (and proved) or "unknown"
    cost: Any  # $/h, with the price of shedding if one was given; NaN unless it is solved
    bound: Any  # $/h; where it is infeasible, that of the problem which may shed load
    gap_percent: Any
    shed: Any  # the load that a verified dispatch cuts; NaN if none was found
    reason: Any  # why it is infeasible, or unknown
    proof: Any  # where it is infeasible, for `verify_proof`; otherwise None
    cut_off: Any  # the load of the buses that are tripped
    cut_off_buses: Any

    @classmethod
    def of(cls, found: DispatchResult) -> "Settled":
        status = np.where(found.status == "failed", "unknown", found.status)
        proof, count = np.where(status == "infeasible", found.proof, np.array(None)), len(status)
        numbers = found.cost, found.bound, found.gap_percent, found.shed.sum(axis=1)
        return cls(status, *numbers, found.reason, proof, np.zeros(count), np.zeros(count, int))

    def add_shedding(self, rows: Array, eased: "Settled") -> None:
        """Write in what was found for these unsolved rows when they could shed load."""
        self.shed[rows] = eased.shed
        self.bound[rows] = np.where(self.bound[rows] < np.inf, self.bound[rows], eased.bound)
        self.reason[rows[eased.status == "unknown"]] += "; no dispatch was found with shedding"
        # A dispatch that sheds nothing is a solution, and a proof that no shedding helps says more.
        better = (eased.shed == 0) & (self.status[rows] == "unknown")
        better |= eased.status == "infeasible"
        for name, values in vars(self).items():
            values[rows[better]] = getattr(eased, name)[better]

    @property
    def lost(self) -> Array:
        """The load that is shed or cut off; inf if infeasible, with no shedding known to help."""
        unknown = np.where(self.status == "infeasible", np.inf, 0.0)
        return np.where(np.isnan(self.shed), unknown, self.shed) + self.cut_off

    def worst_first(self) -> Array:
        """By the load that is lost; then what is not solved; then by cost."""
        return np.lexsort((-np.nan_to_num(self.cost), self.status == "solved", -self.lost))


class OutageSolver(Dispatcher):
    """For one checked instance. Outages start from its dispatch, to save a third of the steps."""

    def __init__(
        self,
        grid: Grid,
        outages: Outages,
        instance: tuple[Array, Array, Changes],
        effort: Effort,
        redispatch: float | None,
    ) -> None:
        super().__init__(grid)
        self.effort, self._outages, self._redispatch = effort, outages, redispatch
        self._instance = self._limited = instance
        price = min(max(_LOST_LOAD, _TIMES_THE_PRICE * self.price / grid.base_mva), MOST_SHED)
        # Where no time is to be spent on bounds, none goes to proving that shedding cannot help.
        thorough = effort.gap != np.inf
        self._shedding = replace(
            effort, gap=None if thorough else np.inf, shed=price, thorough=thorough
        )
        self._known: DispatchResult | None = None  # the intact dispatch, if need be with shedding
        self.intact = self.settle(np.array([INTACT]), lambda count: None)
        if redispatch is not None and self._known is not None:
            self._limited = *instance[:2], _near(grid, instance[2], self._known.pg, redispatch)

    def instances(self, which: Array) -> Batch:
        """What is solved for these outages. Re-dispatch is limited unless all are `INTACT`."""
        return tripped(self.grid, *self._split(which))

    def _split(self, which: Array) -> tuple[Batch, Array]:
        instance = self._instance if (which == INTACT).all() else self._limited
        batch = self._outages.applied(self.grid, instance, which)
        return batch, cut_off(self.grid, batch)

    def settle(self, which: Array, advance: Callable[[int], object]) -> Settled:
        (whole, dead), is_intact = self._split(which), which[0] == INTACT
        if self._redispatch is not None and self._known is None and not is_intact:
            found = Settled.of(DispatchResult.blank(self.grid, len(which)))
            found.reason[:] = "the intact grid has no dispatch from which to limit the re-dispatch"
            advance(len(which))
        else:
            batch = tripped(self.grid, whole, dead)
            found = self._each(batch, self.effort, is_intact, advance)
            rows = np.flatnonzero(found.status != "solved")
            if self.effort.shed is None and rows.size:
                found.add_shedding(rows, self._each(batch.take(rows), self._shedding, is_intact))
        lost = np.sum(whole.pd.clip(0), axis=1, where=dead)
        return replace(found, cut_off=lost, cut_off_buses=dead.sum(axis=1))

    def _each(
        self,
        batch: Batch,
        effort: Effort,
        is_intact: bool,
        advance: Callable[[int], object] = lambda count: None,
    ) -> Settled:
        parts = []
        with closing(self.stream(batch, effort)) as results:
            for found in results:
                if is_intact and found.status[0] == "solved":
                    self._known = found.take(0)
                parts.append(Settled.of(found))
                advance(len(found.status))
        return Settled.concatenate(parts)

    def _quick_stages(
        self, sheet: Worksheet, start: Primal | None, poll: Callable[[], object]
    ) -> None:
        if self._known is not None and native.built():
            newton = AcNewton(self.analysis, sheet.posed)
            nearby = _start(newton, self._known, len(sheet.seconds))
            self.attempt(sheet, newton, "polish", _NEARBY, nearby, poll)
        if (rows := np.flatnonzero(sheet.result.status != "solved")).size:
            super()._quick_stages(rest := sheet.take(rows), None, poll)
            sheet.put(rows, rest)


def _start(newton: AcNewton, known: DispatchResult, count: int) -> AcStart:
    arrays = {name: getattr(known, name) for name in POINT}
    for name in ("pg", "qg"):  # the further units shed load
        arrays[name] = np.pad(arrays[name], (0, newton.grid.n_gen - len(known.pg)))
    point = Primal.at(**{name: np.tile(x[:, None], count) for name, x in arrays.items()})
    prices = newton.grid.base_mva * (known.price + 1j * known.reactive_price)
    return start_from_point(newton, point)._replace(prices=prices[:, None])


def _near(grid: Grid, changes: Changes, pg: Array, percent: float) -> Changes:
    """With each unit kept within this share of its pmax of `pg`, and within its own limits."""
    low, high = (changes.given.get(name, getattr(grid.gen, name)) for name in ("pmin", "pmax"))
    output, room = pg.clip(low, high), percent / 100 * abs(high) if percent else 0.0
    limits = {"pmin": np.maximum(low, output - room), "pmax": np.minimum(high, output + room)}
    return replace(changes, **limits)
