"""The verified bound against rational arithmetic."""

from dataclasses import replace
from fractions import Fraction

import jax
import numpy as np
import pytest

from dcp_jax.completion import complete_dual
from dcp_jax.grid import Changes, apply_changes
from dcp_jax.verify import verify_dual
from tests.random_grids import random_grid, random_prediction
from tests.verify.exact import exact, lagrangian, positive_definite, proves
from tests.verify.samples import with_every_limit, with_every_multiplier


def instance(seed, scale):
    grid = random_grid(seed, structure=0)
    dual = complete_dual(grid, random_prediction(grid, seed, scale), grid.pd, grid.qd)
    return grid, jax.tree.map(np.asarray, dual)


@pytest.mark.parametrize("scale", [0.0, 1.0, 300.0, 1e12])
@pytest.mark.parametrize("seed", range(4))
def test_the_bound_holds_in_exact_arithmetic(seed, scale):
    grid, dual = instance(seed, scale)
    result = verify_dual(grid, dual, grid.pd, grid.qd)
    assert result.ok and proves(grid, dual, result.bound)
    assert not proves(grid, dual, result.bound + 1e-9 * abs(result.bound))


@pytest.mark.parametrize(("seed", "scale"), [(0, 1.0), (1, 300.0), (2, 3000.0), (3, 1e12)])
def test_so_it_does_with_currents_cuts_and_capability_lines(seed, scale):
    grid = with_every_limit(random_grid(seed, structure=0), seed)
    prediction = with_every_multiplier(grid, random_prediction(grid, seed, scale), seed, scale)
    dual = jax.tree.map(np.asarray, complete_dual(grid, prediction, grid.pd, grid.qd))
    assert all(x.any() for x in (dual.rho_to, dual.mu_cut_min, dual.mu_current_fr))
    assert scale < 300 or dual.mu_capability_min.any() or dual.mu_capability_max.any()
    result = verify_dual(grid, dual, grid.pd, grid.qd)
    assert result.ok and proves(grid, dual, result.bound) and proves(grid, dual, float(dual.bound))
    assert not proves(grid, dual, result.bound + 1e-9 * abs(result.bound))


@pytest.mark.parametrize("seed", range(2))
def test_a_changed_grids_bound_holds_for_the_exact_products_of_costs_and_factors(seed):
    grid, rng = random_grid(seed, structure=0), np.random.default_rng(seed)
    grid.gen.pmin[3], grid.gen.pmax[[2, 3]] = -np.inf, np.inf
    factor = rng.uniform(0.3, 1.2, grid.n_gen)
    changes = Changes(np.arange(grid.n_branch) != 1, np.arange(grid.n_gen) != 4, cost_factor=factor)
    changed = apply_changes(grid, changes)
    dual = complete_dual(changed, random_prediction(grid, seed, 300.0), grid.pd, grid.qd)
    dual, cost, factor = jax.tree.map(np.asarray, dual), grid.gen.cost, factor * changes.gen_status
    cost = jax.tree.map(lambda x: (exact(factor) * exact(x).T).T, cost)
    changed = replace(
        changed, gen=replace(changed.gen, cost=replace(cost, knot=grid.gen.cost.knot))
    )
    result = verify_dual(grid, dual, grid.pd, grid.qd, changes)
    assert result.ok and proves(changed, dual, result.bound)
    assert not proves(changed, dual, result.bound + 1e-9 * abs(result.bound))


@pytest.mark.parametrize("seed", range(4))
def test_what_the_tolerance_lets_through_is_paid_for(seed):
    grid, dual = instance(seed, 1.0)
    nudge = 5e-13 * np.abs(dual.s_diag)
    dual = replace(dual, mu_w_min=dual.mu_w_min + nudge, s_diag=dual.s_diag - nudge)
    total, form = lagrangian(grid, dual)
    result = verify_dual(grid, dual, grid.pd, grid.qd)
    assert not positive_definite(form)
    assert result.ok and result.bound < total and proves(grid, dual, result.bound)


def test_a_price_one_rounding_above_an_unlimited_generators_last_slope():
    grid = random_grid(0, structure=0)
    grid.gen.pmax[2], grid.gen.cost.c1[2], grid.gen.cost.kink[2] = np.inf, 0.1, (0.2, 0.0)
    dual = jax.tree.map(np.array, complete_dual(grid, random_prediction(grid, 0), grid.pd, grid.qd))
    dual.lam_p[grid.topology.gen_bus[2]] = 0.1 + 0.2
    assert Fraction(0.1 + 0.2) > Fraction(0.1) + Fraction(0.2)
    result = verify_dual(grid, dual, grid.pd, grid.qd)
    assert result.ok and proves(grid, dual, result.bound)
