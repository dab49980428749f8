"""The end of a long refinement: Newton steps, which reach the relaxation's optimum.

They run on the host, one instance at a time, and start from the centre of the dual's cone: the
proxy's dual lies on its boundary, where a barrier's steps are short. Under sdp+ they limit the
current into every bus that allows it, where the proxy has multipliers for only a few.
"""

import jax
import numpy as np

from dcp_jax.completion import complete_dual
from dcp_jax.duals import Dual
from dcp_jax.grid.changes import Changes, changed_grid
from dcp_jax.grid.model import Array, Grid
from dcp_jax.limits.bus_currents import star_buses, stars_at
from dcp_jax.newton import BusCurrents, Program, follow
from dcp_jax.newton.cliques import find_cliques
from dcp_jax.predictor.layout import Layout

NEWTON_FROM = 1000  # steps
_SHEDDING = 1e4  # of a typical marginal cost; no price can rise above it
_TOLERANCE = 1e-7


def finishes(grid: Grid, layout: Layout, steps: int) -> bool:
    """Whether so many steps end with Newton's. A densely meshed grid must ask for more."""
    if layout.completion != "cholesky" or steps < NEWTON_FROM:
        return False
    cliques = find_cliques(stars_at(grid.topology).links if layout.strengthened else grid.topology)
    return cliques.whole and steps >= cliques.entries / grid.n_bus


def finished(
    grid: Grid, layout: Layout, instances: tuple[Array, Array, Changes], found: Array | Dual
) -> Array | Dual:
    """The bounds or duals of a batch, each replaced where Newton steps find a higher one."""
    (pd, qd, changes), found = instances, jax.tree.map(np.array, found)
    arrays: dict[str, Array] = vars(found) if isinstance(found, Dual) else {"bound": found}
    for row in range(len(pd)):
        changed = changed_grid(grid, changes.take(row))
        dual = _optimal_dual(changed, layout.strengthened, pd[row], qd[row])
        if dual is not None and dual.bound > arrays["bound"][row]:
            for name, values in arrays.items():
                new = getattr(dual, name)
                if values is None and new is not None:  # a multiplier that the proxy lacks
                    values = arrays[name] = np.zeros((len(pd), *new.shape))
                if values is not None:
                    values[row] = 0.0 if new is None else new
    return Dual(**arrays) if isinstance(found, Dual) else arrays["bound"]


def _optimal_dual(grid: Grid, strengthened: bool, pd: Array, qd: Array) -> Dual | None:
    cost = grid.gen.cost
    slopes = abs(cost.c1) + cost.c2 + cost.kink.sum(axis=1)
    price = float(np.median(slopes[slopes > 0])) if slopes.any() else 1.0
    buses = star_buses(grid.topology)
    currents = BusCurrents(buses, pd, qd) if strengthened and len(buses) else None
    last = None
    for last in follow(Program(grid, strengthened, price, _SHEDDING, currents=currents), pd, qd):
        if max(last.gap / (abs(last.cost) + 1e-2), last.primal_error) < _TOLERANCE:
            break
    if last is None:
        return None
    with jax.enable_x64(True), jax.core.eval_context():
        return jax.device_get(complete_dual(grid, last.prediction(), pd, qd))
