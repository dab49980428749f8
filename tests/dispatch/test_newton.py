from dataclasses import replace

import numpy as np
from scipy import sparse

from dcp_jax import Changes, apply_changes
from dcp_jax.dispatch.ldl import Ldl
from dcp_jax.dispatch.problem import Problem
from tests.dispatch.guides import full_grid


def symmetric(values, row, column, size):
    half = sparse.coo_array((values, (row, column)), (size, size)).toarray()
    return half + half.T - np.diag(half.diagonal())


def test_the_derivatives_are_those_of_the_constraints():
    problem, rng = Problem(full_grid(1)), np.random.default_rng(0)
    pattern, load = problem.pattern, problem.grid.pd + 1j * problem.grid.qd
    x, y = 0.1 * rng.normal(size=problem.size), rng.normal(size=problem.rows)

    def jacobian(x):
        entries = np.concatenate(problem.derivatives(problem.flows(x, load), y)[:2])
        return sparse.coo_array((entries, (pattern.row, pattern.column))).toarray()

    def differences(function):
        steps = 1e-6 * np.eye(len(x))
        return np.transpose([(function(x + h) - function(x - h)) / 2e-6 for h in steps])

    rows = differences(lambda x: problem.flows(x, load).rows)
    np.testing.assert_allclose(jacobian(x), rows, rtol=1e-6, atol=1e-5)
    entries = problem.derivatives(problem.flows(x, load), y)[2]
    hessian = symmetric(entries, pattern.hessian_row, pattern.hessian_column, len(x))
    expected = differences(lambda x: y @ jacobian(x) + 2 * problem.quadratic * x)
    np.testing.assert_allclose(hessian, expected, rtol=1e-6, atol=1e-4)


def test_the_shortcut_for_a_changed_grid_poses_the_same_problem():
    grid = full_grid(1)
    smooth = replace(grid.gen.cost, kink=0 * grid.gen.cost.kink)
    grid = replace(grid, gen=replace(grid.gen, cost=smooth, capability=None))
    factor = np.linspace(0.5, 2, grid.n_gen)
    changes = Changes(None, factor != 2, grid.gen.pmin - 1, factor * grid.gen.pmax, factor)
    changed = apply_changes(grid, changes)
    quick, plain = Problem(changed, Problem(grid).units), Problem(changed)
    for name in ("lower", "upper", "linear", "quadratic", "constant"):
        np.testing.assert_array_equal(getattr(quick.units, name), getattr(plain.units, name))


def test_a_zero_pivot_waits_for_the_rest_of_its_group():
    """Each second unknown has no diagonal entry, as a price has none."""
    rng, first = np.random.default_rng(0), np.arange(0, 20, 2)
    row = np.r_[first, first, rng.choice(first, 15)]
    column = np.r_[first, first + 1, rng.choice(first, 15)]
    system = Ldl(row, column, np.arange(20) // 2)
    for _ in range(2):
        values, right = np.r_[rng.uniform(5, 9, 20), rng.normal(size=15)], rng.normal(size=20)
        system.factor(values)
        product = symmetric(values, row, column, 20) @ system.solve(right)
        np.testing.assert_allclose(product, right, atol=1e-10)
