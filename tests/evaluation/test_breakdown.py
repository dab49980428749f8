from dataclasses import replace

import jax
import numpy as np
import pytest

from dcp_jax.completion import complete_dual
from dcp_jax.evaluation.breakdown import split_gap
from dcp_jax.grid import Capability
from dcp_jax.solvers import solve
from tests.random_grids import random_grid, random_prediction


@pytest.mark.parametrize("seed", range(4))
def test_the_terms_are_positive_and_add_up_to_the_gap(seed):
    grid = random_grid(seed, structure=0)
    ac = solve(grid, certify=False)
    dual = complete_dual(grid, random_prediction(grid, seed), grid.pd, grid.qd)
    terms = split_gap(grid, jax.tree.map(np.asarray, dual), ac.primal)
    assert min(terms.values()) > 0
    assert sum(terms.values()) == pytest.approx(ac.objective - float(dual.bound), rel=1e-7)


def test_the_local_optimum_s_own_multipliers_leave_no_generator_or_thermal_term():
    grid = random_grid(0)
    ac = solve(grid)
    terms = split_gap(grid, ac.dual, ac.primal)
    for name in ("generators", "thermal", "angles"):
        assert terms[name] == pytest.approx(0, abs=1e-5 * ac.objective)


def test_currents_lifted_cuts_and_capability_lines_have_their_share(small_grid):
    lines = Capability(*np.array([[-0.6, -0.4], [0.1, 0.1], [0.7, 0.2], [-0.1, -0.2]]))
    gen = replace(small_grid.gen, capability=lines)
    grid = replace(small_grid, gen=gen, imax=np.array([1.4, np.inf, 0.9]))
    ac, rng = solve(grid, certify=False), np.random.default_rng(0)
    names = ["mu_current_fr", "mu_current_to", "rho_fr", "rho_to", "mu_cut_min", "mu_cut_max"]
    prediction = replace(random_prediction(grid, 0), **{k: rng.uniform(1, 50, 3) for k in names})
    dual = jax.tree.map(np.asarray, complete_dual(grid, prediction, grid.pd, grid.qd))
    terms = split_gap(grid, dual, ac.primal)
    assert {"current_ratings", "implied_currents", "lifted_cuts"} < terms.keys()
    assert min(terms.values()) >= 0
    assert sum(terms.values()) == pytest.approx(ac.objective - float(dual.bound), rel=1e-7)
