"""From loads to verified dispatches: the stages that work on many instances at once."""

import os
import threading
from collections.abc import Callable, Iterator
from functools import cached_property, partial
from typing import Any, Protocol

import jax
import numpy as np

from dcp_jax import native
from dcp_jax.dispatch.batches import in_order
from dcp_jax.dispatch.effort import Effort
from dcp_jax.dispatch.hard import HardRow
from dcp_jax.dispatch.result import DispatchResult
from dcp_jax.dispatch.worksheet import Worksheet
from dcp_jax.duals import Dual
from dcp_jax.formulation.units import build_units
from dcp_jax.grid.changes import Changes
from dcp_jax.grid.model import Array, Grid
from dcp_jax.io.clock import Clock
from dcp_jax.io.machine import usable_cores
from dcp_jax.io.progress import progress_bar
from dcp_jax.loads.batch import Batch
from dcp_jax.newton.ac import FLAT, WARM, AcAnalysis, AcBatch, AcNewton, AcSettings, AcStart
from dcp_jax.newton.warm import start_from_dual

# Work is counted in buses times instances, of which a core does some 100,000 a second.
_PER_CHUNK, _MOST_INSTANCES = 16_000, 256
_WORTH_A_BAR = 100_000
_OPEN, _OPEN_WITH_A_PROXY = 1e-3, 1.0  # %; by default, a wider gap gets the relaxation


class Guide(Protocol):
    """What a dispatcher needs of a proxy."""

    def dual(self, pd: Any, qd: Any, refine: int = 0, changes: Changes | None = None) -> Dual: ...


class Dispatcher:
    """Keeps what all instances of one grid share. Threads may share it."""

    def __init__(self, grid: Grid, guide: Guide | None = None) -> None:
        self.grid, self.guide = grid, guide
        self.price = build_units(grid).marginal_price(grid.pd.sum())

    def __reduce__(self) -> tuple:
        return Dispatcher, (self.grid, self.guide)

    @cached_property
    def analysis(self) -> AcAnalysis:
        return AcAnalysis(self.grid)

    @cached_property
    def ipopt(self) -> Any:
        """For the grid as it is."""
        from dcp_jax.solvers.ac import AcSolver  # which loads Ipopt

        return AcSolver(self.grid)

    def solve(self, pd: Array, qd: Array, changes: Changes, **effort: Any) -> DispatchResult:
        """The instances must have been checked, and every array has a row for each."""
        found = self.stream(Batch(pd, qd, changes), Effort(**effort))
        return DispatchResult.concatenate([DispatchResult.blank(self.grid, 0), *found])

    def stream(self, batch: Batch, effort: Effort) -> Iterator[DispatchResult]:
        """The same a few rows at a time, in order. Closing the iterator ends the work."""
        count, buses = batch.pd.shape
        threads = usable_cores() if effort.workers is None else max(effort.workers, 1)
        threads = threads if native.built() else 1  # Ipopt is not safe on threads
        size = min(_PER_CHUNK // buses + 1, _MOST_INSTANCES, -(-count // threads)) if native.built() else 1
        cancelled, alone = threading.Event(), count == 1

        def quick(rows: slice) -> list:
            sheet = Worksheet(self.grid, self.price, batch.take(rows), effort)
            self._quick_stages(sheet, Clock(None, cancelled).left)
            wanted = effort.gap if effort.gap is not None else _OPEN_WITH_A_PROXY if self.guide else _OPEN
            hard = np.flatnonzero((sheet.result.status != "solved") | (sheet.gap() > wanted))
            done, parts, first = sheet.finished(), [], 0
            for row in [*hard.tolist(), len(sheet.seconds)]:
                parts += [done.take(slice(first, row))] if row > first else []
                if (first := row + 1) <= len(sheet.seconds):
                    own = sheet.take(np.array([row]))
                    parts.append(HardRow(self, own, wanted, cancelled, threads if alone else 1, alone))
            return parts

        chunks = (partial(quick, slice(k, k + size)) for k in range(0, count, max(size, 1)))
        shown = effort.progress and not alone and (count * buses > _WORTH_A_BAR or effort.gap not in (None, np.inf))
        with progress_bar("dispatching", count, shown, unit="instance") as bar:
            for found in in_order(chunks, 1 if alone else threads, cancelled):
                bar.update(len(found.status))
                yield found

    def _quick_stages(self, sheet: Worksheet, poll: Callable[[], object]) -> None:
        dual = self._guidance(sheet)
        if not native.built():
            return
        newton = AcNewton(self.analysis, sheet.posed)
        if dual is None:
            self.attempt(sheet, newton, "flat", FLAT, None, poll)
            return
        self.attempt(sheet, newton, "polish", WARM, start_from_dual(newton, dual, sheet.pd, sheet.qd), poll)
        if (rows := np.flatnonzero((sheet.result.status != "solved") & (sheet.seconds > 0))).size:
            rest = sheet.take(rows)
            self.attempt(rest, AcNewton(self.analysis, rest.posed), "restart", FLAT, None, poll)
            sheet.put(rows, rest)

    def _guidance(self, sheet: Worksheet) -> Dual | None:
        """The proxy's duals, whose bounds go on the sheet."""
        pd, qd, changes = sheet.batch
        # JAX would hang in a forked process, if it had run in the parent.
        forked = os.getpid() != _PROCESS and not getattr(self.guide, "_needs_no_jax", lambda *_: False)(changes, sheet.effort.refine)
        if self.guide is None or (forked and native.built()):
            return None
        dual = jax.tree.map(np.transpose, self.guide.dual(pd, qd, sheet.effort.refine, changes))
        if sheet.effort.shed is None:
            sheet.offer_dual(dual)
        else:
            sheet.offer_multipliers(dual.prediction)
        return dual

    @staticmethod
    def attempt(
        sheet: Worksheet,
        newton: AcNewton,
        path: str,
        settings: AcSettings,
        start: AcStart | None,
        poll: Callable[[], object],
    ) -> AcBatch:
        found = newton.solve(sheet.pd, sheet.qd, settings, start, sheet.seconds, poll)
        sheet.result.steps[:] += found.steps
        sheet.seconds -= found.seconds
        sheet.offer_points(found.point, found.prediction, path, found.status == "converged")
        return found


_PROCESS = os.getpid()
