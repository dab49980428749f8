"""Multipliers on the currents into passive buses, in the completion and in the verifier."""

from dataclasses import replace

import jax
import numpy as np
import pytest

from dcp_jax import Changes, Cuts, apply_changes, complete_dual, verify_dual
from dcp_jax.evaluation.breakdown import split_gap
from dcp_jax.limits.bus_currents import allowed, secant, stars_at
from dcp_jax.operators import A_I, A_R
from dcp_jax.solvers import Primal
from dcp_jax.verify.buses import squared_currents, takes_only_load
from tests.random_grids import random_grid, random_prediction, without_dc_line
from tests.verify.exact import proves
from tests.verify.samples import around_a_point, cost_of, load_served

# In this structure bus 2 has two branches to bus 1, bus 3 is a leaf, and a DC line ends at bus 10.
PASSIVE = [2, 3, 8]


def instance(seed):
    """A grid, and a feasible point for its load."""
    grid, point = around_a_point(random_grid(seed, 12, structure=0), seed)
    grid, point = without_dc_line(grid), point._replace(dc=np.zeros((3, 0)))
    pd, qd = load_served(grid, point)
    return replace(grid, pd=pd, qd=qd), point


def predicted(grid, seed, scale):
    """rho_bus has either sign, at every bus."""
    rho = scale * np.random.default_rng([seed, 6]).normal(0.5, 1, grid.n_bus)
    return replace(random_prediction(grid, seed, 10.0), rho_bus=rho)


def completed(grid, seed, scale, method="cholesky"):
    dual = complete_dual(grid, predicted(grid, seed, scale), grid.pd, grid.qd, method)
    return jax.tree.map(np.asarray, dual)


def quadratic_form(voltage, diagonal, rows, columns, mutual):
    return diagonal @ abs(voltage) ** 2 + 2 * (mutual @ (voltage[rows].conj() * voltage[columns]))


def test_the_load_explains_the_current_and_the_secant_is_tight_at_the_limits():
    slack = []
    for seed in range(30):
        grid, point = instance(seed)
        stars, v = stars_at(grid.topology), point.voltage
        rho = allowed(grid, np.random.default_rng(seed).uniform(1, 2, grid.n_bus))
        charges = rho * (grid.pd**2 + grid.qd**2) / abs(v) ** 2

        on_nodes, on_pairs = stars.terms(grid, rho[stars.buses])
        diagonal = np.bincount(stars.bus, on_nodes, grid.n_bus)
        ours = quadratic_form(v, diagonal, *stars.bus[stars.pairs], on_pairs)
        squares = squared_currents(grid, replace(random_prediction(grid, 0), rho_bus=rho))
        theirs = quadratic_form(v, squares.diagonal[0], *squares[1:3], squares.mutual[0])
        assert [ours.real, theirs.real] == pytest.approx([charges.sum()] * 2, rel=1e-9)

        constant, slope = secant(grid, rho, grid.pd, grid.qd)
        slack.extend((constant - slope * abs(v) ** 2)[rho > 0] / charges[rho > 0] - 1)
    slack = np.array(slack)
    assert slack.min() > -1e-14 and np.sum(slack < 1e-14) > 10 and np.sum(slack > 1e-4) > 10


def test_a_bus_with_a_generator_a_dc_line_or_no_least_voltage_has_no_multiplier():
    grid = random_grid(0, 12, structure=0)
    assert np.flatnonzero(allowed(grid, np.ones(12))).tolist() == PASSIVE
    grid.vmin[8] = 0.0
    assert np.flatnonzero(allowed(grid, np.ones(12))).tolist() == [2, 3]
    assert np.flatnonzero(takes_only_load(grid)).tolist() == [2, 3, 5]  # 5 has many neighbours


