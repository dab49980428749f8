from dataclasses import replace
from functools import partial

import jax
import numpy as np
import pytest
from flax import nnx

from dcp_jax.loads import sample_splits
from dcp_jax.training import optimizer as soap
from dcp_jax.training.batches import BatchSource
from dcp_jax.training.config import TrainConfig, recipe_for
from dcp_jax.training.loop import beats
from dcp_jax.training.task import Task, ascent, first_outputs


def test_soap_steps_along_the_gradients_own_axes():
    rng = np.random.default_rng(0)
    gradient = np.outer(rng.normal(size=4), rng.normal(size=6)).astype(np.float32)
    optimizer = soap.scale_by_soap()
    moments = soap.observe(soap.no_moments(gradient), gradient[None])
    state, _ = soap.refresh(optimizer.init(gradient), moments)
    rotated = state.left.T @ gradient @ state.right
    np.testing.assert_allclose(abs(rotated[-1, -1]), np.linalg.norm(gradient), rtol=1e-5)
    step, _ = optimizer.update(gradient, state)
    np.testing.assert_allclose(np.vdot(step, gradient), np.linalg.norm(gradient), rtol=1e-4)


def test_soap_takes_any_tree_and_finds_its_axes_by_itself():
    kernel = np.outer([1.0, -2.0], [3.0, 0.5, -1.0])
    gradient = nnx.State({"kernel": nnx.Param(kernel), "scale": nnx.Param(np.float32(4))})
    optimizer = soap.soap(0.1, refresh_every=1)
    update, state = jax.jit(optimizer.update), optimizer.init(gradient)
    first, state = update(gradient, state)
    np.testing.assert_allclose(first["kernel"][...], -0.1 * np.sign(kernel), rtol=1e-4)  # Adam's
    second, _ = update(gradient, state)
    along = second["kernel"][...] / kernel
    np.testing.assert_allclose(along, along.mean(), rtol=1e-3)
    assert along.mean() < 0 and second["scale"][...] == pytest.approx(-0.1, rel=1e-4)


def test_soap_keeps_its_bases_when_the_moments_are_not_finite():
    weights = np.ones((2, 3), np.float32)
    moments = jax.tree.map(lambda m: m * np.nan, soap.no_moments(weights))
    state, _ = soap.refresh(soap.scale_by_soap().init(weights), moments)
    np.testing.assert_array_equal(state.right, np.eye(3))


def test_a_small_set_is_stretched_and_a_large_one_is_not(small_grid):
    def share_made_up(samples):
        loads = sample_splits(small_grid, samples=samples).train
        known = loads.take(np.arange(len(loads)))[0]
        pd, _, _ = BatchSource(small_grid, loads).draw(500, np.random.default_rng(0))
        assert pd.min() >= 0 and pd.max() < 1.3 * known.max()
        return 1 - np.isin(pd[:, 1], known[:, 1]).mean()

    assert share_made_up(100) > 0.7
    assert share_made_up(5000) == 0


def test_a_large_gain_on_a_minority_beats_a_slight_loss_on_the_rest():
    start = np.full(10, 100.0)
    assert beats(np.r_[np.full(6, 99.99), np.full(4, 130.0)], start)
    # Bounds that soar on a few instances show only that those are infeasible.
    assert not beats(np.r_[np.full(8, 99.99), np.full(2, 1e6)], start)


def test_an_instance_with_soaring_prices_weighs_less_and_one_that_is_not_finite_nothing(small_grid):
    recipe = recipe_for(small_grid, TrainConfig())
    task = Task.of(small_grid, sample_splits(small_grid, samples=100).train, recipe)
    layout, batch = recipe.full_layout(small_grid), task.source.sample(6)
    outputs = np.outer(first_outputs(task, layout), [0.5, 1, 1, 1, 4 * recipe.high_price, np.nan])

    def slope(tempering):
        own = task._replace(recipe=replace(recipe, tempering=tempering))
        return jax.jit(partial(ascent, own, layout))(outputs, batch, np.zeros(3), np.ones(1))[1]

    tempered, plain = (np.linalg.norm(slope(x), axis=0) for x in (2.0, 0.0))
    assert tempered[-1] == 0
    np.testing.assert_allclose(tempered[:-1] / plain[:-1], [1, 1, 1, 1, 1 / 16], rtol=0.03)
