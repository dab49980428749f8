"""The newton back end against Clarabel, which shares its rows and none of its steps."""

from dataclasses import replace

import numpy as np
import pytest

from dcp_jax import Changes, apply_changes, load_case
from dcp_jax.errors import DcpError
from dcp_jax.formulation.program import OUT_OF_TIME
from dcp_jax.solvers import make_solver, solve
from dcp_jax.verify import verify_ray
from tests.random_grids import random_grid
from tests.solvers.grids import rated_grid, tight_grid


@pytest.mark.parametrize("model", ["soc", "sdp", "sdp+"])
def test_it_finds_clarabels_optimum_and_certifies_it(model):
    for grid in (tight_grid(0), rated_grid(2)):
        expected = solve(grid, model=model, certify=False)
        found = solve(grid, model=model, backend="newton")
        assert found.status == "optimal"
        assert found.objective == pytest.approx(expected.objective, rel=1e-6)
        assert found.certified_bound == pytest.approx(expected.objective, rel=1e-5)
        assert found.primal.pg == pytest.approx(expected.primal.pg, abs=1e-3)
        assert found.primal.p_dc == pytest.approx(expected.primal.p_dc, abs=1e-3)


def test_it_splits_cliques_as_clarabel_does():
    ours, theirs = (
        solve("57_ieee", model="sdp+", backend=name, block=3, certify=False)
        for name in ("newton", "python")
    )
    assert ours.objective == pytest.approx(theirs.objective, rel=1e-6)
    assert ours.message.endswith("blocks of at most 3 buses")


def test_a_load_that_it_sheds_has_no_objective_and_is_proved_infeasible():
    grid = random_grid(1, structure=0)
    grid = replace(grid, smax=np.full(grid.n_branch, 0.5))
    pd = grid.pd + 1.0 * (np.arange(grid.n_bus) == 6)
    unproved = solve(grid, pd, model="sdp+", backend="newton", certify=False, prove=False)
    assert (unproved.status, unproved.objective) == ("failed", None)
    proved = solve(grid, pd, model="sdp+", backend="newton")
    assert proved.status == "infeasible" and verify_ray(grid, proved.ray, pd, grid.qd).ok


def test_a_time_limit_leaves_a_valid_bound():
    grid = tight_grid(0)
    stopped = solve(grid, model="sdp", backend="newton", time_limit=1e-9)
    assert (stopped.status, stopped.message) == ("failed", OUT_OF_TIME)
    assert stopped.certified_bound < solve(grid, certify=False).objective


def test_bus_currents_raise_the_certified_bound_at_each_load_and_under_an_outage():
    intact = load_case("39_epri__api")
    outage = Changes(branch_status=np.arange(intact.n_branch) != 0)
    for grid, scale in ((intact, 1.0), (intact, 0.98), (apply_changes(intact, outage), 0.9)):
        load = scale * grid.pd, scale * grid.qd
        cost, plus = (
            solve(grid, *load, model, certify=False).objective for model in ("ac", "sdp+")
        )
        found = make_solver(grid, "sdp+", "newton", bus_currents=True)(*load)
        assert found.dual.rho_bus.max() > 0
        assert found.certified_bound == pytest.approx(found.objective, rel=1e-5)
        assert plus - 1e-6 * cost < found.certified_bound <= cost * (1 + 1e-8)
        if scale == 1:  # a separate implementation has a gap of 0.32% without them, and 0.007% with
            assert 1 - found.certified_bound / cost < 1e-4 < 3e-3 < 1 - plus / cost


def test_a_generators_limits_stop_its_step_up_branch_from_making_power():
    grid = load_case("ieee14")
    (step_up,) = np.flatnonzero(grid.topology.t_bus == 7)  # to a leaf with a condenser
    y = 1 / (-0.05 + 0.1j)
    grid.y_ff[step_up] = grid.y_tt[step_up] = y
    grid.y_ft[step_up] = grid.y_tf[step_up] = -y
    grid.smax[step_up] = 10
    cost = solve(grid, certify=False).objective
    plain, limited = (
        solve(grid, model="sdp+", backend="newton", bus_currents=flag).certified_bound / cost
        for flag in (False, True)
    )
    assert plain < 0.95 and 0.998 < limited < 1


def test_it_refuses_what_it_does_not_solve():
    with pytest.raises(DcpError, match="bus currents are for"):
        solve(tight_grid(0), model="sdp+", bus_currents=True)
