"""Find the few limits that bind, so that only their multipliers are predicted.

Every output adds noise to the training and time to the proxy. Leaving a limit out can only weaken
the bound.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from dcp_jax.grid.model import Array, Grid
from dcp_jax.io.progress import progress_bar
from dcp_jax.limits.bus_currents import allowed_buses
from dcp_jax.limits.family import Family, Findings
from dcp_jax.loads.batch import Batch
from dcp_jax.predictor.basis import root_units
from dcp_jax.predictor.layout import Layout
from dcp_jax.predictor.model import Model, predict
from dcp_jax.training.covers import cheap_covers, covered, with_covers
from dcp_jax.training.flows import excess_values, implied_flows
from dcp_jax.training.learner import ROUND, Learner
from dcp_jax.training.recipe import DEFAULT, Recipe, Survey
from dcp_jax.training.task import Task
from dcp_jax.xla.batching import batch_of_one
from dcp_jax.xla.compiling import quick_jit


def stakes(grid: Grid, layout: Layout, outputs: Array) -> dict[str, Array]:
    """By family, (limits, columns) the size of each listed limit's multiplier in $/h."""
    return {
        family.name: np.asarray(family.stake(at) * family.size(family.project(values)))
        for family, at, values in layout.split(batch_of_one(grid), outputs).limits
    }


def least_charge(task: Task, share: float, noise: Array) -> Array:
    """$/h above which a limit counts as used: a `share` of the cost, and well above the `noise`."""
    return np.maximum(share * task.scales.cost, task.recipe.survey.above_noise * noise)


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
    """The limits that a brief training with all of them uses, and those that it overlooks."""
    recipe = task.recipe
    layout = recipe.full_layout(task.grid)
    if recipe.survey_steps:
        layout = _used(task, layout, show)
    # Anchors show the overlooked limits too.
    if recipe.surveys_thoroughly and layout.completion == "cholesky" and not recipe.anchors:
        layout = _with_broken(task, layout, show)
    return layout


def _used(task: Task, full: Layout, show: bool) -> Layout:
    """Each family of limits keeps those that matter to the rough model."""
    grid, recipe = task.grid, task.recipe
    model, batch = _rough_model(task, full, show), task.source.sample(recipe.survey.sample)
    outputs = np.asarray(quick_jit(partial(predict, grid))(model, *batch))
    listed = _standing_out(task, model.layout, outputs)
    if full.completion != "cholesky" or (not full.strengthened and grid.imax is None):
        return replace(full, listed=listed)

    # A multiplier on a current is slow to rise from 0, so the model's flows say where one pays.
    flows, changing = implied_flows(task, model, batch), bool(batch.changes.given)
    loaded, near_imax = (
        _most_loaded(recipe.survey, flows.current, x, changing)
        for x in (grid.smax, grid.current_limits)
    )
    # A multiplier on a slack current does much harm, so a short survey's two signs must agree.
    combined = np.union1d if recipe.surveys_thoroughly else np.intersect1d
    loaded = combined(listed["thermal"], loaded)
    found = Findings(listed, partial(_violated, task, model, batch), loaded, near_imax, changing)
    listed = {
        f.name: np.intersect1d(f.predicted(found, grid.n_branch), x) for f, x in full.families
    }
    buses = _rented_buses(task, model.layout, outputs)
    layout = replace(full, listed=listed, flows=flows.usual(grid), buses=buses)
    return with_covers(grid, layout, covered(grid, model.layout))


def _rough_model(task: Task, full: Layout, show: bool) -> Model:
    """With the grid's own limits, every bus current, and covers. It is the same in every preset."""
    grid, own, rules, scales = task.grid, task.recipe, task.recipe.survey, task.scales
    brief = Recipe(own.completion, own.survey_steps, batch_size=own.batch_size, response_rate=0.0)
    brief = replace(brief, rank=rules.rank, block=rules.block, paces=rules.paces, rent=rules.rent)
    implied = {family.name: x[:0] for family, x in full.families if family.strengthens}
    layout = replace(full, listed={**full.listed, **implied})
    if full.strengthened:
        covers = cheap_covers(grid, own.cover, rules.cover_budget * scales.cost / scales.unit_price)
        layout = with_covers(grid, replace(layout, buses=allowed_buses(grid)), covers)
    rough = task._replace(recipe=brief, network=None)
    return train_unsaved(rough, layout, "finding binding limits", show)


