"""The sparse route to the least eigenvalue, against LAPACK's dense one."""

from functools import partial

import jax
import numpy as np
import pytest

from dcp_jax import native
from dcp_jax.completion import eig
from dcp_jax.operators import Hermitian
from dcp_jax.xla.batching import batch_of_one
from tests.random_grids import random_grid

pytestmark = pytest.mark.skipif(not native.available(), reason=native.describe())

GRID = batch_of_one(random_grid(0, 40))  # has islands and parallel branches


def matrices(batch):
    rng = np.random.default_rng(0)
    scale = np.logspace(-3, 6, batch)
    # Uneven diagonals confine the eigenvector to a few buses.
    diagonal = rng.normal(size=(GRID.n_bus, batch)) * rng.choice([1, 100], batch)
    return Hermitian(diagonal * scale, *rng.normal(size=(2, GRID.n_branch, batch)) * scale)


@partial(jax.jit, static_argnums=0)
def shift_and_gradient(route, matrix):
    def price(matrix):
        mu, price = route(GRID, matrix, np.zeros(matrix.diagonal.shape))
        return price.sum(), mu

    gradient, mu = jax.grad(price, has_aux=True)(matrix)
    return mu, gradient


def test_shift_and_gradient_are_the_dense_ones_and_the_shift_suffices():
    matrix = matrices(11)
    matrix.diagonal[:, 0] = 1.0  # already definite, so no shift
    mu, gradient = shift_and_gradient(eig.complete_voltages_sparsely, matrix)
    dense_mu, dense_gradient = shift_and_gradient(eig.complete_voltages, matrix)
    np.testing.assert_allclose(mu, dense_mu, rtol=1e-12)
    jax.tree.map(partial(np.testing.assert_allclose, atol=1e-8), gradient, dense_gradient)
    assert not mu[:, 0].any() and mu[:, 1:].all()


def test_a_zero_matrix_needs_no_shift_and_a_nan_gives_no_number():
    matrix = matrices(11)
    for part in matrix:
        part[:, 0] = 0
    matrix.real[0, 1] = np.nan
    mu, gradient = shift_and_gradient(eig.complete_voltages_sparsely, matrix)
    assert abs(mu[:, 0]).max() < 1e-90 and np.isfinite(gradient.real[:, 0]).all()
    assert np.isnan(mu).any(axis=0).tolist() == [False, True] + 9 * [False]


def test_second_derivatives_are_the_dense_ones():
    matrix = matrices(1)

    def curvature(route):
        def price(t):
            return route(GRID, matrix, t * np.cos(np.arange(GRID.n_bus))[:, None])[1][0]

        return jax.jit(jax.grad(jax.grad(price)))(0.0)

    dense = curvature(eig.complete_voltages)
    assert dense > 1e-3
    assert curvature(eig.complete_voltages_sparsely) == pytest.approx(float(dense), rel=1e-6)
