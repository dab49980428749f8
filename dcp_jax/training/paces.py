"""How fast each raw output moves: the further it has come from 0, the faster.

A few outputs have far to go: the prices that span regions, and the multipliers of limits that
bind. Most are best at 0, where a kink makes the bound pay for every tremor.
"""

import numpy as np

from dcp_jax.grid.model import Array
from dcp_jax.predictor.layout import Layout
from dcp_jax.training.covers import cover_rows
from dcp_jax.training.task import Task


def least_paces(task: Task, layout: Layout) -> Array:
    """(outputs + 1,) of raw outputs that are 0."""
    grid, rule = task.grid, task.recipe.paces
    paces = np.ones(layout.size(grid) + 1)
    assert rule is not None
    parts = layout.split(grid, paces)
    parts.voltage[:] = rule.voltage if layout.completion == "cholesky" else 1.0
    parts.roots[:] = rule.root
    for rows in parts.rows[4:]:
        rows[:] = rule.limit
    rows, branches = cover_rows(grid, layout)
    paces[rows] = np.minimum(rule.cover * grid.smax[branches] / abs(grid.y_ft[branches]), 1)
    return paces


def paces_at(task: Task, layout: Layout, raw: Array) -> Array:
    """(outputs + 1,) for (outputs + 1, instances) raw outputs, as fractions of the price."""
    rule, least, raw = task.recipe.paces, least_paces(task, layout), np.array(raw)
    assert rule is not None
    parts = layout.split(task.grid, raw)
    # Where a large root costs nothing it would wander off, ever faster.
    parts.roots[:] = 0
    for family, _, values in parts.limits:
        for rows, projected in zip(values, family.project(values), strict=True):
            rows[:] = projected
    size = np.sqrt(np.mean(raw**2, axis=1))
    return np.minimum(np.sqrt(least * (least + size / rule.size)), rule.most)
