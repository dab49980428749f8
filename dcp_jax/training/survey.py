"""Find the few limits that bind, so that only their multipliers are predicted.

Every output adds noise to the training and time to the proxy. Leaving a limit out can only weaken
the bound.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from dcp_jax.grid.model import Array, Grid
from dcp_jax.io.progress import progress_bar
from dcp_jax.limits.bus_currents import allowed_buses
from dcp_jax.predictor.basis import root_units
from dcp_jax.predictor.layout import Layout
from dcp_jax.predictor.model import Model, predict
from dcp_jax.proxy.batch import Batch
from dcp_jax.training.config import Recipe
from dcp_jax.training.flows import excess_currents, implied_flows
from dcp_jax.training.learner import ROUND, Learner, Task
from dcp_jax.xla.batching import batch_of_one
from dcp_jax.xla.compiling import quick_jit

ADAM: dict[str, Any] = {"block": 0, "learning_rate": 3e-3, "input_rate": 4.0}  # for a `Recipe`

_SAMPLE = 256
_STANDS_OUT = 1.5e-5  # of the cost; a limit whose multiplier is charged more than this is kept
_FEWEST = 8  # branch ends
# An end's current gets a multiplier if this quantile of it is above this share of its rating.
_OFTEN, _LOADED = 0.85, 0.92
_OFTEN_UNDER_CHANGES = 0.97  # each change loads its own branches
_ONE_IN = 20  # at most one end, or bus, in so many
_ONE_IN_UNDER_CHANGES = 6  # of the ends
_PAYS = 3e-3  # of the cost: the bound's slope in a bus current's multiplier, per unit of that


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
    """Train briefly with Adam on the grid's own limits, and keep those that matter."""
    grid, recipe = task.grid, task.recipe
    full = recipe.full_layout(grid)
    if not recipe.survey_steps:
        return full
    rough, batch = _brief(task, **ADAM, response_rate=0.0), task.source.sample(_SAMPLE)
    model = train_unsaved(rough, rough.recipe.full_layout(grid), "finding binding limits", show)
    listed = _standing_out(task, model.layout, np.asarray(quick_jit(predict)(model, *batch)))
    if full.completion != "cholesky" or not (full.strengthened or len(full.listed["ratings"])):
        return replace(full, listed=listed)
    if batch.changes.given and _is_thorough(recipe):
        # Under changes Adam's model averages the flows, and a branch that binds can look slack.
        few = replace(model.layout, listed=listed)
        model = train_unsaved(_brief(task), few, "finding loaded branches", show)
    return _with_currents(task, replace(full, listed=listed), model, batch)


def _brief(task: Task, **changed: Any) -> Task:
    """For a training within the survey: the same in every preset."""
    own = task.recipe
    brief = Recipe(own.completion, own.survey_steps, batch_size=own.batch_size, **changed)
    return task._replace(recipe=brief)


def _is_thorough(recipe: Recipe) -> bool:
    return recipe.survey_steps >= Recipe.survey_steps


def _with_currents(task: Task, layout: Layout, model: Model, batch: Batch) -> Layout:
    """A multiplier on a current is slow to rise from 0, so these are chosen by a model's flows."""
    grid, listed, changing = task.grid, dict(layout.listed), bool(batch.changes.given)
    flows = implied_flows(task, model, batch)
    current = np.quantile(flows.current, _OFTEN_UNDER_CHANGES if changing else _OFTEN, axis=0)
    # A multiplier on a slack current does much harm, so a short survey's two signs must agree.
    combine = np.union1d if _is_thorough(task.recipe) else np.intersect1d
    loaded = combine(listed["thermal"], _most_loaded(current, grid.smax, changing))
    if changing:
        listed["thermal"] = np.union1d(listed["thermal"], loaded)
    near_rating = _most_loaded(current, grid.current_limits, changing)
    listed["ratings"] = np.union1d(listed["ratings"], near_rating)
    if layout.strengthened:
        listed["currents"] = np.intersect1d(loaded, layout.widest(grid).listed["currents"])
        # A lifted cut matters only where the branch's angle is tight.
        tight = np.unique(listed["angles"] % grid.n_branch)
        listed["cuts"] = np.append(tight, tight + grid.n_branch)
        layout = replace(layout, buses=_overdrawn_buses(task, model, batch))
    return replace(layout, listed=listed, flows=flows.usual(grid))


def _standing_out(task: Task, layout: Layout, outputs: Array) -> dict[str, Array]:
    """By family, the limits whose multipliers rise above the training's noise."""
    found = stakes(task.grid, layout, outputs)
    sizes = {name: np.quantile(x, 0.99, axis=1) for name, x in found.items()}
    # Most limits are slack, so the median is the level of the noise.
    noise = np.median(np.append(sizes.get("thermal", ()), 0))
    threshold = max(_STANDS_OUT * task.scales.cost, 20 * noise)
    listed = dict(layout.listed)
    for name, size in sizes.items():
        count = max(_FEWEST * (name == "thermal"), np.sum(size > threshold))
        listed[name] = np.sort(listed[name][np.argsort(-size)[:count]])
    return listed


def _most_loaded(current: Array, rating: Array, changing: bool) -> Array:
    """Positions of the ends whose (2, branches) current is near their rating or above it."""
    loading = np.ravel(current / np.maximum(rating, 1e-9))
    one_in = _ONE_IN_UNDER_CHANGES if changing else _ONE_IN
    count = min(np.sum(loading > _LOADED), _FEWEST + len(loading) // one_in)
    return np.sort(np.argsort(-loading)[:count])


def _overdrawn_buses(task: Task, model: Model, batch: Batch) -> Array:
    """The buses where the relaxation often draws a current that no injection explains."""
    buses = allowed_buses(task.grid)
    if not len(buses):
        return buses
    excess = np.quantile(excess_currents(task, model, batch)[:, buses], _OFTEN, axis=0)
    units = root_units(task.grid, buses, task.scales.unit_price)[:, 0] ** 2
    slope = excess * units / task.scales.cost
    # On a large grid no one bus moves the cost by much, so an average bus's share of it is enough.
    pays = min(_PAYS, 1 / task.grid.n_bus)
    count = min(np.sum(slope > pays), _FEWEST + task.grid.n_bus // _ONE_IN)
    return np.sort(buses[np.argsort(-slope)[:count]])
