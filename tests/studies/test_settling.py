"""Settled outages, against Ipopt on grids from which the parts are deleted."""

import numpy as np
import pytest

import dcp_jax as dcp
from dcp_jax.dispatch import DispatchResult
from dcp_jax.loads.batch import as_batch
from dcp_jax.studies import Outages, screen
from dcp_jax.studies.settling import Settled
from dcp_jax.studies.tripping import cut_off
from tests.random_grids import random_grid


def radial(without=(), fixed_voltage=False):
    """Buses 1 to 3 form a ring. 4 hangs on 3 with a load and a shunt, and 5 on 2 with a unit."""
    low, high = (1.02, 1.02) if fixed_voltage else (0.9, 1.1)
    bus = [[k, 3 if k == 1 else 1, 0, 0, 0, 0, 1, 1, 0, 100, 1, 1.1, 0.9] for k in range(1, 6)]
    bus[2][2:4], bus[3][2:6], bus[3][11:] = (100, 10), (20, 5, 1, 4), (high, low)
    for row in bus:
        row[1] = 4 if f"bus {row[0]}" in without else row[1]
    lines = [(1, 2, 200), (1, 3, 200), (2, 3, 90), (3, 4, 200), (2, 5, 200)]
    branch = [
        [f, t, 0.01, 0.05, 0.02, rating, 0, 0, 0, 0, f"branch {k}" not in without, -60, 60]
        for k, (f, t, rating) in enumerate(lines, 1)
    ]
    gen = [
        [at, 0, 0, 80, -80, 1, 100, f"generator {k}" not in without, pmax, 10]
        for k, (at, pmax) in enumerate([(1, 200), (5, 50)], 1)
    ]
    cost = [[2, 0, 0, 2, 30, 100], [2, 0, 0, 2, 10, 50]]
    tables = {"bus": bus, "branch": branch, "gen": gen, "gencost": cost}
    return dcp.load_case(
        {"baseMVA": 100, "version": "2"} | {k: np.array(x, float) for k, x in tables.items()}
    )


DELETED = [
    ["branch 1"],
    ["branch 2"],
    ["branch 3"],
    ["branch 4", "bus 4"],
    ["branch 5", "bus 5", "generator 2"],
    ["generator 1"],
    ["generator 2"],
]


@pytest.mark.parametrize("fixed_voltage", [False, True])
def test_each_outage_is_that_of_the_grid_without_what_it_cuts_off(fixed_voltage):
    grid = radial(fixed_voltage=fixed_voltage)
    found = screen(grid)
    assert found.part[:3].tolist() == [5, 1, 3]  # by the load that is lost
    assert found.settled.cut_off.tolist() == [0, 0, 0.2, 0, 0, 0, 0]
    assert (np.diff(found.settled.cost[3:]) <= 1e-3).all()
    for k, part in enumerate(found.part):
        ours, smaller = found.settled.take(k), radial(DELETED[part], fixed_voltage)
        cost = dcp.solve(smaller, certify=False, prove=False).objective
        assert ours.cut_off_buses == grid.n_bus - smaller.n_bus
        if cost is None:
            instance = found.instances(found.part[[k]]).take(0)
            assert ours.status == "infeasible" and ours.reason and np.isnan(ours.cost)
            assert dcp.verify_proof(grid, ours.proof, *instance).bound == np.inf
            assert ours.shed == pytest.approx(dcp.optimize(smaller, shed=1e4).shed.sum(), rel=1e-4)
        else:
            assert (ours.status, ours.shed) == ("solved", 0)
            assert ours.cost == pytest.approx(cost, rel=1e-5)
            assert cost * (1 - 1e-3) < found.bound[k] <= cost * (1 + 1e-7)


def test_with_a_price_for_shedding_every_outage_is_solved():
    strict, priced = screen(radial()), screen(radial(), shed=1e4)
    assert set(priced.settled.status) == {"solved"} and (priced.bound <= priced.settled.cost).all()
    np.testing.assert_allclose(priced.settled.shed, strict.settled.shed, atol=1e-5)
    assert priced.settled.cost[0] > 1e6 * priced.settled.shed[0]


def test_limited_redispatch_shows_what_a_free_one_hides():
    """The cheap unit makes 50 MW, and the other has a pmax of 200."""
    grid, unit = radial(), Outages([[6]])
    wide, narrow = (screen(grid, outages=unit, redispatch=x) for x in (30, 10))
    assert wide.settled.cost == pytest.approx(screen(grid, outages=unit).settled.cost, rel=1e-5)
    assert narrow.settled.status == "infeasible"
    assert narrow.settled.shed == pytest.approx(0.3, abs=0.01)


def test_redispatch_starts_from_shedding_or_is_unknown():
    grid = radial()
    heavy = screen(grid, 3 * grid.pd, grid.qd, outages=Outages([[6]]), redispatch=0)
    assert heavy.intact_infeasible and heavy.settled.shed > 3 * grid.pd.sum() - 2
    light = screen(grid, 0 * grid.pd, grid.qd, outages=Outages([[6]]), redispatch=100, gap=np.inf)
    assert light.settled.status == "unknown" and "no dispatch" in light.settled.reason[0]


def test_a_dispatch_that_sheds_nothing_settles_an_unknown_outage(small_grid):
    found, eased = (Settled.of(DispatchResult.blank(small_grid, 3)) for _ in range(2))
    eased.status[:2], eased.shed[:2], eased.cost[:2] = "solved", (0, 0.1), (5, 1e5)
    found.add_shedding(np.arange(3), eased)
    assert found.status.tolist() == ["solved", "unknown", "unknown"]
    np.testing.assert_array_equal([found.cost, found.shed], [[5, np.nan, np.nan], [0, 0.1, np.nan]])


def test_a_case_s_own_islands_and_what_a_dc_line_feeds_are_not_cut_off():
    grid = random_grid(0)  # its DC line ends at bus 6, whose only branch goes to 5; 7 is alone
    live = np.array([grid.topology.t_bus >= 0, grid.topology.t_bus != 6])
    batch = as_batch(grid, grid.pd, grid.qd, dcp.Changes(live))[0]
    assert np.argwhere(cut_off(grid, batch)).tolist() == [[1, 5]]


def test_a_proxy_gives_the_bounds_and_settles_on_request(small_run):
    proxy = dcp.load_proxy(small_run)
    quick, full, plain = screen(proxy), screen(proxy, settle=True), screen(proxy.grid)
    assert quick.settled is None and full.part.tolist() == plain.part.tolist()
    np.testing.assert_allclose(
        full.bound[np.argsort(full.part)], quick.bound[np.argsort(quick.part)]
    )
    np.testing.assert_array_equal(full.settled.cost, plain.settled.cost)
    with pytest.raises(dcp.DcpError, match="settle=True"):
        screen(proxy, redispatch=10)
    with pytest.raises(dcp.DcpError, match="from 0 to 4, not -1"):
        screen(proxy, outages=Outages([[-1]]))
