from dataclasses import replace

import dcp_jax as dcp
from dcp_jax.loads import sample_splits
from dcp_jax.predictor.layout import Layout
from dcp_jax.solvers import make_solver
from dcp_jax.training import anchors
from dcp_jax.training.config import recipe_for
from dcp_jax.training.task import Task


def test_one_fragile_anchor_is_dropped_and_does_not_bring_in_every_limit(monkeypatch):
    grid = dcp.load_case("ieee14")
    recipe = recipe_for(grid, dcp.TrainConfig("anchored", anchors=8))
    task = Task.of(grid, sample_splits(grid, samples=200).train, recipe)
    solved, within = anchors.solve_anchors(task, False), anchors._within

    def fragile(grid, layout, anchor):
        kept = within(grid, layout, anchor)
        loss = 100.0 * (anchor is solved[0])
        return kept._replace(dual=replace(kept.dual, bound=kept.dual.bound - loss))

    full = Layout.full(grid, "cholesky", strengthened=True)
    none = replace(full, listed={name: x[:0] for name, x in full.listed.items()})
    layout, whole = anchors.place_anchors(task, none, solved)
    monkeypatch.setattr(anchors, "_within", fragile)
    spared_layout, spared = anchors.place_anchors(task, none, solved)
    assert (len(whole.intercept), len(spared.intercept)) == (8, 7)
    assert spared_layout.size(grid) == layout.size(grid) < full.size(grid)


def test_a_solve_that_stalls_still_gives_an_anchor(small_grid, monkeypatch):
    def stalling(*arguments, **options):
        solver = make_solver(*arguments, **options)
        return lambda pd, qd: replace(solver(pd, qd), status="failed", objective=None, primal=None)

    monkeypatch.setattr(anchors, "make_solver", stalling)
    recipe = recipe_for(small_grid, dcp.TrainConfig("anchored", anchors=3))
    task = Task.of(small_grid, sample_splits(small_grid, samples=200).train, recipe)
    assert len(anchors.solve_anchors(task, False)) == 3


def test_the_charge_that_a_barrier_leaves_on_slack_limits_does_not_bring_them_in():
    grid = dcp.load_case("ieee30")
    recipe = recipe_for(grid, dcp.TrainConfig("anchored", anchors=1))
    task = Task.of(grid, sample_splits(grid, samples=200).train, recipe)
    (anchor,) = anchors.solve_anchors(task, False)
    full = recipe.full_layout(grid)
    none = replace(full, listed={name: x[:0] for name, x in full.listed.items()})
    *_, widest, whole = (x.listed["currents"] for x in anchors._ever_wider(task, none, [anchor]))
    assert 0 < widest.size < whole.size / 2 and whole.size == 2 * grid.n_branch