def _with_broken(task: Task, layout: Layout, show: bool) -> Layout:
    """Add the limits that a model with this layout breaks.

    A limit that binds at few loads is easily overlooked: its multiplier sinks below 0 on the
    others, where it has no gradient to come back by.
    """
    grid, own, rules = task.grid, task.recipe, task.recipe.survey
    brief = replace(DEFAULT, steps=int(rules.second * own.survey_steps), batch_size=own.batch_size)
    brief = replace(brief, softness=(10 * rules.softness, rules.softness), tempering=0.0)
    model = train_unsaved(task._replace(recipe=brief, network=None), layout, "checking them", show)
    batch = task.source.sample(rules.sample)
    families = [family for family, _ in layout.widest(grid).families]
    excess = {family.name: excess_values(task, model, batch, family) for family in families}
    current = excess.get("currents", np.full(2 * grid.n_branch, -np.inf)).reshape(2, -1).max(axis=0)
    listed = dict(layout.listed)
    for family in families:
        name, values = family.name, excess[family.name]
        if family.is_rating:
            # Where the relaxation burns power no rating binds, and a cover is enough.
            values = np.where(np.tile(current < rules.burns, 2), values + rules.near, 0)
        listed[name] = np.union1d(listed[name], _highest(values, 0, rules.most(values)))
    broken = _highest(current, -rules.near, rules.most(current))
    return with_covers(grid, replace(layout, listed=listed), broken)


def _standing_out(task: Task, layout: Layout, outputs: Array) -> dict[str, Array]:
    """By family, the limits whose multipliers rise above the training's noise."""
    rules, found = task.recipe.survey, stakes(task.grid, layout, outputs)
    sizes = {name: np.quantile(x, 0.99, axis=1) for name, x in found.items()}
    # Most limits are slack, so the median is the level of the noise.
    noise = np.median(np.append(sizes.get("thermal", ()), 0))
    threshold = least_charge(task, rules.stands_out, noise)
    listed = dict(layout.listed)
    for name, size in sizes.items():
        count = max(rules.fewest * (name == "thermal"), np.sum(size > threshold))
        listed[name] = np.sort(listed[name][np.argsort(-size)[:count]])
    return listed


def _highest(values: Array, above: float, most: int) -> Array:
    """Rising positions of the highest values."""
    return np.sort(np.argsort(-values)[: min(np.sum(values > above), most)])


def _most_loaded(rules: Survey, current: Array, rating: Array, changing: bool) -> Array:
    """Positions of the ends whose (instances, 2, branches) current often nears their rating."""
    often = np.quantile(current, rules.often_under_changes if changing else rules.often, axis=0)
    loading = np.ravel(often / np.maximum(rating, 1e-9))
    return _highest(loading, rules.loaded, rules.most(loading, changing))


def _violated(task: Task, model: Model, batch: Batch, family: Family) -> Array:
    values = excess_values(task, model, batch, family)
    return _highest(values, 0, task.recipe.survey.most(values))


def _rented_buses(task: Task, layout: Layout, outputs: Array) -> Array:
    """Those whose currents' multipliers were worth their rent."""
    grid, rules, buses = task.grid, task.recipe.survey, layout.buses
    if not len(buses):
        return buses
    roots = layout.split(grid, outputs).roots / root_units(grid, buses, task.scales.unit_price)
    size = np.quantile(abs(roots), rules.often, axis=1)
    # The needless ones may not have come all the way down, and on a large grid have barely moved.
    idle = max(2 * task.recipe.small_root, 4 * np.quantile(size, 0.1))
    idle = min(idle, rules.grown * Recipe.first_root)
    return buses[_highest(size, idle, max(rules.few_buses, int(rules.buses * grid.n_bus)))]