@pytest.mark.parametrize("method", ["cholesky", "eig"])
def test_any_multipliers_give_a_verified_bound_whose_gap_adds_up(method):
    for seed, scale in enumerate([0, 1e-3, 0.1, 10, 1e6, 1e15] * 3):
        grid, point = instance(seed)
        dual = completed(grid, seed, scale, method)
        check = verify_dual(grid, dual, grid.pd, grid.qd)
        assert check.ok and check.bound == pytest.approx(dual.bound, rel=1e-7), seed
        primal = Primal(abs(point.voltage) ** 2, point.voltage, point.pg, point.qg, *point.dc)
        terms, gap = split_gap(grid, dual, primal).values(), cost_of(grid, point) - dual.bound
        assert min(terms) > -1e-9 * gap and sum(terms) == pytest.approx(gap, rel=1e-7), seed


@pytest.mark.parametrize(("seed", "scale"), [(1, 0.1), (2, 10.0), (3, 1e12)])
def test_the_bounds_hold_in_exact_arithmetic_under_outages(seed, scale):
    grid, _ = instance(seed)
    at = grid.topology
    # Bus 2 loses one of its two branches to bus 1, and bus 3 its only one.
    out = (np.arange(grid.n_branch) == 1) | (at.t_bus == 3)
    changes = Changes(branch_status=~out, gen_status=np.arange(grid.n_gen) != 4)
    changed = apply_changes(grid, changes)
    dual = completed(changed, seed, scale)
    check = verify_dual(grid, dual, grid.pd, grid.qd, changes)
    assert dual.rho_bus[PASSIVE].any() and check.ok
    assert proves(changed, dual, check.bound) and proves(changed, dual, float(dual.bound))
    assert not proves(changed, dual, check.bound + 1e-8 * abs(check.bound))


@pytest.mark.parametrize(
    ("bus", "value", "violation"),
    [
        (0, 1e-20, "absent_limit"),
        (2, -1e-9, "negative_multiplier"),
        (2, 0.0, "semidefinite"),
        (2, 11.0, "objective"),
    ],
)
def test_a_changed_multiplier_is_caught(bus, value, violation):
    grid, _ = instance(1)
    y = replace(predicted(grid, 1, 0.0), rho_bus=np.full(grid.n_bus, 10.0))
    dual = jax.tree.map(np.array, complete_dual(grid, y, grid.pd, grid.qd))
    assert verify_dual(grid, dual, grid.pd, grid.qd).ok
    dual.rho_bus[bus] = value
    assert violation in verify_dual(grid, dual, grid.pd, grid.qd).violations


def test_cuts_charge_each_load_for_its_own_current():
    grid, _ = instance(1)
    dual, factors = completed(grid, 1, 10.0), np.array([0, 0.5, 1, 3, -2])
    pd, qd = np.outer(factors, grid.pd), np.outer(factors, grid.qd)
    unclaimed = replace(dual, bound=-1e300)
    verified = np.array([verify_dual(grid, unclaimed, *x).bound for x in zip(pd, qd, strict=True)])
    bounds = Cuts.from_duals(grid, [dual]).bound(pd, qd)
    assert (bounds <= verified).all() and bounds == pytest.approx(verified, rel=1e-9)
    assert verified[1] > verified[[0, 2]].mean() + 1  # concave


def test_the_operators_give_the_singular_matrix_of_the_completion():
    grid, _ = instance(1)
    y = completed(grid, 1, 10.0).prediction
    dense = jax.jit(lambda y: -A_R(grid, y).todense() - 1j * A_I(grid, y).todense())
    spectrum = np.linalg.eigvalsh(dense(y))
    assert y.rho_bus.any() and abs(spectrum[0]) < 1e-12 * spectrum[-1]


def test_the_gradient_matches_finite_differences():
    grid, _ = instance(1)
    y, direction = predicted(grid, 1, 1.0), np.cos(np.arange(grid.n_bus))

    @jax.jit
    @jax.value_and_grad
    def bound(step):
        moved = replace(y, rho_bus=y.rho_bus + step * direction)
        return complete_dual(grid, moved, (1 + step) * grid.pd, grid.qd).bound

    (up, _), (down, _), (_, slope) = map(bound, (1e-6, -1e-6, 0.0))
    assert slope == pytest.approx(float(up - down) / 2e-6, rel=1e-5)
