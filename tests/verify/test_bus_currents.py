"""Multipliers on the currents into buses, in the completion and in the verifier."""

from dataclasses import replace
from fractions import Fraction

import jax
import numpy as np
import pytest

from dcp_jax import Changes, Cuts, apply_changes, complete_dual, verify_dual
from dcp_jax.evaluation.breakdown import split_gap
from dcp_jax.limits.bus_currents import allowed, secant, stars_at
from dcp_jax.operators import A_I, A_R
from dcp_jax.solvers import Primal
from dcp_jax.verify.buses import current_charge, has_limited_injection, squared_currents
from dcp_jax.verify.reading import read_dual
from tests.random_grids import random_grid, random_prediction, without_dc_line
from tests.verify.exact import proves
from tests.verify.samples import around_a_point, cost_of, load_served

# In this structure bus 2 has two branches to bus 1, bus 3 is a leaf, and a DC line ends at bus 10.
PASSIVE = [2, 3, 8]
LEAF, UNITS = 6, [7, 8]  # a leaf and its generators; that of leaf 9 is without limits


def instance(seed):
    """A grid, and a feasible point for its load."""
    grid, point = around_a_point(random_grid(seed, 12, structure=0), seed)
    grid, point = without_dc_line(grid), point._replace(dc=np.zeros((3, 0)))
    gen, rng = grid.gen, np.random.default_rng([seed, 7])
    gen.pmax[2] = np.inf
    gen.pmax[UNITS], gen.qmax[UNITS] = rng.uniform(0.1, 0.5, (2, 2))
    gen.qmin[UNITS], grid.vmin[LEAF] = -0.1, max(grid.vmin[LEAF], 0.5)
    for output, *limits in ((point.pg, gen.pmin, gen.pmax), (point.qg, gen.qmin, gen.qmax)):
        output[UNITS] = limits[rng.integers(2)][UNITS]
    pd, qd = load_served(grid, point)
    return replace(grid, pd=pd, qd=qd), point


def predicted(grid, seed, scale):
    """rho_bus has either sign, at every bus but the leaf."""
    rho = scale * np.random.default_rng([seed, 6]).normal(0.5, 1, grid.n_bus)
    rho[LEAF] = abs(rho[LEAF])
    return replace(random_prediction(grid, seed, 10.0), rho_bus=rho)


def completed(grid, seed, scale, method="cholesky"):
    dual = complete_dual(grid, predicted(grid, seed, scale), grid.pd, grid.qd, method)
    return jax.tree.map(np.asarray, dual)


def quadratic_form(voltage, diagonal, rows, columns, mutual):
    return diagonal @ abs(voltage) ** 2 + 2 * (mutual @ (voltage[rows].conj() * voltage[columns]))


def test_every_feasible_point_obeys_the_limit_and_some_reach_it():
    slack, at_leaf = [], []
    for seed in range(30):
        grid, point = instance(seed)
        stars, v = stars_at(grid.topology), point.voltage
        rho = allowed(grid, np.random.default_rng(seed).uniform(1, 2, grid.n_bus))
        injected = -(grid.pd + 1j * grid.qd)
        np.add.at(injected, grid.topology.gen_bus, point.pg + 1j * point.qg)
        charges = rho * abs(injected / v) ** 2

        on_nodes, on_pairs = stars.terms(grid, rho[stars.buses])
        diagonal = np.bincount(stars.bus, on_nodes, grid.n_bus)
        ours = quadratic_form(v, diagonal, *stars.bus[stars.pairs], on_pairs)
        squares = squared_currents(grid, replace(random_prediction(grid, 0), rho_bus=rho))
        theirs = quadratic_form(v, squares.diagonal[0], *squares[1:3], squares.mutual[0])
        assert [ours.real, theirs.real] == pytest.approx([charges.sum()] * 2, rel=1e-9)

        constant, slope = secant(grid, rho, grid.pd, grid.qd)
        limit = constant - slope * abs(v) ** 2
        slack.extend(limit[rho > 0] / charges[rho > 0] - 1)
        at_leaf.append(limit[LEAF] / charges[LEAF] - 1)
    slack = np.array(slack)
    assert 0 < min(at_leaf) < 1e-10 and max(at_leaf) > 1
    assert slack.min() > -1e-14 and np.sum(slack < 1e-14) > 10 and np.sum(slack > 1e-4) > 10


def test_a_dc_line_a_generator_without_limits_or_no_least_voltage_rules_a_multiplier_out():
    grid = random_grid(0, 12, structure=0)
    assert np.flatnonzero(allowed(grid, np.ones(12))).tolist() == PASSIVE
    grid.vmin[8] = 0.0
    assert np.flatnonzero(allowed(grid, np.ones(12))).tolist() == [2, 3]
    # The verifier takes any number of neighbours.
    assert np.flatnonzero(has_limited_injection(grid)).tolist() == [2, 3, 4, 5, 11]
    grid.gen.qmin[UNITS], grid.gen.qmax[UNITS] = -1.0, 1.0
    assert allowed(grid, np.ones(12))[LEAF] and has_limited_injection(grid)[LEAF]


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
    running = np.arange(grid.n_gen) != [4, *UNITS][seed - 1]
    changes = Changes(branch_status=~out, gen_status=running, pmax=2 * grid.gen.pmax)
    changed = apply_changes(grid, changes)
    dual = completed(changed, seed, scale)
    check = verify_dual(grid, dual, grid.pd, grid.qd, changes)
    assert dual.rho_bus[PASSIVE].any() and dual.rho_bus[LEAF] and check.ok
    assert proves(changed, dual, check.bound) and proves(changed, dual, float(dual.bound))
    assert not proves(changed, dual, check.bound + 1e-8 * abs(check.bound))


@pytest.mark.parametrize(
    ("bus", "value", "violation"),
    [
        (0, 1e-20, "absent_limit"),
        (9, 1e-20, "absent_limit"),
        (LEAF, 11.0, "objective"),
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


@pytest.mark.parametrize("pmax", [50.0, np.inf])
def test_a_dual_is_refused_once_the_generators_at_its_leaf_may_send_more(pmax):
    grid, _ = instance(1)
    dual, raised = completed(grid, 1, 10.0), grid.gen.pmax.copy()
    raised[UNITS] = pmax
    assert not verify_dual(grid, dual, grid.pd, grid.qd, Changes(pmax=raised)).ok
    again = completed(apply_changes(grid, Changes(pmax=raised)), 1, 10.0)
    assert verify_dual(grid, again, grid.pd, grid.qd, Changes(pmax=raised)).ok
    assert (again.rho_bus[LEAF] > 0) == np.isfinite(pmax)


def test_the_rounding_of_limits_that_cancel_against_the_load_is_charged_for():
    grid, _ = instance(1)
    gen = grid.gen
    gen.pmin[UNITS] = gen.pmax[UNITS] = 0.1, 0.2
    gen.qmin[UNITS] = gen.qmax[UNITS] = grid.qd[LEAF] = 0.0
    grid.pd[LEAF] = 0.1 + 0.2  # rounded, so the leaf must inject 3e-17
    rho = np.ones(grid.n_bus)
    exact = (Fraction(0.1) + Fraction(0.2) - Fraction(grid.pd[LEAF])) ** 2
    dual = replace(read_dual(grid, completed(grid, 1, 0.0)), rho_bus=rho)
    dual = replace(dual, mu_w_min=0 * rho, mu_w_max=0 * rho)
    assert secant(grid, rho, grid.pd, grid.qd)[0][LEAF] > 2 * exact > 0
    assert current_charge(grid, dual, grid.pd, grid.qd)[LEAF] > 2 * exact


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
