"""Every kind of proxy gives verified bounds on grids that it was not trained for."""

import pickle
from dataclasses import replace
from operator import itemgetter
from pathlib import Path

import jax
import numpy as np
import pytest

import dcp_jax as dcp
from dcp_jax.evaluation.instances import first_instances
from dcp_jax.evaluation.proofs import unverified_bounds
from dcp_jax.grid import Changes, apply_changes
from dcp_jax.loads import sample_splits
from dcp_jax.proxy import Proxy
from dcp_jax.proxy.storage import model_from_tree
from dcp_jax.runs import Run
from dcp_jax.solvers import solve
from dcp_jax.training.anchors import solve_anchors
from dcp_jax.verify import verify_ray
from tests.cases.samples import small
from tests.private_caches import private_caches

RELEASED = Path(__file__).parents[1] / "stored" / "run-format-1"  # its preset is anchored
pytestmark = pytest.mark.filterwarnings("ignore:.*(stored without|enforced, as in)")

# The branches and the generators that are out. The first generator has a constant cost.
OUTAGES = {
    "two at once": ([0], [1]),
    "split in two": ([0, 1], []),
    "the constant cost": ([], [0]),
    "a bus with load and no supply": ([1, 2], []),
}


def awkward_grid():
    """Limits of 1e9 on generator 2, a curve on 1, and a load at a constant power factor as 3."""
    case = small()
    curved, unlimited = (row + [0] * 11 for row in case["gen"])
    curved[10:16] = 0, 200, -30, 80, 10, 80
    unlimited[3], unlimited[4], unlimited[8] = 1e9, -1e9, 1e9
    load = [12, 0, 0, 5, 0, 1, 100, 1, 0, -20] + [0] * 11
    case["gen"] = [curved, unlimited, load]
    case["gencost"].append([2, 0, 0, 3, 0, 60, 0])
    return dcp.load_case(case)


@pytest.fixture(scope="module")
def solved():
    """The duals that `anchored` starts from."""
    return []


@pytest.fixture(scope="module")
def anchored(solved, tmp_path_factory):
    def recorded(task, show):
        solved.extend(solve_anchors(task, show))
        return solved

    config = dcp.TrainConfig("anchored", steps=100, samples=200, anchors=4, load_range=(0.98, 1.02))
    folder = tmp_path_factory.mktemp("anchored")
    with private_caches(folder / "cache", tmp_path_factory), pytest.MonkeyPatch.context() as patch:
        patch.setattr("dcp_jax.training.loop.solve_anchors", recorded)
        return dcp.train(awkward_grid(), config, folder / "run", progress=False).proxy


def outages(grid):
    branch_status, gen_status = (np.ones((len(OUTAGES), n), bool) for n in (3, grid.n_gen))
    for row, (branches, gens) in enumerate(OUTAGES.values()):
        branch_status[row, branches], gen_status[row, gens] = False, False
    return Changes(branch_status, gen_status)


def costs(grid, pd, qd, changes):
    """Of the three scenarios that have an operating point."""
    grids = (apply_changes(grid, changes.take(row)) for row in range(3))
    return np.array([solve(g, pd, qd, certify=False, prove=False).objective for g in grids], float)


@pytest.mark.parametrize("kind", ["released", "default", "anchored"])
def test_a_proxys_bounds_under_outages_are_verified(kind, request):
    if kind == "anchored":
        proxy = request.getfixturevalue(kind)
    else:
        proxy = dcp.load_proxy(
            RELEASED if kind == "released" else request.getfixturevalue("small_run")
        )
    grid, changes = proxy.grid, outages(proxy.grid)
    pd, qd = 0.4 * grid.pd, 0.4 * grid.qd
    duals = proxy.dual(pd, qd, changes=changes)
    for row in range(len(OUTAGES)):
        dual = jax.tree.map(itemgetter(row), duals)
        check = dcp.verify_dual(grid, dual, pd, qd, changes.take(row))
        assert check.ok and check.bound == pytest.approx(dual.bound, rel=1e-8), row
    assert (duals.bound[:3] <= costs(grid, pd, qd, changes)).all()


