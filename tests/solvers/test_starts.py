"""Where the AC model starts: phase shifts, several starts, and a start that is given."""

from dataclasses import replace

import numpy as np
import pytest

from dcp_jax import load_case, native, optimize, start_at
from dcp_jax.errors import DcpError
from dcp_jax.solvers import Solution, make_solver, solve
from dcp_jax.solvers.ac import AcSolver
from tests.cases.samples import edited
from tests.random_grids import random_grid
from tests.solvers.grids import tight_grid


@pytest.mark.parametrize("model", ["ac", "soc", "sdp", "sdp+"])
def test_shifts_that_only_rotate_the_voltages_change_nothing(model):
    grid = tight_grid(1)
    angle = np.radians([0, 150, 150, -30, 180, 0, -150, 0])
    shift = angle[grid.topology.f_bus] - angle[grid.topology.t_bus]
    turned = replace(
        grid,
        y_ft=grid.y_ft * np.exp(1j * shift),
        y_tf=grid.y_tf * np.exp(-1j * shift),
        angmin=grid.angmin + shift,
        angmax=grid.angmax + shift,
    )
    plain, shifted = (solve(g, model=model) for g in (grid, turned))
    assert shifted.status == "optimal"
    assert shifted.objective == pytest.approx(plain.objective, rel=1e-6)
    assert shifted.certified_bound == pytest.approx(plain.certified_bound, rel=1e-5)


def test_more_starts_find_a_cheaper_local_optimum():
    # Generators that are paid to produce look for ways to waste power, and there are several.
    grid = random_grid(2, structure=0)
    cost = replace(grid.gen.cost, c1=-grid.gen.cost.c1)
    grid = replace(grid, gen=replace(grid.gen, pmax=grid.gen.pmax.clip(max=3), cost=cost))
    one, four, again = (solve(grid, starts=k, certify=False).objective for k in (1, 4, 4))
    assert solve(grid, model="sdp+").certified_bound < four == again < one - 10


def test_a_failed_start_is_followed_by_others(monkeypatch):
    grid, run = tight_grid(1), AcSolver.__call__
    expected = solve(grid, certify=False).objective

    def only_the_third(solver, pd, qd, attempt=0):
        return run(solver, pd, qd, 2) if attempt == 2 else Solution("locally_infeasible", 0, "")

    monkeypatch.setattr(AcSolver, "__call__", only_the_third)
    assert solve(grid, certify=False).objective == pytest.approx(expected)


def test_a_given_start_leads_to_the_optimum_of_a_nearby_load():
    grid = tight_grid(1)
    solver = make_solver(grid, certify=False)
    first, expected = solver(), solver(0.98 * grid.pd).objective
    assert grid.n_bus != grid.n_branch
    as_a_proxy_gives = replace(first.prediction, rho_bus=np.zeros(grid.n_bus))
    for multipliers in (None, first.prediction, as_a_proxy_gives):
        warm = solver(0.98 * grid.pd, start=first.primal, multipliers=multipliers)
        assert warm.objective == pytest.approx(expected)
    with pytest.raises(DcpError, match=r"start\.pg must hold one real number per generator"):
        solver(start=replace(first.primal, pg=np.zeros(1)))
    with pytest.raises(DcpError, match="only the ac model"):
        make_solver(grid, "soc")(start=first.primal)


def test_a_limit_of_minus_zero_is_a_limit_of_zero():
    cases = (edited("gen", 2, 9, zero) for zero in (0.0, -0.0))
    plus, minus = (solve(case, starts=3, certify=False).objective for case in cases)
    assert minus == pytest.approx(plus)


@pytest.mark.skipif(not native.built(), reason="Ipopt then solves from its own start")
def test_our_solver_takes_any_guess_and_counts_its_steps():
    grid = load_case("ieee14")
    pd, flat = np.outer([1.0, 0.9], grid.pd), optimize(grid)
    guess = start_at(flat.voltage * np.exp(2j), flat.pg, flat.qg)
    alone = solve(grid, backend="newton", certify=False, start=guess)
    assert alone.objective == pytest.approx(flat.cost, rel=1e-6) and 0 < alone.steps < flat.steps
    for shed in (None, 1e4):
        shared = optimize(grid, pd, start=guess, shed=shed)
        assert shared.path.tolist() == ["polish"] * 2
    shared.voltage[0] = np.nan
    each = optimize(grid, pd, start=shared)
    assert each.path.tolist() == ["restart", "polish"]
    assert each.cost == pytest.approx(shared.cost, rel=1e-5)
    with pytest.raises(DcpError, match=r"start: voltage needs .* \(1, 14\)"):
        optimize(grid, start=shared)
