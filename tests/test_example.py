from functools import partial

import pytest

import dcp_jax as dcp
from examples import graph_proxy, own_network
from tests.cases.samples import small

pytestmark = pytest.mark.usefixtures("caches")


def test_a_loop_of_one_s_own_learns_from_the_kit(small_grid):
    load = 0.9 * small_grid.pd, 0.9 * small_grid.qd
    bound = own_network.main(small_grid, 250).bound(*load)
    assert 0.93 < bound / dcp.optimize(small_grid, *load).cost <= 1  # the start has 0.89


def test_a_graph_network_learns(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(graph_proxy, "GraphNetwork", partial(graph_proxy.GraphNetwork, 4, 1))
    run = graph_proxy.main(small(), steps=40).source
    first, last = (row["validation_bound"] for row in run.metrics)
    assert last > first
