"""The choice of suspects, with a stand-in for the proxy's bound, and once with a real proxy."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import dcp_jax as dcp
from dcp_jax.infeasibility import batch
from dcp_jax.loads import LoadEnvelope
from dcp_jax.loads.batch import as_batch


@pytest.fixture(scope="module")
def grid():
    """Bus 14 can draw about 20 MVA by its two branches, 17 and 20."""
    grid = dcp.load_case("ieee14")
    return replace(grid, smax=np.where(np.isin(grid.branch_ids, (17, 20)), 0.1, grid.smax))


@pytest.fixture
def searches(monkeypatch):
    calls, search_ray = [], batch.search_ray
    monkeypatch.setattr(batch, "search_ray", lambda *args: calls.append(args) or search_ray(*args))
    monkeypatch.setattr(batch, "_BUSES", 42)
    return calls


def prove(grid, at_14, changes=None, bound=None, exhaustive=False):
    pd = np.tile(grid.pd, (len(at_14), 1))
    pd[:, -1] = at_14
    spread = np.array([[0.0], [2.0]])
    envelope = LoadEnvelope(spread * grid.pd, spread * grid.qd - [[1], [-1]], np.array([0, 9]))
    instances, _ = as_batch(grid, pd, np.broadcast_to(grid.qd, pd.shape), changes)
    bound_of = bound or (lambda pd, qd, changes: np.ones(len(pd)))
    bounds = bound_of(*instances)
    return batch.proved_infeasible(grid, bound_of, envelope, instances, bounds, exhaustive)


def test_an_ordinary_batch_costs_three_searches(grid, searches):
    assert not prove(grid, np.linspace(0.05, 0.15, 5000)).any() and len(searches) == 3


def test_a_few_rays_settle_a_large_batch(grid, searches):
    load = np.linspace(0.1, 0.28, 5000)
    proved = prove(grid, load)
    assert proved[load > 0.2].all() and not proved[load < 0.17].any() and len(searches) < 40


def test_a_cut_is_not_carried_to_other_changes(grid):
    status = np.ones((4, grid.n_branch), bool)
    status[:2, 19] = False
    changes = dcp.Changes(branch_status=status)
    proved = prove(grid, [0.13, 0.14, 0.13, 0.14], changes, exhaustive=True)
    assert proved.tolist() == [True, True, False, False]


def test_outages_of_one_load_are_searched_where_the_bound_moves(grid, searches):
    changes = dcp.Changes(branch_status=~np.eye(grid.n_branch, dtype=bool)[[6, 19]])
    assert not prove(grid, [0.14, 0.14], changes).any() and not searches

    def bound(pd, qd, changes):
        return np.array([1.0, 1.0 if changes.branch_status is None else 1.2])

    assert prove(grid, [0.14, 0.14], changes, bound).tolist() == [False, True]


def test_a_bound_is_held_against_its_own_largest_cost(grid):
    dear = 1.5 * dcp.largest_cost(grid)
    changes = dcp.Changes(cost_factor=np.outer([1.0, 2.0], np.ones(grid.n_gen)))
    proved = prove(grid, [0.1, 0.1], changes, lambda pd, qd, changes: np.full(2, dear))
    assert proved.tolist() == [True, False]


@pytest.mark.filterwarnings("ignore:.*stored without")
def test_a_proxy_proves_and_explains():
    proxy = dcp.load_proxy(Path(__file__).parents[1] / "stored" / "run-format-1")
    pd, qd = proxy.grid.pd, proxy.grid.qd
    assert proxy.infeasible([pd, 50 * pd], [qd, qd]).tolist() == [False, True]
    assert proxy.infeasible(50 * pd, qd).shape == ()
    assert proxy.infeasible(*np.zeros((2, 0, len(pd)))).shape == (0,)
    assert proxy.why_infeasible(pd, qd) is None and "MW" in proxy.why_infeasible(50 * pd, qd)
    bound, proved = proxy.bound_and_infeasible(pd, qd)
    assert bound == proxy.bound(pd, qd) and not proved
