"""Our conic method against Clarabel, on programs that `make_solver` does not pose."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from dcp_jax import load_case, native, solve
from dcp_jax.io.clock import Clock
from dcp_jax.solvers import relaxations
from dcp_jax.solvers.relaxations import Method, solve_relaxation
from dcp_jax.tightening import Instance, PartRelaxation
from tests.dispatch.guides import full_grid
from tests.random_grids import random_grid

pytestmark = pytest.mark.skipif(not native.built(), reason="needs the C++ kernels")


def optimum(grid, **options):
    return solve_relaxation(Method(grid, **options), grid, grid.pd, grid.qd, Clock()).objective


@pytest.mark.parametrize("grid", [full_grid(0), full_grid(2), random_grid(1, buses=24)])
def test_with_bus_currents_both_solvers_find_one_optimum(grid):
    assert optimum(grid) == pytest.approx(optimum(grid, own=False), rel=2e-5)


def test_both_move_a_limit_equally_far_under_a_quadratic_cost():
    grid, values = load_case("3_lmbd__api"), []
    cutoff = solve(grid, backend="newton", certify=False).objective
    for own in (True, False):
        instance = Instance(Method(grid, own=own), grid, grid.pd, grid.qd, None, grid, np.inf)
        part = PartRelaxation(instance, ranges := instance.quantities.whole)
        seen = np.tile(instance.quantities.squared(ranges).mean(axis=0), (2, 1))
        probes = part.probes(np.array([3]), seen, (0.99 * cutoff, cutoff), Clock())
        values.append(part.steps(probes, cutoff)[0].steps[0, 2])
    assert ranges[0, 3] + 1 < values[0] == pytest.approx(values[1], abs=0.1)


def test_cliques_that_cost_too_much_are_split(monkeypatch):
    grid = load_case("57_ieee")
    whole, cost = optimum(grid), solve(grid, backend="newton", certify=False).objective
    monkeypatch.setattr(relaxations, "MOST_OPERATIONS", 5e4)
    assert Method(grid).block in (3, 4, 5, 7)
    assert optimum(grid, model="soc", bus_currents=False) < optimum(grid) <= whole * (1 + 1e-5)
    assert whole <= cost * (1 + 1e-5)


def test_fronts_wider_than_a_panel_are_factored_alike_on_threads():
    grid = random_grid(3, buses=70)
    assert Method(grid).products.orders.max() > 9
    with ThreadPoolExecutor(3) as pool:
        (found,) = set(pool.map(optimum, [grid] * 3))
    assert found == pytest.approx(solve(grid, backend="newton", certify=False).objective, rel=2e-3)
