import multiprocessing
from dataclasses import replace

import numpy as np
import pytest

from dcp_jax import (
    Changes,
    DcpError,
    apply_changes,
    load_case,
    load_proxy,
    native,
    optimize,
    solve,
    verify_dispatch,
    verify_proof,
)
from dcp_jax.dispatch import DispatchResult, describe, summarize_dispatch
from dcp_jax.newton.ac import AcNewton
from dcp_jax.primal import POINT
from dcp_jax.solvers.ac import AcSolver
from tests.dispatch.guides import OnePrice, full_grid, random_changes

needs_kernels = pytest.mark.skipif(not native.built(), reason="needs the C++ kernels")


def check(grid, result, scale=1.0):
    point = {name: getattr(result, name) for name in POINT}
    return verify_dispatch(grid, pd=scale * grid.pd, qd=scale * grid.qd, **point)


@needs_kernels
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


@needs_kernels
def test_a_huge_limit_is_like_none(guide, solved):
    grid, huge = guide.grid, {"posinf": 1e30, "neginf": -1e30}
    limits = {name: np.nan_to_num(getattr(grid.gen, name), **huge) for name in ("pmax", "qmin")}
    grid = replace(grid, smax=np.nan_to_num(grid.smax, **huge), gen=replace(grid.gen, **limits))
    result = OnePrice(grid).solve()
    assert result.path == "polish" and result.cost == pytest.approx(solved.cost, rel=1e-6)


def test_the_solutions_own_multipliers_improve_a_poor_bound(guide, solved):
    poor = guide.dual(guide.grid.pd[None], guide.grid.qd[None], changes=Changes()).bound[0]
    assert poor < 0.99 * solved.cost and solved.gap_percent < 1e-2


def test_prices_are_the_cost_of_more_load(guide, solved):
    grid = guide.grid
    slope = (guide.solve(scale=1.005).cost - guide.solve(scale=0.995).cost) / 0.01
    paid = grid.base_mva * (solved.price @ grid.pd + solved.reactive_price @ grid.qd)
    assert paid == pytest.approx(slope, rel=5e-3)


@needs_kernels
def test_ipopt_is_the_fallback_and_no_solver_is_believed(guide, solved, monkeypatch):
    def spoil(solver, name, field):
        honest = getattr(solver, name)

        def spoilt(*arguments):
            found = honest(*arguments)
            wrong = {field: replace(getattr(found, field), pg=getattr(found, field).pg - 1e-5)}
            return found._replace(**wrong) if field == "point" else replace(found, **wrong)

        monkeypatch.setattr(solver, name, spoilt)

    spoil(AcNewton, "solve", "point")
    load = (np.tile(x, (2, 1)) for x in (guide.grid.pd, guide.grid.qd))
    result = optimize(guide.grid, *load, workers=2).take(1)
    assert result.path == "ipopt_cold" and check(guide.grid, result).ok
    spoil(AcSolver, "__call__", "primal")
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
    assert alone.path == ("polish" if native.built() else "ipopt_cold")
    np.testing.assert_allclose(batch.voltage[2], alone.voltage, atol=1e-7)
    assert proxy.solve(pd[:0], qd[:0]).voltage.shape == (0, 3)
    with pytest.raises(DcpError, match="workers"):
        proxy.solve(pd, qd, workers=-1)

    for k in range(3):
        found = verify_proof(proxy.grid, batch.proof[k], pd[k], qd[k])
        assert found.bound == pytest.approx(batch.bound[k], rel=1e-6)


@needs_kernels
def test_threads_keep_the_order_of_easy_and_hard_rows(small_grid):
    scale = np.where(np.arange(700) % 101 == 7, 3.0, np.linspace(0.5, 1, 700))[:, None]
    load = scale * small_grid.pd, scale * small_grid.qd
    one, three = (optimize(small_grid, *load, gap=np.inf, workers=k) for k in (0, 3))
    np.testing.assert_array_equal(one.cost, three.cost)
    np.testing.assert_array_equal(three.status == "infeasible", scale[:, 0] == 3)
    assert (np.diff(three.cost[three.status == "solved"]) > 0).all()


@needs_kernels
@pytest.mark.filterwarnings("ignore:os.fork")
def test_a_forked_process_solves_too(small_run):
    proxy, context = load_proxy(small_run), multiprocessing.get_context("fork")
    load = np.tile(proxy.grid.pd, (3, 1)), np.tile(proxy.grid.qd, (3, 1))
    expected, costs = proxy.solve(*load, refine=1).cost[0], context.SimpleQueue()
    child = context.Process(
        target=lambda: [costs.put(proxy.solve(*load, refine=k).cost[0]) for k in (0, 1)],
        daemon=True,
    )
    child.start()
    child.join(60)
    assert child.exitcode == 0 and [costs.get(), costs.get()] == pytest.approx([expected] * 2, 1e-5)


def test_a_time_limit_leaves_a_reason_and_a_bound(guide, solved):
    result = optimize(guide.grid, time_limit=1e-9)
    assert result.status == "failed" and "time limit of 1e-09 s" in result.reason
    assert 0 < result.bound < solved.cost and "No dispatch costs less" in describe(
        guide.grid, result
    )


def test_a_load_below_the_summed_pmin_says_so():
    grid = load_case("24_ieee_rts")
    result = optimize(grid, 0.2 * grid.pd, 0.2 * grid.qd)
    assert "the load of 570 MW is below the summed PMIN of 1036 MW" in result.reason


@needs_kernels
def test_what_is_neither_solved_nor_ruled_out_says_where_power_is_lacking():
    grid = load_case("ieee118")
    result = optimize(grid, 1.295 * grid.pd, 1.295 * grid.qd)
    assert result.status == "failed" and "at the nearest point found, bus" in result.reason


@pytest.mark.parametrize("keyword", ["gap", "shed", "time_limit", "workers"])
def test_bad_effort_is_refused(small_grid, keyword):
    for value in (-1, np.nan, "1"):
        with pytest.raises(DcpError, match=f"{keyword} must be"):
            optimize(small_grid, **{keyword: value})


def test_the_summary_counts_only_what_the_reference_solved(guide, solved):
    solved = replace(solved, path="polish")  # also where there is no compiler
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
