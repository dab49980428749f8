"""The feasible point nearest to a given one, as far as a local method finds it."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from dcp_jax import native
from dcp_jax.dispatch.dispatcher import Dispatcher
from dcp_jax.dispatch.hard import IPOPT
from dcp_jax.dispatch.result import DispatchResult
from dcp_jax.formulation.units import build_units
from dcp_jax.grid.islands import island_references, unwrapped_angles
from dcp_jax.grid.model import Array, Grid
from dcp_jax.newton.ac import CAREFUL, NEAR, AcNewton, AcStart
from dcp_jax.primal import POINT, Primal
from dcp_jax.verify.dispatch import examine
from dcp_jax.xla.batching import batch_of_one, instance_of

# A distance is small beside a cost, so its barrier is too.
_SETTINGS = replace(NEAR, barrier=1e-4), replace(CAREFUL, barrier=1e-2)


@np.errstate(all="ignore")
def repaired(
    dispatcher: Dispatcher,
    grid: Grid,
    point: Primal,
    best: DispatchResult,
    load: tuple[Array, Array],
    seconds: float,
) -> Primal | None:
    """If the method finds none, our own dispatch `best` stands in."""
    if best.status == "infeasible" or not all((abs(x) < 1e30).all() for x in vars(point).values()):
        return None
    # Solvers put the first bus of each island at angle 0, and other tools another one.
    turn = np.exp(1j * np.angle(point.voltage[island_references(batch_of_one(grid))[:, 0]]))
    aim = replace(point, voltage=point.voltage / turn)
    for found in _candidates(dispatcher, grid, aim, best, load, seconds):
        if examine(grid, found := replace(found, voltage=found.voltage * turn), *load).ok:
            return found
    return None


def _candidates(
    dispatcher: Dispatcher,
    grid: Grid,
    aim: Primal,
    best: DispatchResult,
    load: tuple[Array, Array],
    seconds: float,
) -> Iterator[Primal]:
    if native.built():
        size = np.log(np.maximum(abs(aim.voltage), grid.vmax / 100))
        logs = (size + 1j * unwrapped_angles(grid, aim.voltage))[:, None]
        columns, point, (pd, qd) = batch_of_one((grid, aim, load))
        units = build_units(columns).nearest_to(point)
        newton = AcNewton(dispatcher.analysis, columns, units, logs)
        for settings, start in zip(
            _SETTINGS, (AcStart(logs, 0 * logs, units.outputs(point)), None), strict=True
        ):
            yield instance_of(newton.solve(pd, qd, settings, start, seconds / 2).point, 0)
    else:
        from dcp_jax.solvers.ac import AcSolver  # which loads Ipopt

        with IPOPT:
            found = AcSolver(grid, seconds, aim).warm(*load, aim, None).primal
        yield from [found] if found else []
    yield Primal.at(*(getattr(best, name) for name in POINT))
