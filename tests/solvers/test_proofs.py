"""The status "infeasible" always rests on a proof."""

from dataclasses import replace

import numpy as np
import pytest

from dcp_jax.solvers import Solution, solve
from dcp_jax.solvers.ac import AcSolver
from dcp_jax.solvers.certify import certified
from dcp_jax.verify import verify_ray
from tests.random_grids import random_grid, random_prediction
from tests.solvers.grids import tight_grid


@pytest.mark.parametrize("model", ["ac", "soc", "sdp", "sdp+"])
def test_a_load_that_the_branches_cannot_carry_comes_with_a_ray(model):
    grid = random_grid(1, structure=0)
    grid = replace(grid, smax=np.full(grid.n_branch, 0.5))
    pd = grid.pd + 1.0 * (np.arange(grid.n_bus) == 6)
    solution = solve(grid, pd, model=model)
    assert solution == Solution("infeasible", solution.seconds, solution.message)
    assert "totals" not in solution.message and verify_ray(grid, solution.ray, pd, grid.qd).ok
    assert not verify_ray(grid, solution.ray, grid.pd, grid.qd).ok


def test_ipopts_verdict_alone_is_local(monkeypatch):
    assert solve(tight_grid(8), certify=False, prove=False).status == "locally_infeasible"
    mistaken = Solution("locally_infeasible", 0.0, "Infeasible_Problem_Detected")
    monkeypatch.setattr(AcSolver, "__call__", lambda *_: mistaken)
    assert solve(tight_grid(1)) == mistaken


def test_a_stalled_solve_whose_bound_exceeds_every_cost_is_infeasible():
    grid = random_grid(1, structure=0)
    grid = replace(grid, gen=replace(grid.gen, pmax=grid.gen.pmax.clip(max=3)))
    stalled = Solution("failed", 1.0, "NumericalError", prediction=random_prediction(grid, 0, 0.0))
    assert certified(grid, "sdp", stalled, grid.pd, grid.qd).status == "failed"
    proved = certified(grid, "sdp", stalled, 100 * grid.pd, grid.qd)
    assert proved.status == "infeasible"
    assert verify_ray(grid, proved.ray, 100 * grid.pd, grid.qd).ok
