"""Find the few limits that bind, so that only their multipliers are predicted.

Every output adds noise to the training and time to the proxy. Leaving a limit out can only weaken
the bound.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from dcp_jax.grid.model import Array, Grid
from dcp_jax.io.progress import progress_bar
from dcp_jax.limits.bus_currents import allowed_buses
from dcp_jax.limits.family import Family, Findings
from dcp_jax.loads.batch import Batch
from dcp_jax.predictor.basis import root_units
from dcp_jax.predictor.layout import Layout
from dcp_jax.predictor.model import Model, predict
from dcp_jax.training.config import Recipe
from dcp_jax.training.flows import excess_currents, excess_values, implied_flows
from dcp_jax.training.learner import ROUND, Learner
from dcp_jax.training.task import Task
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
    """Train briefly with Adam, and let each family of limits keep those that matter."""
    grid, recipe = task.grid, task.recipe
    full = recipe.full_layout(grid)
    if not recipe.survey_steps:
        return full
    rough, batch = _brief(task, **ADAM, response_rate=0.0), task.source.sample(_SAMPLE)
    model = train_unsaved(rough, rough.recipe.full_layout(grid), "finding binding limits", show)
    outputs = np.asarray(quick_jit(partial(predict, grid))(model, *batch))
    listed = _standing_out(task, model.layout, outputs)
    if full.completion != "cholesky" or (not full.strengthened and grid.imax is None):
        return replace(full, listed=listed)

    changing, thorough = bool(batch.changes.given), recipe.survey_steps >= Recipe.survey_steps
    if changing and thorough:
        # Under changes Adam's model averages the flows, and a branch that binds can look slack.
        few = replace(model.layout, listed=listed)
        model = train_unsaved(_brief(task), few, "finding loaded branches", show)
    # A multiplier on a current is slow to rise from 0, so the model's flows say where one pays.
    flows = implied_flows(task, model, batch)
    current = np.quantile(flows.current, _OFTEN_UNDER_CHANGES if changing else _OFTEN, axis=0)
    loaded, near_imax = (
        _most_loaded(current, x, changing) for x in (grid.smax, grid.current_limits)
    )
    # A multiplier on a slack current does much harm, so a short survey's two signs must agree.
    loaded = (np.union1d if thorough else np.intersect1d)(listed["thermal"], loaded)
    found = Findings(listed, partial(_violated, task, model, batch), loaded, near_imax, changing)
    listed = {
        f.name: np.intersect1d(f.predicted(found, grid.n_branch), x) for f, x in full.families
    }
    buses = _overdrawn_buses(task, model, batch) if full.strengthened else full.buses
    return replace(full, listed=listed, flows=flows.usual(grid), buses=buses)


def _brief(task: Task, **changed: Any) -> Task:
    """For a training within the survey: the same in every preset, and for every network."""
    own = task.recipe
    brief = Recipe(own.completion, own.survey_steps, batch_size=own.batch_size, **changed)
    return task._replace(recipe=brief, network=None)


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


def _violated(task: Task, model: Model, batch: Batch, family: Family) -> Array:
    excess = np.quantile(excess_values(task, model, batch, family), _OFTEN, axis=0).ravel()
    return np.argsort(-excess)[: min(np.sum(excess > 0), _FEWEST + len(excess) // _ONE_IN)]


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
