import numpy as np
import pytest

import dcp_jax as dcp
from dcp_jax.newton import Program, cliques, follow
from tests.random_grids import random_grid


def best_bound(grid):
    *_, last = (
        x for x in follow(Program(grid, True, 1000.0, 1e3), grid.pd, grid.qd) if x.gap > 1e-8
    )
    return float(dcp.complete_dual(grid, last.prediction(), grid.pd, grid.qd).bound)


@pytest.mark.parametrize("seed", range(4))
def test_the_path_ends_at_the_optimum_of_a_conic_solver(seed):
    grid = random_grid(seed, structure=0)
    optimum = dcp.solve(grid, model="sdp+", certify=False).objective
    assert best_bound(grid) == pytest.approx(optimum, rel=1e-5)


def test_cliques_that_are_too_large_give_way_to_their_branches(monkeypatch):
    grid = random_grid(0, structure=0)
    monkeypatch.setattr(cliques, "_MOST_ENTRIES", 0)
    cliques.find_cliques.cache_clear()
    try:
        assert [np.shape(x)[1] for x in cliques.find_cliques(grid.topology).groups] == [2]
        assert best_bound(grid) >= dcp.solve(grid, model="soc", certify=False).objective - 0.1
    finally:
        cliques.find_cliques.cache_clear()
