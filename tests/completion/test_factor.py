"""The two ways to factor. A CPU takes `compiled`; `sweeps` is what an accelerator runs."""

from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from dcp_jax import complete_dual, load_case, native, verify_dual
from dcp_jax.completion import factorization
from dcp_jax.completion.factorization import compiled, sweeps
from dcp_jax.completion.factorization.pivots import PivotRule
from dcp_jax.grid import Topology
from dcp_jax.operators import Hermitian
from tests.random_grids import random_grid, random_prediction, without_dc_line

needs_kernels = pytest.mark.skipif(not native.available(), reason=native.describe())


def network(buses, pairs):
    f_bus, t_bus = np.array(pairs, int).reshape(-1, 2).T
    return Topology(np.arange(buses), f_bus, t_bus, [], [], [])


def random_inputs(topology, batch, rule):
    rng, n, m = np.random.default_rng(0), topology.n_bus, len(topology.f_bus)
    matrix = Hermitian(rng.uniform(0, 6, (n, batch)), *rng.normal(size=(2, m, batch)))
    return matrix, rng.normal(size=(n, batch)), rule(n), rng.uniform(0.8, 1.2, (n, batch))


def both_sweeps(method, topology, matrix, mu, rule, weight):
    found = method.factorize(topology, matrix, mu, rule)
    return found.mu, method.pull_back(topology, found.columns, mu, rule, weight)


def one_floor(buses):
    return PivotRule(np.full((1, 1), 0.4))


def soft_floor_per_bus(buses):
    return PivotRule(np.linspace(0.1, 1.2, buses)[:, None], np.array([0.3]))


@needs_kernels
@pytest.mark.parametrize(
    ("topology", "batch", "rule"),
    [
        (network(2, [(1, 0)]), 1, one_floor),
        (network(3, [(0, 1), (1, 0), (0, 1)]), 3, soft_floor_per_bus),
        (random_grid(0, 40).topology, 19, soft_floor_per_bus),
        (load_case("ieee118").topology, 1, one_floor),
    ],
    ids=["one branch", "parallel branches and a lone bus", "islands", "ieee118"],
)
def test_compiled_and_staged_sweeps_agree(topology, batch, rule):
    inputs = random_inputs(topology, batch, rule)
    ours = jax.jit(lambda: both_sweeps(compiled, topology, *inputs))()
    theirs = jax.jit(partial(both_sweeps, sweeps, topology))(*inputs)
    jax.tree.map(partial(np.testing.assert_allclose, rtol=1e-9, atol=1e-9), ours, theirs)


def test_a_grid_without_branches_is_factored():
    topology = network(2, [])
    matrix, mu, rule, weight = random_inputs(topology, 2, one_floor)
    repaired, gradient = jax.jit(partial(both_sweeps, factorization, topology))(
        matrix, mu, rule, weight
    )
    np.testing.assert_array_equal(repaired, -matrix.diagonal)
    np.testing.assert_array_equal(gradient[0].diagonal, -weight)


@needs_kernels
def test_a_nan_stays_in_its_own_instance():
    topology = random_grid(0).topology
    matrix, mu, rule, _ = random_inputs(topology, 5, one_floor)
    mu[:, 2] = np.nan
    repaired = compiled.factorize(topology, matrix, mu, rule).mu
    assert np.isnan(repaired).any(axis=0).tolist() == [False, False, True, False, False]


@needs_kernels
def test_arrays_that_do_not_fit_the_topology_never_reach_a_kernel():
    matrix, mu, rule, _ = random_inputs(network(3, [(0, 1), (1, 2)]), 2, one_floor)
    with pytest.raises(ValueError, match="does not fit"):
        compiled.factorize(network(4, [(0, 1), (1, 2)]), matrix, mu, rule)


def test_without_kernels_the_completion_is_the_same_and_lowers_for_a_gpu(monkeypatch):
    grid = without_dc_line(random_grid(0, 40, structure=0))
    ys = [random_prediction(grid, seed, 10.0**seed) for seed in range(4)]
    stacked = jax.tree.map(lambda *x: np.stack(x), *ys)

    def with_gradient(grid, y):
        dual, vjp = jax.vjp(lambda y: complete_dual(grid, y, grid.pd, grid.qd).bound, y)
        return dual, vjp(1.0)

    usual = jax.jit(jax.vmap(partial(with_gradient, grid)))(stacked)
    monkeypatch.setattr(native, "available", lambda: False)
    grid = replace(grid, name="without kernels")  # so that JAX traces the completion afresh
    traced = jax.jit(jax.vmap(partial(with_gradient, grid))).trace(stacked)
    assert "dcp_factorize" not in traced.lower(lowering_platforms=("cuda",)).as_text()
    staged = traced.lower().compile()(stacked)
    dual = complete_dual(grid, ys[3], grid.pd, grid.qd)
    jax.tree.map(partial(np.testing.assert_allclose, rtol=1e-7, atol=1e-7), staged, usual)
    assert verify_dual(grid, dual, grid.pd, grid.qd).ok


def test_second_derivatives_match_differences_of_gradients():
    grid = without_dc_line(random_grid(0, structure=0))
    y = random_prediction(grid, 0, 100)

    @jax.jit
    def slope_and_curvature(t):
        def bound(t):
            moved = jax.tree.map(lambda x: x + t * jnp.cos(jnp.arange(len(x))), y)
            return complete_dual(grid, moved, grid.pd, grid.qd).bound

        return jax.value_and_grad(jax.grad(bound))(t)

    (up, _), (down, _), (_, curvature) = map(slope_and_curvature, (1e-4, -1e-4, 0.0))
    assert abs(curvature) > 1e-3
    assert curvature == pytest.approx(float(up - down) / 2e-4, rel=1e-5)
