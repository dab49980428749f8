from dataclasses import replace

import jax
import numpy as np
import pytest

from dcp_jax import (
    Changes,
    DcpError,
    apply_changes,
    complete_dual,
    load_proxy,
    solve,
    verify_dispatch,
)
from dcp_jax.dispatch import DispatchResult, newton, summarize_dispatch
from dcp_jax.dispatch.problem import Problem
from dcp_jax.dispatch.start import NullVector, from_dual
from dcp_jax.limits.bus_currents import allowed, secant
from dcp_jax.operators import network_matrix
from dcp_jax.primal import POINT
from dcp_jax.solvers.ac import AcSolver
from tests.dispatch.guides import OnePrice, full_grid


def check(grid, result, scale=1.0):
    point = {name: getattr(result, name) for name in POINT}
    return verify_dispatch(grid, pd=scale * grid.pd, qd=scale * grid.qd, **point)


def random_changes(grid, seed):
    """Any branch may be out, a bridge too."""
    rng = np.random.default_rng(seed)
    return Changes(
        branch_status=np.arange(grid.n_branch) != rng.integers(grid.n_branch),
        gen_status=np.arange(grid.n_gen) != rng.choice([1, 4, 5, 6]),
        pmax=grid.gen.pmax * rng.uniform(0.8, 1, grid.n_gen),
        cost_factor=rng.uniform(0.5, 2, grid.n_gen),
    )


def test_what_ipopt_solves_is_solved_as_cheaply_without_it():
    compared = 0
    for seed in range(10):
        grid = full_grid(seed)
        changes = random_changes(grid, seed)
        changed = apply_changes(grid, changes)
        if (reference := solve(changed, certify=False, prove=False)).objective is None:
            continue
        result = OnePrice(grid).solve(changes)
        assert result.path in ("polish", "restart"), seed
        assert (found := check(changed, result)).ok and found.cost == result.cost
        assert result.cost == pytest.approx(reference.objective, rel=1e-5)
        assert result.bound <= reference.objective * (1 + 1e-6)
        prices = reference.prediction.lam_p / grid.base_mva
        np.testing.assert_allclose(result.price, prices, rtol=2e-2, atol=2e-2)
        compared += 1
    assert compared >= 5


def test_a_huge_limit_is_like_none(guide, solved):
    grid, huge = guide.grid, {"posinf": 1e30, "neginf": -1e30}
    limits = {name: np.nan_to_num(getattr(grid.gen, name), **huge) for name in ("pmax", "qmin")}
    grid = replace(grid, smax=np.nan_to_num(grid.smax, **huge), gen=replace(grid.gen, **limits))
    result = OnePrice(grid).solve()
    assert result.path == "polish" and result.cost == pytest.approx(solved.cost, rel=1e-6)


def optimum(grid):
    """Ipopt's voltages, and the dual that its multipliers complete to."""
    found = solve(grid, certify=False)
    dual = complete_dual(grid, found.prediction, grid.pd, grid.qd)
    return found.primal.voltage, jax.device_get(dual)


def test_an_optimal_dual_holds_the_optimal_voltages(guide):
    grid, (expected, dual) = guide.grid, optimum(guide.grid)
    voltage = np.exp(NullVector(grid)(Problem(grid), grid.pd + 1j * grid.qd, dual))
    # Only the first island has losses, which settle its voltages.
    np.testing.assert_allclose(voltage[:5], expected[:5], atol=1e-3)


def test_a_price_on_bus_currents_does_not_move_the_start(small_grid):
    """Add rho |I + conj(load) V / w|^2 to V^H S V. That is 0 at the optimum, whose |V|^2 is w."""
    wide = {name: 5 * getattr(small_grid, name) for name in ("smax", "angmin", "angmax")}
    voltage, plain = optimum(grid := replace(small_grid, **wide))  # now the relaxation is exact
    problem, load, w = Problem(grid), grid.pd + 1j * grid.qd, np.abs(voltage) ** 2
    rho = allowed(grid, np.full(grid.n_bus, problem.price))
    pull = 2 * rho * load / w
    assert pull.any()
    moved = replace(plain.prediction, lam_p=pull.real, lam_q=pull.imag)
    diagonal, real, imag = jax.device_get(network_matrix(grid, moved, []))
    dual = replace(
        plain,
        rho_bus=rho,
        lam_p=plain.lam_p + pull.real,
        lam_q=plain.lam_q + pull.imag,
        mu_w_max=plain.mu_w_max + secant(grid, rho, grid.pd, grid.qd)[1],
        s_diag=plain.s_diag + diagonal + rho * np.abs(load / w) ** 2,
        s_branch=plain.s_branch + real + 1j * imag,
    )
    found = np.exp(NullVector(grid)(problem, load, dual))
    # No voltage limit binds, so the scale is open.
    np.testing.assert_allclose(found / found[0], voltage / voltage[0], atol=1e-3)
    starts = (from_dual(problem, load, x, np.log(voltage)).y for x in (dual, plain))
    np.testing.assert_allclose(*starts, atol=1e-9)


