"""The recipes that earlier releases began their runs with. Their numbers are fixed."""

from dataclasses import replace
from typing import NamedTuple

from dcp_jax.grid import Grid
from dcp_jax.training.config import Preset, TrainConfig, as_set, recipe_for
from dcp_jax.training.recipe import Recipe

VERSION = 4  # of `recipe_for`, which a checkpoint records
_UNPACED = Recipe("cholesky", 0, block=256, paces=None, longest=1024, refresh=10, setbacks=0)


def recipe_of(version: int, grid: Grid, config: TrainConfig, own_changes: bool) -> Recipe:
    """Version 0 stands for a run whose model has format 1, and 1 for the others that name none."""
    recipe, changes = recipe_for(grid, config, own_changes), bool(config.vary or own_changes)
    if version in (2, 3) and config.preset != "paper":
        schedule = _second_schedule if version == 2 else _third_schedule
        return _untempered(recipe, schedule(grid.n_bus), grid.n_bus, config, changes)
    if version < 2:
        recipe = _first(recipe, grid, config, own_changes)
    return _of_format_1(recipe, grid, config) if version == 0 else recipe


class _Schedule(NamedTuple):
    steps: int
    rate: float
    anchored_divisor: int  # of the steps


def _second_schedule(size: int) -> _Schedule:
    return _Schedule(max(int(round(3e5 / size**0.5, -2)), 4000), 0.01, 3)


def _third_schedule(size: int) -> _Schedule:
    steps = max(int(round(min(6e5 / size**0.5, 2.2e7 / size), -2)), 5000)
    return _Schedule(steps, 0.01 * max(min(round(180 / size**0.5), 8) / 8, 0.6), 5)


def _untempered(
    recipe: Recipe, schedule: _Schedule, size: int, config: TrainConfig, changes: bool
) -> Recipe:
    steps, rate, softness = min(schedule.steps, 10_000 + 300 * size), schedule.rate, (1e-2, 5e-5)
    if changes:
        steps = max(steps, min(10_000 + 1000 * size, 40_000, int(round(6e6 / size, -2))))
    elif config.preset == "anchored":
        steps = int(round(steps / schedule.anchored_divisor, -2))
        rate, softness = 5e-3, (1e-3, 1e-5)
    recipe = replace(recipe, steps=steps, learning_rate=rate, softness=softness)
    return as_set(replace(recipe, tempering=0.0, input_rate=16.0, decay=0.03), config)


def _first(recipe: Recipe, grid: Grid, config: TrainConfig, own_changes: bool) -> Recipe:
    if config.preset == "paper":
        return replace(recipe, setbacks=0)
    steps, large = _first_steps(grid, config.preset), grid.n_bus >= 5000
    decay = 0.03 if large or own_changes or "outages" in config.vary else 0.0
    recipe = replace(_UNPACED, completion=recipe.completion, steps=steps, decay=decay)
    if config.preset == "anchored":
        recipe = replace(recipe, learning_rate=3e-3, width=128, rank=96, anchors=config.anchors)
        recipe = replace(recipe, unit=0.006, softness=(3e-3, 3e-5), input_rate=32.0)
    elif config.vary or own_changes:
        steps = max(steps, min(_first_steps(grid, "default", per_bus=1000), 40_000))
        batch_size = 32 * min(max(1024 // grid.n_bus, 1), 4)
        recipe = replace(recipe, steps=steps, width=128, rank=64, batch_size=batch_size)
    elif large:
        recipe = replace(recipe, steps=5000, batch_size=8)
    return as_set(recipe, config)


def _of_format_1(recipe: Recipe, grid: Grid, config: TrainConfig) -> Recipe:
    if config.preset != "paper":
        steps = config.steps or _first_steps(grid, config.preset, per_bus=100)
        recipe = replace(recipe, steps=steps, batch_size=config.batch_size or 32, decay=0.03)
    return replace(recipe, block=recipe.block and 512, clip=3.0, response_rate=0.0)


def _first_steps(grid: Grid, preset: Preset, per_bus: int = 300) -> int:
    steps = int(round((1e7 if preset == "anchored" else 6e6) / grid.n_bus, -2))
    return min(max(steps, 2500), 10_000 + per_bus * grid.n_bus)
