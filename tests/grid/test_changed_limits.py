"""Under random ratings and voltage limits, raised and lowered, no bound is above the AC cost."""

from dataclasses import replace
from operator import itemgetter
from pathlib import Path

import jax
import numpy as np
import pytest

import dcp_jax as dcp
from dcp_jax.certificates.shortage import short_of_power, shortage_ray
from dcp_jax.dispatch import solved_case
from dcp_jax.infeasibility import find_ray
from tests.dispatch.guides import full_grid

ANCHORED = Path(__file__).parents[1] / "stored" / "run-format-1"
COUNT = 12


def random_limits(grid, flow):
    """Ratings lie around `flow`. Some limits vanish, and with them what they imply."""
    rng = np.random.default_rng(0)
    branches, buses = (COUNT, grid.n_branch), (COUNT, grid.n_bus)
    smax = (abs(flow) + 0.02) * 2 ** rng.uniform(-1, 2, branches)
    return dcp.Changes(
        smax=np.where(rng.random(branches) < 0.15, np.inf, smax),
        vmin=(grid.vmin + rng.uniform(-0.1, 0.04, buses)) * (rng.random(buses) > 0.1),
        vmax=grid.vmax + rng.uniform(-0.04, 0.1, buses),
    )


def edited_costs(grid, changes):
    """Ipopt's, on grids that `Changes` has no part in; inf where it finds no dispatch."""
    grids = (replace(grid, **changes.take(row).given) for row in range(COUNT))
    return np.array([dcp.solve(x, certify=False, prove=False).objective or np.inf for x in grids])


@pytest.fixture(scope="module")
def congested():
    """A grid whose own ratings bind, random limits, and the costs under them."""
    grid = full_grid(1)
    flow = dcp.optimize(grid, gap=np.inf).flow_fr
    grid = replace(grid, smax=0.7 * abs(flow) + 0.02)
    changes = random_limits(grid, 0.7 * flow)
    return grid, changes, edited_costs(grid, changes)


def test_our_solvers_and_their_proofs_follow(congested):
    grid, changes, costs = congested
    found = dcp.optimize(grid, changes=changes, gap=0.01, workers=1)
    assert list(found.status) == ["solved" if x < np.inf else "infeasible" for x in costs]
    assert set(found.status) == {"solved", "infeasible"}
    for row, cost in enumerate(costs):
        own, result = changes.take(row), found.take(row)
        bound = dcp.verify_proof(grid, result.proof, grid.pd, grid.qd, own).bound
        assert cost * (1 - 2e-4) <= bound <= cost * (1 + 1e-7)
        assert (find_ray(grid, grid.pd, grid.qd, own) is None) == (cost < np.inf)
        if cost < np.inf:
            assert result.cost == pytest.approx(cost, rel=1e-5)
            case = solved_case(grid, result, grid.pd, grid.qd, own)
            np.testing.assert_array_equal(case["bus"][:, 11:13].T, [own.vmax, own.vmin])
            np.testing.assert_allclose(
                case["branch"][:, 5], np.nan_to_num(100 * own.smax, posinf=0)
            )


def test_the_intact_dual_is_completed_again_or_weakened(congested):
    grid, changes, costs = congested
    intact = dcp.solve(grid, model="sdp+", backend="newton", bus_currents=True)
    assert intact.certified_bound > costs.min()  # it would be false there
    bounds = dcp.Cuts.from_duals(grid, [intact.dual]).bound(grid.pd, grid.qd, changes)
    assert np.isfinite(bounds).all() and (bounds <= costs).all()
    proof = dcp.optimize(grid, gap=0.01).proof
    for row, cost in enumerate(costs):
        instance = grid.pd, grid.qd, changes.take(row)
        assert dcp.verify_dual(grid, intact.dual, *instance).bound <= cost
        assert dcp.verify_proof(grid, proof, *instance).bound <= cost


@pytest.mark.filterwarnings("ignore:.*(stored without|enforced, as in)")
@pytest.mark.parametrize(("anchored", "refine"), [(True, 0), (False, 5)])
def test_a_proxy_follows(small_run, anchored, refine):
    proxy = dcp.load_proxy(ANCHORED if anchored else small_run)
    grid, load = proxy.grid, (proxy.grid.pd, proxy.grid.qd)
    changes = random_limits(grid, dcp.optimize(grid, gap=np.inf).flow_fr)
    costs, duals = edited_costs(grid, changes), proxy.dual(*load, refine, changes)
    assert np.isfinite(costs).sum() > COUNT / 2 and (duals.bound <= costs).all()
    assert not proxy.in_training_range(*load, changes).any()
    for row in range(COUNT):
        dual = jax.tree.map(itemgetter(row), duals)
        check = dcp.verify_dual(replace(grid, **changes.take(row).given), dual, *load)
        assert dual.bound - 1e-9 * abs(dual.bound) <= check.bound <= costs[row]


def test_an_islands_totals_count_its_shunts_at_the_new_voltage_limits(small_grid):
    # The shunts take all that the generators can make at 0.8 per unit.
    grid = replace(small_grid, y_shunt=np.full(3, small_grid.gen.pmax.sum() / 3 / 0.8**2 + 0j))
    changes, none = dcp.Changes(vmin=np.outer([0.79, 0.81], np.ones(3))), np.zeros((2, 3))
    assert short_of_power(grid, none, none, changes).tolist() == [False, True]
    assert shortage_ray(grid, *none, changes.take(0)) is None
    assert dcp.verify_ray(
        grid, shortage_ray(grid, *none, changes.take(1)), *none, changes.take(1)
    ).ok
