"""From loads to verified dispatches: the stages that work on many instances at once."""

import os
import threading
from collections.abc import Callable, Generator
from contextlib import closing
from dataclasses import replace
from functools import cached_property, partial
from itertools import groupby
from operator import itemgetter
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
from dcp_jax.newton.ac import FLAT, NEAR, WARM, AcAnalysis, AcBatch, AcNewton, AcSettings, AcStart
from dcp_jax.newton.warm import start_from_dual, start_from_point
from dcp_jax.primal import Primal

# Work is counted in buses times instances, of which a core does some 100,000 a second.
_PER_CHUNK, _MOST_INSTANCES = 16_000, 256
_WORTH_A_BAR = 100_000
_OPEN, _OPEN_WITH_A_PROXY = 1e-3, 1.0  # %; by default, a wider gap gets the relaxation
_PROCESS = os.getpid()


class Guide(Protocol):
    """What a dispatcher needs of a proxy."""

    def dual(self, pd: Any, qd: Any, refine: int = 0, changes: Changes | None = None) -> Dual: ...

    def _needs_no_jax(self, changes: Changes, refine: int) -> bool: ...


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

    def solve(
        self, pd: Array, qd: Array, changes: Changes, start: Primal | None = None, **effort: Any
    ) -> DispatchResult:
        """The instances must have been checked, and every array has a row for each."""
        found = self.stream(Batch(pd, qd, changes), Effort(**effort), start)
        return DispatchResult.concatenate([DispatchResult.blank(self.grid, 0), *found])

    def stream(
        self, batch: Batch, effort: Effort, start: Primal | None = None
    ) -> Generator[DispatchResult, None, None]:
        """The same a few rows at a time, in order. Closing the iterator ends the work."""
        (count, buses), cancelled = batch.pd.shape, threading.Event()
        threads, size = 1, 1  # Ipopt takes one instance at a time
        if native.built():
            threads = usable_cores() if effort.workers is None else max(effort.workers, 1)
            size = min(_PER_CHUNK // buses + 1, _MOST_INSTANCES, count // threads + 1)
        # A lone instance has the threads, and the progress, to itself.
        alone = count == 1
        own = replace(effort, workers=threads if alone else 1, progress=effort.progress and alone)
        chunks = (slice(k, k + size) for k in range(0, count, size))
        tasks = (
            partial(self._chunk, batch.take(k), jax.tree.map(itemgetter(k), start), own, cancelled)
            for k in chunks
        )
        is_long = count * buses > _WORTH_A_BAR or effort.gap not in (None, np.inf)
        bar = progress_bar(
            "dispatching", count, effort.progress and is_long and not alone, 0, "row"
        )
        with bar, closing(in_order(tasks, 1 if alone else threads, cancelled)) as results:
            for found in results:
                bar.update(len(found.status))
                yield found

    def _chunk(
        self, batch: Batch, start: Primal | None, effort: Effort, cancelled: threading.Event
    ) -> list:
        """The runs of rows that the quick stages settle, and between them the other rows."""
        sheet = Worksheet(self.grid, self.price, batch, effort)
        self._quick_stages(sheet, start, Clock(None, cancelled).left)
        sheet.offer_one_price()
        usual = _OPEN if self.guide is None else _OPEN_WITH_A_PROXY
        wanted, done = usual if effort.gap is None else effort.gap, sheet.finished()
        parts: list = []
        for is_hard, run in groupby(
            range(len(batch.pd)), ((done.status != "solved") | (done.gap_percent > wanted)).item
        ):
            if is_hard:
                parts += [HardRow(self, sheet.take(np.array([k])), wanted, cancelled) for k in run]
            else:
                parts.append(done.take(slice((rows := list(run))[0], rows[-1] + 1)))
        return parts

    def _quick_stages(
        self, sheet: Worksheet, start: Primal | None, poll: Callable[[], object]
    ) -> None:
        dual = self._guidance(sheet)
        if not native.built():
            return
        newton = AcNewton(self.analysis, sheet.posed)
        if start is not None:
            settings, warm = NEAR, start_from_point(newton, sheet.posed_point(start))
        elif dual is not None:
            settings, warm = WARM, start_from_dual(newton, dual, sheet.pd, sheet.qd)
        else:
            self.attempt(sheet, newton, "flat", FLAT, None, poll)
            return
        self.attempt(sheet, newton, "polish", settings, warm, poll)
        if (rows := np.flatnonzero((sheet.result.status != "solved") & (sheet.seconds > 0))).size:
            rest = sheet.take(rows)
            self.attempt(rest, AcNewton(self.analysis, rest.posed), "restart", FLAT, None, poll)
            sheet.put(rows, rest)

    def _guidance(self, sheet: Worksheet) -> Dual | None:
        """The proxy's duals, whose bounds go on the sheet."""
        pd, qd, changes = sheet.batch
        if self.guide is None:
            return None
        # In a forked process JAX would hang, and the solver can do without it.
        is_forked = native.built() and os.getpid() != _PROCESS
        if is_forked and not self.guide._needs_no_jax(changes, sheet.effort.refine):
            return None
        dual = jax.tree.map(np.transpose, self.guide.dual(pd, qd, sheet.effort.refine, changes))
        if sheet.effort.shed is not None:  # the proxy's bound is for serving all
            return sheet.offer_multipliers(dual.prediction)
        sheet.offer_dual(dual)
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
