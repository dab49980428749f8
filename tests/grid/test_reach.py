from dataclasses import replace

import jax
import numpy as np
import pytest

from dcp_jax import Changes, solve
from dcp_jax.completion import complete_dual
from dcp_jax.grid import Capability
from dcp_jax.grid.reach import far_dc_limits, without_far_limits, without_far_outputs
from dcp_jax.verify import verify_dual
from tests.random_grids import random_grid, random_prediction
from tests.verify.samples import with_every_limit

complete = jax.jit(complete_dual)


def written_as(grid, size):
    """With a number in place of every infinite limit on power or current."""
    huge = jax.tree.map(lambda x: np.where(np.isinf(x), np.sign(x) * size, x), grid)
    return replace(huge, angmin=grid.angmin, angmax=grid.angmax)


def open_grid(seed):
    """One generator has no limit at all, and one with a piecewise cost has no pmax."""
    grid = random_grid(seed, structure=0)
    gen = grid.gen
    gen.pmin[3], gen.pmax[3], gen.qmin[3], gen.qmax[3] = -np.inf, np.inf, -np.inf, np.inf
    gen.pmax[2] = np.inf
    return grid


def bounds(grid, prediction):
    dual = complete(grid, prediction, grid.pd, grid.qd)
    return float(dual.bound), verify_dual(grid, dual, grid.pd, grid.qd).bound


@pytest.mark.parametrize("size", [1e4, 1e9, 1e20, 1e300, 1.7e308])
def test_a_far_limit_of_any_size_is_as_tight_as_none(size):
    for seed in range(4):
        grid = open_grid(seed)
        prediction = random_prediction(grid, seed, 1000.0)
        wanted = bounds(grid, prediction)
        assert np.isfinite(wanted).all()
        assert bounds(written_as(grid, size), prediction) == pytest.approx(wanted, rel=1e-12)
        grid = replace(grid, imax=np.full(grid.n_branch, np.inf))
        assert jax.tree.all(
            jax.tree.map(np.array_equal, without_far_limits(written_as(grid, size)), grid)
        )


def test_ordinary_limits_stay():
    grid = random_grid(0)
    assert without_far_limits(grid) is grid
    heavy = replace(written_as(grid, 1e4), pd=1e4 * grid.pd)
    assert np.isfinite(without_far_limits(heavy).gen.pmax).all()
    unloaded = replace(written_as(grid, 500.0), pd=0 * grid.pd)
    assert np.isfinite(without_far_limits(unloaded).gen.pmax).all()
    lined = with_every_limit(grid, 0)
    lines = lined.gen.capability
    lined.gen.qmax[:3], lines.low[:3], lines.high[:3] = (1e9, 1e9, 1e99), -1.0, (1.0, np.inf, 1.0)
    assert without_far_limits(lined).gen.qmax[:3].tolist() == [1e9, np.inf, np.inf]


@pytest.mark.parametrize(
    ("worth", "c2", "sold", "bought", "kept"),
    [
        (3000, 0, 1e9, 1e9, (1e9, -1e9)),
        (3000, 0, 1e9, 1e12, (1e9, -np.inf)),
        (3000, 0, np.inf, 1e9, (np.inf, -1e9)),
        (500, 0, 1e9, 1e9, (np.inf, -np.inf)),  # the buyer bids too little
        (3000, 100, 1e9, 1e9, (np.inf, -np.inf)),  # it has had enough at 10 per unit
        (3000, 1e-9, 1e9, 1e12, (1e9, -np.inf)),
    ],
)
def test_two_units_that_trade_at_one_bus_keep_the_limit_that_binds(worth, c2, sold, bought, kept):
    grid = random_grid(0, structure=0)
    gen, cost = grid.gen, grid.gen.cost
    gen.pmax[:] = 2.0
    gen.pmax[0], gen.pmin[1], cost.c1[:2], cost.c2[1] = sold, -bought, (1000, worth), c2
    relaxed = without_far_limits(grid).gen
    assert (relaxed.pmax[0], relaxed.pmin[1]) == kept
    assert np.isfinite(bounds(grid, random_prediction(grid, 0))).all()


def test_units_that_trade_over_a_dc_line_keep_their_limits():
    grid = random_grid(0, structure=0)
    grid = replace(grid, topology=replace(grid.topology, dc_f_bus=[0], dc_t_bus=[7]))
    gen = grid.gen
    gen.pmax[0], gen.pmin[3], gen.cost.c1[[0, 3]], grid.dcline.pmax[0] = 1e6, -1e6, (1, 9e3), 1e5
    assert np.isinf(without_far_limits(grid).gen.pmax[0]) and not far_dc_limits(grid)[1][0]
    grid.dcline.pmax[0] = 1e9
    assert without_far_limits(grid).gen.pmax[0] == 1e6 and far_dc_limits(grid)[1][0]


def test_each_instance_of_a_batch_is_judged_alone():
    grid = jax.tree.map(lambda x: x[..., None], random_grid(0))
    pmax = np.ones((grid.n_gen, 1)) * [1e9, 2.0]
    relaxed = without_far_limits(replace(grid, gen=replace(grid.gen, pmax=pmax)))
    assert (relaxed.gen.pmax == [np.inf, 2.0]).all() and relaxed.smax.shape[-1] in (1, 2)


@pytest.mark.parametrize(
    ("pmin", "pmax", "loss"),
    [(0, 1e9, 1e-9), (0, 1e300, 1e-9), (-1e300, 0.3, 1e-9), (-1e7, 1e7, 1e-6)],
)
def test_a_dc_lines_far_limit_costs_no_more_than_a_near_one(pmin, pmax, loss):
    for seed in range(4):
        grid = random_grid(seed, structure=0)
        grid.dcline.cost.c1[0] /= 10
        near = replace(
            grid.dcline, pmin=np.array([max(pmin, -1.0)], float), pmax=np.array([min(pmax, 1.0)])
        )
        far = replace(near, pmin=np.array([pmin], float), pmax=np.array([pmax]))
        grid, prediction = replace(grid, dcline=far), random_prediction(grid, seed, 500.0)
        dual = complete(grid, prediction, grid.pd, grid.qd)
        tied = replace(prediction, lam_p=dual.lam_p)
        wanted = bounds(replace(grid, dcline=near), tied)
        assert bounds(grid, prediction) == pytest.approx(wanted, rel=loss)


def test_a_far_limit_in_one_row_changes_no_other_value(small_grid):
    pmax, out = np.array([[1e9, 1.0], [1.5, 1.0]]), np.array([[True, True], [True, False]])
    near = without_far_outputs(small_grid, Changes(gen_status=out, pmax=pmax))
    assert near.pmax.tolist() == [[np.inf, 1.0], [1.5, 1.0]]


@pytest.mark.parametrize("slope", [-0.3, 0.0])
def test_a_far_pmax_beside_a_capability_line_keeps_the_bound(small_grid, slope):
    lines = Capability(np.full(2, -np.inf), np.zeros(2), np.array([-0.3, np.inf]), np.r_[slope, 0])
    cost = replace(small_grid.gen.cost, c2=np.zeros(2))
    found = []
    for pmax in (5.0, 1e9):
        gen = replace(small_grid.gen, pmax=np.array([pmax, 1.2]), capability=lines, cost=cost)
        found.append(solve(replace(small_grid, gen=gen), model="sdp+"))
    assert found[1].dual.mu_capability_max[0] > 0.1
    assert found[1].certified_bound == pytest.approx(found[0].certified_bound, rel=2e-5)
