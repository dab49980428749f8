"""The anchored preset's start: a few solved SDP duals for the network to mix."""

from collections.abc import Sequence
from dataclasses import replace

import jax
import numpy as np

from dcp_jax.completion import complete_dual
from dcp_jax.duals import Dual
from dcp_jax.errors import DcpError
from dcp_jax.grid.model import Array, Grid
from dcp_jax.io.progress import progress_bar
from dcp_jax.limits import with_multipliers
from dcp_jax.predictor.layout import Layout
from dcp_jax.predictor.model import Anchors
from dcp_jax.proxy import Cuts
from dcp_jax.solvers import make_solver
from dcp_jax.training.survey import stakes
from dcp_jax.training.task import Task

_SAMPLE = 512
_BINDS = 1e-7  # of the cost; a limit whose multiplier is charged less is dropped from the anchors
# The mixture's temperature is _WARMTH times the best anchor's usual lead over the _RIVAL-th best.
_WARMTH, _RIVAL = 10.0, 4


def solve_anchors(task: Task, show: bool) -> list[Dual]:
    """Solve training loads spread evenly over the total demand; drop the infeasible ones."""
    pd, qd, _ = task.source.sample(_SAMPLE)
    solves = task.recipe.anchors
    ranks = np.unique(((np.arange(solves) + 0.5) / solves * len(pd)).astype(int))
    relaxation = task.recipe.full_layout(task.grid).relaxation
    solver, duals = make_solver(task.grid, relaxation, "newton"), []
    with progress_bar("solving anchors", len(ranks), show, unit="solve") as bar:
        for row in np.argsort(pd.sum(axis=1))[ranks]:
            solution = solver(pd[row], qd[row])
            if solution.objective is not None and solution.dual is not None:
                duals.append(solution.dual)
            bar.update()
    if not duals:
        raise DcpError(f"{task.grid.name}: no anchor could be solved; can the loads be served?")
    return duals


def place_anchors(task: Task, surveyed: Layout, duals: Sequence[Dual]) -> tuple[Layout, Anchors]:
    """The layout widened to the duals' limits, and the duals as verified anchors in it."""
    grid, full = task.grid, surveyed.widest(task.grid)
    listed = dict(surveyed.listed)
    for name, size in stakes(grid, full, _outputs(grid, full, duals)).items():
        binding = full.listed[name][size.max(axis=1) > _BINDS * task.scales.cost]
        listed[name] = np.union1d(listed[name], binding)
    layout = replace(surveyed, listed=listed)

    # Dropping the other limits' multipliers disturbs S, so complete and verify again.
    parts = layout.split(grid, _outputs(grid, layout, duals))
    kept = with_multipliers(layout.prices(grid, parts), parts.limits)
    completed = [
        jax.device_get(complete_dual(grid, y, grid.pd, grid.qd))
        for y in (jax.tree.map(lambda x, k=k: np.asarray(x)[:, k], kept) for k in range(len(duals)))
    ]
    outputs, cuts = _outputs(grid, layout, completed), Cuts.from_duals(grid, completed)
    values = np.sort(
        Anchors(outputs, cuts.intercept, 1.0).values(*task.source.sample(_SAMPLE)[:2]), axis=1
    )
    lead = np.median(values[:, -1] - values[:, -min(_RIVAL, len(duals))])
    temperature = np.array(_WARMTH * lead + 1e-9 * task.scales.cost)
    return layout, Anchors(outputs, cuts.intercept, temperature)


def _outputs(grid: Grid, layout: Layout, duals: Sequence[Dual]) -> Array:
    return np.column_stack([layout.outputs(grid, dual.prediction) for dual in duals])