def test_the_solutions_own_multipliers_improve_a_poor_bound(guide, solved):
    poor = guide.dual(guide.grid.pd[None], guide.grid.qd[None], changes=Changes()).bound[0]
    assert poor < 0.99 * solved.cost and solved.gap_percent < 1e-2


def test_prices_are_the_cost_of_more_load(guide, solved):
    grid = guide.grid
    slope = (guide.solve(scale=1.005).cost - guide.solve(scale=0.995).cost) / 0.01
    paid = grid.base_mva * (solved.price @ grid.pd + solved.reactive_price @ grid.qd)
    assert paid == pytest.approx(slope, rel=5e-3)


def test_each_fallback_is_named_and_no_solver_is_believed(guide, solved, monkeypatch):
    monkeypatch.setattr(newton, "MAX_STEPS", 0)
    result = guide.solve()
    assert result.path == "ipopt_warm" and result.cost == pytest.approx(solved.cost, rel=1e-5)

    def spoil(name):
        honest = getattr(AcSolver, name)

        def spoilt(*arguments):
            solution = honest(*arguments)
            return replace(solution, primal=replace(solution.primal, pg=solution.primal.pg - 1e-5))

        monkeypatch.setattr(AcSolver, name, spoilt)

    spoil("warm")
    result = guide.solve()
    assert result.path == "ipopt_cold" and check(guide.grid, result).ok
    spoil("__call__")
    result = guide.solve()
    assert (result.status, result.path) == ("failed", "none") and result.bound < solved.cost
    assert all(np.isnan(getattr(result, name)).all() for name in (*POINT, "cost", "gap_percent"))


def test_a_batch_holds_each_instance_as_it_is_alone(small_run):
    proxy = load_proxy(small_run)
    scale = np.array([[1.0], [50.0], [0.9]])
    pd, qd = scale * proxy.grid.pd, scale * proxy.grid.qd
    batch, alone = proxy.solve(pd, qd), proxy.solve(pd[2], qd[2])
    assert batch.status.tolist() == ["solved", "infeasible", "solved"]
    assert batch.bound[1] == np.inf and np.isnan(batch.voltage[1]).all()
    assert (alone.status, alone.path) == ("solved", "polish")
    np.testing.assert_allclose(batch.voltage[2], alone.voltage, atol=1e-7)
    assert proxy.solve(pd[:0], qd[:0]).voltage.shape == (0, 3)
    with pytest.raises(DcpError, match="workers"):
        proxy.solve(pd, qd, workers=-1)

    elsewhere = proxy.solve(pd[::2], qd[::2], workers=1)
    np.testing.assert_allclose(elsewhere.cost, batch.cost[::2], rtol=1e-9)


def test_the_summary_counts_only_what_the_reference_solved(guide, solved):
    dear = replace(solved, path="ipopt_cold", cost=1.01 * solved.cost, gap_percent=3.0)
    unsolved = [DispatchResult.unsolved(guide.grid, "none", 0, bound) for bound in (0.0, np.inf)]
    batch = DispatchResult.stack([solved, solved, dear, *unsolved])
    cost = solved.cost * np.array([1, 1, 1, 1, np.nan])
    summary = summarize_dispatch(batch, cost, np.tile(solved.price + 0.5, (5, 1)))
    assert (summary.solved, summary.failed, summary.infeasible) == (3, 1, 1)
    assert (summary.solved_percent, summary.without_fallback_percent) == (75, 50)
    assert (summary.cost_matches_percent, summary.worst_gap_percent) == (50, 3)
    assert summary.worst_cost_excess == pytest.approx(0.01)
    assert summary.mean_price_error == pytest.approx(0.5)
    assert "75% are solved" in str(summary)
    assert "reference" not in str(summarize_dispatch(batch, np.full(5, np.nan)))
