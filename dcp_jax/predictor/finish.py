"""The end of a long refinement: Newton steps, which reach the relaxation's optimum.

They run on the host, one instance at a time, and start from the centre of the dual's cone: the
proxy's dual lies on its boundary, where a barrier's steps are short. Under sdp+ they limit the
current into every bus that allows it, where the proxy has multipliers for only a few.
"""

import jax
import numpy as np

from dcp_jax.completion import complete_concrete
from dcp_jax.duals import Dual
from dcp_jax.grid.changes import Changes, changed_grid
from dcp_jax.grid.model import Array, Grid
from dcp_jax.io.clock import Clock
from dcp_jax.predictor.layout import Layout
from dcp_jax.solvers.relaxations import Method, solve_relaxation, within_reach

NEWTON_FROM = 1000  # steps


def finishes(layout: Layout, steps: int) -> bool:
    return layout.completion == "cholesky" and steps >= NEWTON_FROM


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
    method = Method(grid, "sdp+" if strengthened else "sdp", bus_currents=strengthened)
    y = solve_relaxation(method, within_reach(grid), pd, qd, Clock()).prediction
    return None if y is None else complete_concrete(grid, y, pd, qd)
