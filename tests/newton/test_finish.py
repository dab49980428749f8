from pathlib import Path

import jax
import numpy as np
import pytest

import dcp_jax as dcp
from dcp_jax.predictor.finish import NEWTON_FROM, finished
from dcp_jax.predictor.layout import Layout
from dcp_jax.solvers import make_solver


@pytest.mark.filterwarnings("ignore:.*stored without")
def test_a_long_refinement_arrives_and_never_falls():
    proxy = dcp.load_proxy(Path(__file__).parents[1] / "stored" / "run-format-1")
    grid = proxy.grid
    pd, qd = 0.5 * grid.pd, 0.5 * grid.qd
    short, long = (proxy.dual(pd, qd, steps) for steps in (NEWTON_FROM - 1, NEWTON_FROM))
    optimum = make_solver(grid, proxy.relaxation, certify=False)(pd, qd).objective
    assert short.bound <= long.bound == pytest.approx(optimum, rel=1e-6)
    assert dcp.verify_dual(grid, long, pd, qd).ok


def test_only_a_higher_bound_is_taken_and_under_its_own_changes(small_grid):
    layout = Layout.full(small_grid, "cholesky", strengthened=True)
    changes = dcp.Changes(cost_factor=np.outer([1.0, 2.0, 1.0], np.ones(small_grid.n_gen)))
    instances = np.tile(small_grid.pd, (3, 1)), np.tile(small_grid.qd, (3, 1)), changes
    bounds = finished(small_grid, layout, instances, np.array([0.0, 0.0, 1e30]))
    assert bounds[1] == pytest.approx(2 * bounds[0], rel=1e-6) and bounds[0] > 0
    assert bounds[2] == 1e30


def test_bus_currents_are_limited_although_the_dual_had_no_multipliers_for_them():
    grid = dcp.load_case("5_pjm")
    nothing = dcp.DualPrediction(*np.zeros((2, grid.n_bus)), *np.zeros((4, grid.n_branch)))
    layout = Layout.full(grid, "cholesky", strengthened=True)
    start = dcp.complete_dual(grid, nothing, grid.pd, grid.qd)
    batch = jax.tree.map(lambda x: x[None], start)
    found = finished(grid, layout, (grid.pd[None], grid.qd[None], dcp.Changes()), batch)
    dual = jax.tree.map(lambda x: x[0], found)
    assert dual.rho_bus[1] > 0 and dcp.verify_dual(grid, dual, grid.pd, grid.qd).ok
    assert 17500 < dual.bound < 17551.9  # the SDP gives 16636, and PGLib lists the AC cost