def test_anchored_is_never_below_its_own_cuts(anchored, solved):
    assert len(solved) == 4
    loads = first_instances(sample_splits(anchored.grid, 1, (0.3, 1.4)).test, 200)
    cuts = dcp.Cuts.from_duals(anchored.grid, [x.dual for x in solved]).bound(loads.pd, loads.qd)
    lead = (anchored.bound(loads.pd, loads.qd) - cuts) / abs(cuts)
    assert lead.min() > -1e-7 and lead.max() > 1e-6
    assert not unverified_bounds(anchored, first_instances(loads, 20))


def test_cuts_are_completed_again_under_outages(small_grid):
    cuts = dcp.Cuts.from_duals(small_grid, [solve(small_grid, model="sdp").dual])
    pd, qd, changes = small_grid.pd / 2, small_grid.qd / 2, outages(small_grid)
    bounds = cuts.bound(pd, qd, changes)
    assert np.isfinite(bounds).all() and (bounds[:3] <= costs(small_grid, pd, qd, changes)).all()
    # The cut itself would now be false: it counts on the constant cost of a unit that is out.
    dear = replace(small_grid.gen.cost, c0=np.array([1e5, 0.0]))
    grid = replace(small_grid, gen=replace(small_grid.gen, cost=dear))
    cuts = dcp.Cuts.from_duals(grid, [solve(grid, model="sdp").dual])
    assert cuts.bound(pd, qd, changes)[2] <= costs(grid, pd, qd, changes)[2] < cuts.bound(pd, qd)


def test_a_bus_with_load_and_no_supply_is_infeasible(small_run):
    proxy = dcp.load_proxy(small_run)
    pd, qd = 0.4 * proxy.grid.pd, 0.4 * proxy.grid.qd
    assert proxy.infeasible(pd, qd, outages(proxy.grid)).tolist() == [False, False, False, True]


def test_a_bus_that_is_cut_off_with_a_shunt_has_no_operating_point(small_grid):
    """It stays in the problem, and nothing can hold its voltage. Without the shunt it is free."""
    pd, qd, cut_off = np.array([0, 0.6, 0]), np.zeros(3), outages(small_grid).take(3)
    grid = apply_changes(small_grid, cut_off)
    proof = solve(grid, pd, qd, "sdp")
    assert verify_ray(small_grid, proof.ray, pd, qd, cut_off).ok
    assert solve(replace(grid, y_shunt=0), pd, qd, certify=False).objective > 0


def test_sloped_limits_and_limits_of_1e9_cost_a_bound_nothing(anchored):
    grid = awkward_grid()
    cost = solve(grid, certify=False).objective
    free = solve(replace(grid, gen=replace(grid.gen, capability=None)), certify=False).objective
    for dual in (anchored.dual(grid.pd, grid.qd), solve(grid, model="sdp+").dual):
        check = dcp.verify_dual(grid, dual, grid.pd, grid.qd)
        assert check.ok and free < check.bound <= cost
        assert check.bound == pytest.approx(float(dual.bound), rel=1e-9)
        on_lines = dual.mu_capability_min + dual.mu_capability_max
        assert on_lines[0] > 0 and on_lines[2] > 0
        assert dual.lam_q[1] == dual.mu_pg_max[1] == 0


def test_a_far_limit_among_the_changes_is_as_tight_as_none(small_run):
    proxy = dcp.load_proxy(small_run)
    pd, qd = proxy.grid.pd, proxy.grid.qd
    bounds = proxy.bound(pd, qd, changes=Changes(pmax=np.outer([1e9, 1e300, np.inf], [1, 1])))
    assert 0 < bounds[0] == bounds[1] == bounds[2]


def test_an_edited_nominal_load_does_not_change_which_limits_are_far(anchored):
    proxy = pickle.loads(pickle.dumps(anchored))
    proxy.grid.pd[:] *= 1e9
    assert np.isinf(pickle.loads(pickle.dumps(proxy))._grid.gen.pmax[1])


def test_a_released_model_keeps_the_far_limits_that_it_was_trained_with(small_grid):
    """Opening one would clip an anchor's prices, and its matrix would not be semidefinite."""
    model = model_from_tree(Run.open(RELEASED).best()["model"], "run")
    grid = replace(small_grid, gen=replace(small_grid.gen, qmax=np.full(2, 1e7)))
    assert not model.ties_prices
    assert (Proxy(grid, model, None, "anchored")._grid.gen.qmax == 1e7).all()
