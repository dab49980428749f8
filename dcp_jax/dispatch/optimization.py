"""AC optimal power flow with its proof, and with no training."""

from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike

from dcp_jax.dispatch.certificate import check_point
from dcp_jax.dispatch.dispatcher import Dispatcher
from dcp_jax.dispatch.result import DispatchResult
from dcp_jax.grid.changes import Changes
from dcp_jax.grid.model import Grid
from dcp_jax.loads import check_loads
from dcp_jax.loads.batch import as_batch
from dcp_jax.primal import POINT, Primal
from dcp_jax.solvers.solution import as_start
from dcp_jax.solvers.solver import Case, own_grid


def optimize(
    case: Case,
    pd: ArrayLike | None = None,
    qd: ArrayLike | None = None,
    changes: Changes | None = None,
    *,
    gap: float | None = None,
    shed: float | None = None,
    time_limit: float | None = None,
    workers: int | None = None,
    progress: bool = True,
    start: Primal | DispatchResult | None = None,
) -> DispatchResult:
    """A verified dispatch with its prices and proven gap, or a proof that there is none.

    Args:
        case: a `Grid`, or what `load_case` takes.
        pd, qd: per unit, (buses,) or (instances, buses). By default the nominal load.
        changes: with a row per instance, or one that holds for all.
        gap: the proven gap to aim for, in %. Ranges are tightened and split until it is reached
            or the time is up. None solves the relaxation where the gap is open, and inf does not.
        shed: $/MWh at which each positive load may be cut, at its power factor.
        time_limit: CPU seconds for one instance, over all stages. None: 60, and 20 more for each
            thousand buses.
        workers: threads. None: one per core.
        progress: show it on standard error, for long work.
        start: for our solver, from `start_at` or an earlier result; with a row per instance, or one
            for all. Where it leads nowhere, a flat start follows.
    """
    grid = own_grid(case)
    if pd is None or qd is None:
        given = [x for x in (pd, qd) if x is not None]
        rows = np.zeros(check_loads(grid, given[0], given[0])[0].shape if given else grid.n_bus)
        pd, qd = (rows + own if x is None else x for x, own in ((pd, grid.pd), (qd, grid.qd)))
    batch, single = as_batch(grid, pd, qd, changes)
    effort: dict[str, Any] = {
        "gap": gap,
        "shed": shed,
        "time_limit": time_limit,
        "workers": workers,
    }
    point = None if start is None else _rows_of_start(grid, start, len(batch.pd))
    result = Dispatcher(grid).solve(*batch, point, **effort, progress=progress)
    return result.take(0) if single else result


def _rows_of_start(grid: Grid, start: Primal | DispatchResult, count: int) -> Primal:
    given = {name: getattr(as_start(grid, start), name) for name in POINT}
    for name, x in given.items():
        if isinstance(x, np.ndarray | jax.Array) and x.ndim == 1:
            given[name] = np.broadcast_to(x, (count, len(x)))
    return Primal.at(**check_point(grid, given, (count,), "start"))
