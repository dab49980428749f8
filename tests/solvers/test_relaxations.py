"""What sdp+ and current ratings add, and how a relaxation is made cheaper."""

from dataclasses import replace

import numpy as np
import pytest

from dcp_jax.cases import load_case
from dcp_jax.formulation.program import OUT_OF_TIME
from dcp_jax.io.clock import Clock
from dcp_jax.solvers import conic, solve
from tests.solvers.grids import rated_grid, tight_grid


def objective(grid, model="ac", **settings):
    return solve(grid, model=model, certify=False, **settings).objective


@pytest.mark.parametrize("seed", [2, 4])
def test_current_ratings_bind_in_every_model(seed):
    grid = rated_grid(seed)
    ac, plus = solve(grid, certify=False), solve(grid, model="sdp+")
    v_f, v_t = (ac.primal.voltage[bus] for bus in (grid.topology.f_bus, grid.topology.t_bus))
    currents = np.abs([grid.y_ff * v_f + grid.y_ft * v_t, grid.y_tf * v_f + grid.y_tt * v_t])
    assert (currents / grid.imax).max() == pytest.approx(1, abs=1e-6)
    assert ac.objective * (1 - 1e-5) < plus.certified_bound < ac.objective * (1 + 1e-8)
    assert objective(grid, "sdp") == pytest.approx(ac.objective, rel=1e-6)
    assert objective(grid, "soc") > objective(replace(grid, imax=None), "soc") + 0.01


def test_sdp_plus_converges_on_a_congested_case():
    solution = solve("30_as__api", model="sdp+", certify=False)
    assert solution.status == "optimal"
    assert objective("30_as__api", "sdp") + 1 < solution.objective < objective("30_as__api")


def test_the_lifted_cuts_raise_the_bound_without_any_rating():
    grid = load_case("24_ieee_rts__sad")
    grid = replace(grid, smax=grid.smax + np.inf)
    assert 1.001 * objective(grid, "sdp") < objective(grid, "sdp+") < objective(grid)


def test_sdp_plus_that_stalls_still_certifies_what_sdp_does(monkeypatch):
    grid, honest, clocks = tight_grid(0), conic.ConicSolver.solve, iter([Clock(0.0), Clock()])
    monkeypatch.setattr(conic.ConicSolver, "solve", lambda x, *_: honest(x, next(clocks, Clock())))
    plus = solve(grid, model="sdp+", prove=False)
    assert plus.status == "failed"
    assert plus.certified_bound == solve(grid, model="sdp").certified_bound


def test_split_cliques_give_a_relaxation_between_soc_and_sdp(monkeypatch):
    grid = load_case("57_ieee")
    soc, sdp = objective(grid, "soc"), objective(grid, "sdp")
    three, five = (objective(grid, "sdp", block=size) for size in (3, 5))
    assert soc < three < five < sdp * (1 + 1e-6) and five > sdp * (1 - 1e-4)

    def too_many(n, pairs):
        return [list(range(150))]

    monkeypatch.setattr(conic, "chordal_cliques", too_many)
    assert "blocks of at most 5 buses" in solve(grid, model="sdp+", certify=False).message


def test_a_time_limit_stops_each_solver_and_leaves_a_valid_bound():
    grid = tight_grid(0)
    ac, sdp = (solve(grid, model=model, time_limit=1e-9) for model in ("ac", "sdp"))
    assert (ac.status, ac.message) == (sdp.status, sdp.message) == ("failed", OUT_OF_TIME)
    assert sdp.certified_bound < objective(grid)


@pytest.mark.parametrize("huge", [1e9, 1e300])
def test_a_huge_limit_is_as_good_as_none(huge):
    grid = tight_grid(1)
    limits = {name: getattr(grid.gen, name) for name in ("pmax", "qmin", "qmax")}
    gen = replace(grid.gen, **{name: x.clip(-huge, huge) for name, x in limits.items()})
    written = replace(grid, gen=gen, smax=grid.smax.clip(0, huge))
    bound = solve(written, model="sdp+").certified_bound
    assert bound == pytest.approx(solve(grid, model="sdp+").certified_bound, rel=1e-6)
