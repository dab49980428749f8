"""Find the few thermal and angle limits that bind, so that only their multipliers are predicted.

Every output adds noise to the training and time to the proxy. Leaving a limit out can only weaken
the bound.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from dcp_jax.grid.model import Array, Grid
from dcp_jax.io.progress import progress_bar
from dcp_jax.predictor.layout import Layout
from dcp_jax.predictor.model import Model, predict
from dcp_jax.training.config import Recipe
from dcp_jax.training.learner import ROUND, Learner, Task
from dcp_jax.xla.batching import batch_of_one
from dcp_jax.xla.compiling import quick_jit

ADAM: dict[str, Any] = {"block": 0, "learning_rate": 3e-3, "input_rate": 4.0}  # for a `Recipe`

_SAMPLE = 256
_STANDS_OUT = 1.5e-5  # of the cost; a limit whose multiplier is charged more than this is kept
_FEWEST = 8  # branch ends


def stakes(grid: Grid, layout: Layout, outputs: Array) -> dict[str, Array]:
    """By family, (limits, columns) the size of each listed limit's multiplier in $/h."""
    return {
        family.name: np.asarray(family.stake(at) * family.size(family.project(values)))
        for family, at, values in layout.split(batch_of_one(grid), outputs).limits
    }


def train_unsaved(task: Task, layout: Layout, title: str, show: bool) -> Model:
    """The last model of a training that has no validation and no checkpoints."""
    learner, steps = Learner(task, layout, None), task.recipe.steps
    state = learner.initial_state()
    with progress_bar(title, steps, show) as bar:
        for step in range(0, steps, ROUND):
            state, _ = learner.advance(state, step)
            bar.update(min(ROUND, steps - step))
    return learner.model(state)


def survey(task: Task, show: bool) -> Layout:
    """Train briefly with Adam on every limit, and keep those whose multipliers stand out."""
    grid, recipe = task.grid, task.recipe
    layout = recipe.full_layout(grid)
    if not recipe.survey_steps:
        return layout
    layout = replace(layout, listed={k: x for k, x in layout.listed.items() if k != "cuts"})
    brief = Recipe(
        recipe.completion, recipe.survey_steps, batch_size=recipe.batch_size, decay=0.0, **ADAM
    )
    model = train_unsaved(task._replace(recipe=brief), layout, "finding binding limits", show)
    outputs = np.asarray(quick_jit(predict)(model, *task.source.sample(_SAMPLE)))
    sizes = {
        name: np.quantile(x, 0.99, axis=1) for name, x in stakes(grid, layout, outputs).items()
    }
    # Most limits are slack, so the median is the level of the training's noise.
    noise = np.median(np.append(sizes.get("thermal", ()), 0))
    threshold = max(_STANDS_OUT * task.scales.cost, 20 * noise)
    listed = dict(layout.listed)
    for name, size in sizes.items():
        count = max(_FEWEST * (name == "thermal"), np.sum(size > threshold))
        listed[name] = np.sort(listed[name][np.argsort(-size)[:count]])
    if layout.strengthened:  # a lifted cut matters only where the branch's angle is tight
        tight = np.unique(listed["angles"] % grid.n_branch)
        listed["cuts"] = np.append(tight, tight + grid.n_branch)
    return replace(layout, listed=listed)
