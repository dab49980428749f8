from dataclasses import replace
from functools import partial

import jax
import numpy as np
import pytest

import dcp_jax as dcp
from dcp_jax import native
from dcp_jax.completion.objective import objective, rounding_margin
from dcp_jax.limits import multipliers_of
from dcp_jax.operators import network_matrix
from dcp_jax.predictor.inference import Candidate, dual_of
from dcp_jax.predictor.laplacian import GROUNDING, factor_laplacian, half_solve
from dcp_jax.predictor.layout import Layout
from dcp_jax.predictor.lbfgs import Ascent, Point
from dcp_jax.predictor.model import complete
from dcp_jax.xla.batching import batch_of_one
from tests.random_grids import random_grid, random_prediction

GRID = random_grid(0)


def outputs(layout, scale, batch):
    noise = np.random.default_rng(0).normal(size=(layout.size(GRID), batch))
    return scale * noise + 1500 * (np.arange(len(noise)) < GRID.n_bus)[:, None]


@pytest.mark.parametrize("completion", ["cholesky", "eig", "soc"])
def test_any_outputs_and_pivot_floors_give_a_feasible_dual(completion):
    layout, columns = Layout.full(GRID, completion, True), batch_of_one(GRID)
    scales = np.array([0, 1, 10] if completion == "soc" else [0, 1, 1e3, 1e9])
    log_kappa = np.random.default_rng(1).uniform(-4, 0.4, (GRID.n_bus, 1))
    pd, qd = (np.tile(x, (len(scales), 1)) for x in (GRID.pd, GRID.qd))

    @jax.jit
    def duals(outputs):
        done = complete(columns, layout, outputs, (0.0, 0.0), log_kappa)
        return dual_of(GRID, dcp.Changes(), Candidate.of(columns, done, pd, qd))

    found = jax.device_get(duals(outputs(layout, scales, len(scales))))
    for row in range(len(scales)):
        check = dcp.verify_dual(GRID, jax.tree.map(lambda x, k=row: x[k], found), GRID.pd, GRID.qd)
        assert check.ok, check.violations


@pytest.mark.parametrize("completion", ["cholesky", "soc"])
def test_the_training_gradient_matches_finite_differences(completion):
    layout, columns, softness = (
        Layout.full(GRID, completion, True),
        batch_of_one(GRID),
        np.array([0.5]),
    )

    def value(outputs, log_kappa):
        done = complete(columns, layout, outputs, (0.0, 0.0), log_kappa, softness)
        return objective(columns, done, columns.pd, columns.qd, softness)[0]

    at = outputs(layout, 1 if completion == "soc" else 300, 1), np.zeros((GRID.n_bus, 1))
    both, rng = jax.jit(jax.value_and_grad(value, (0, 1))), np.random.default_rng(2)
    for which, gradient in enumerate(both(*at)[1]):
        move = [rng.normal(size=x.shape) * 1e-5 * (k == which) for k, x in enumerate(at)]
        up, down = (both(at[0] + s * move[0], at[1] + s * move[1])[0] for s in (1, -1))
        np.testing.assert_allclose(np.vdot(gradient, move[which]), (up - down) / 2, rtol=1e-4)
        assert (up != down) == (which == 0 or completion == "cholesky")


def test_reading_only_the_listed_limits_changes_nothing():
    full, columns = Layout.full(GRID, "cholesky", True), batch_of_one(GRID)
    layout = replace(full, listed={name: index[::2] for name, index in full.listed.items()})
    pd, qd = (np.tile(x, (3, 1)) for x in (GRID.pd, GRID.qd))

    @jax.jit
    def both_ways(outputs):
        done = complete(columns, layout, outputs, (0.0, 0.0), np.zeros((1, 1)))
        return [
            (
                network_matrix(columns, done.y, limits),
                objective(columns, done._replace(limits=limits), pd.T, qd.T),
                rounding_margin(columns, done._replace(limits=limits), pd.T, qd.T),
            )
            for limits in (done.limits, multipliers_of(columns, done.y))
        ]

    jax.tree.map(
        partial(np.testing.assert_allclose, rtol=1e-9), *both_ways(outputs(layout, 1e3, 3))
    )


@pytest.mark.parametrize("in_kernels", [False, native.available()])
def test_two_half_solves_invert_the_grounded_laplacian(in_kernels, monkeypatch):
    monkeypatch.setattr(native, "available", lambda: in_kernels)
    grid = random_grid(1, buses=30)
    incidence = np.eye(30)[grid.topology.f_bus] - np.eye(30)[grid.topology.t_bus]
    matrix = incidence.T @ (abs(grid.y_ft)[:, None] * incidence) + GROUNDING * np.eye(30)
    factor = factor_laplacian(grid)
    solve = jax.vmap(lambda x: half_solve(factor, half_solve(factor, x, False), True))
    solved = jax.jit(solve)(np.stack([matrix, -matrix]))
    np.testing.assert_allclose(solved, [np.eye(30), -np.eye(30)], atol=1e-10)


def test_lbfgs_climbs_a_batch_of_ill_conditioned_quadratics():
    top, curvature = np.random.default_rng(0).normal(size=(8, 3)), np.logspace(0, 3, 8)[:, None]

    def advance(step, ascent):
        error = top - ascent.trial
        value = -0.5 * (curvature * error**2).sum(axis=0)
        return ascent.after(step, Point(ascent.trial, value, curvature * error, 0 * error + 1))

    end = jax.lax.fori_loop(0, 100, advance, Ascent.at_zero(8, 3))
    np.testing.assert_allclose(end.point.x, top, atol=1e-6)


def test_cuts_take_the_best_dual_for_each_load_and_refuse_an_infeasible_one():
    ys = [random_prediction(GRID, seed) for seed in range(3)]
    duals = [dcp.complete_dual(GRID, y, GRID.pd, GRID.qd) for y in ys]
    pd, qd = 1.3 * GRID.pd, 0.7 * GRID.qd
    best = max(d.bound + d.lam_p @ (pd - GRID.pd) + d.lam_q @ (qd - GRID.qd) for d in duals)
    np.testing.assert_allclose(dcp.Cuts.from_duals(GRID, duals).bound(pd, qd), best, rtol=1e-8)
    with pytest.raises(dcp.DcpError, match="dual 1 is not feasible"):
        dcp.Cuts.from_duals(GRID, [duals[0], replace(duals[1], lam_p=2 * duals[1].lam_p)])
