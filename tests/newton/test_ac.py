"""Our AC method against Ipopt, and its statuses."""

import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import jax
import numpy as np
import pytest

from dcp_jax import Changes, apply_changes, make_solver, native, solve, verify_dispatch
from dcp_jax.completion import complete_concrete
from dcp_jax.grid.changes import changed_columns
from dcp_jax.io.clock import Clock
from dcp_jax.limits.bus_currents import allowed, secant
from dcp_jax.newton.ac import FLAT, AcAnalysis, AcNewton
from dcp_jax.newton.warm import start_from_dual
from dcp_jax.operators import network_matrix
from dcp_jax.primal import POINT
from dcp_jax.xla.batching import batch_of_one
from tests.dispatch.guides import full_grid, random_changes
from tests.random_grids import random_grid

pytestmark = pytest.mark.skipif(not native.built(), reason="needs the C++ kernels")


def method_for(grid):
    return AcNewton(AcAnalysis(grid), batch_of_one(grid))


@pytest.fixture(scope="module")
def solved():
    """Random grids with every feature, each with our solution."""
    grids = [full_grid(k) if k % 2 else random_grid(k, buses=8 + k) for k in range(24)]
    grids = [apply_changes(x, random_changes(x, k) if k % 3 else None) for k, x in enumerate(grids)]
    return [(x, solve(x, backend="newton", certify=False, prove=False)) for x in grids]


def test_its_optima_are_feasible(solved):
    optima = [(grid, found.primal) for grid, found in solved if found.primal]
    for grid, primal in optima:
        point = {name: getattr(primal, name) for name in POINT}
        assert verify_dispatch(grid, pd=grid.pd, qd=grid.qd, **point).ok
    assert len(optima) >= 16


def test_it_agrees_with_ipopt(solved):
    compared = 0
    for seed, (grid, ours) in enumerate(solved):
        theirs = solve(grid, certify=False, prove=False)
        if theirs.objective is not None:
            assert ours.objective == pytest.approx(theirs.objective, rel=1e-5), seed
            np.testing.assert_allclose(ours.prediction.lam_p, theirs.prediction.lam_p, 1e-2, 1.0)
            compared += 1
    assert compared >= 16


def test_a_start_at_the_optimum_takes_fewer_steps():
    solver = make_solver(full_grid(0), backend="newton", certify=False)
    cold = solver()
    warm = solver(start=cold.primal, multipliers=cold.prediction)
    assert warm.objective == pytest.approx(cold.objective, rel=1e-5)
    assert int(warm.message.split()[2]) < int(cold.message.split()[2])


def test_every_way_to_stop_has_a_status(small_grid):
    newton, (pd, qd) = method_for(small_grid), batch_of_one((small_grid.pd, small_grid.qd))
    batch = newton.solve(pd * [1, 100, np.nan, 1], qd * np.ones(4), seconds=np.array([9, 9, 9, 0]))
    assert batch.status.tolist() == ["converged", "stalled", "diverged", "time limit reached"]
    assert newton.solve(pd, qd, replace(FLAT, most_steps=2)).status == ["step limit reached"]


def test_threads_give_what_one_thread_gives():
    grid = full_grid(1)
    analysis, outages = AcAnalysis(grid), Changes(branch_status=~np.eye(grid.n_branch, dtype=bool))
    newton = AcNewton(analysis, changed_columns(grid, outages))
    load = [np.tile(x, (grid.n_branch, 1)).T for x in (grid.pd, grid.qd)]
    expected = newton.solve(*load)
    with ThreadPoolExecutor(4) as pool:
        for found in pool.map(lambda _: newton.solve(*load), range(12)):
            np.testing.assert_array_equal(found.point.voltage, expected.point.voltage)
    assert (expected.status == "converged").sum() > 5


def test_a_long_batch_ends_when_it_is_cancelled(small_grid):
    (cancelled := threading.Event()).set()
    load = [np.tile(x, (100_000, 1)).T for x in (small_grid.pd, small_grid.qd)]
    with pytest.raises(KeyboardInterrupt):
        method_for(small_grid).solve(*load, poll=Clock(None, cancelled).left)


def optimum(grid):
    """The optimal voltages, and the dual that their multipliers complete to."""
    found = solve(grid, backend="newton", certify=False)
    return found.primal.voltage, complete_concrete(grid, found.prediction, grid.pd, grid.qd)


def start_of(grid, dual):
    start = start_from_dual(method_for(grid), *batch_of_one((dual, grid.pd, grid.qd)))
    return np.exp(start.log_voltage[:, 0]), start.prices[:, 0]


def test_an_optimal_dual_holds_the_optimal_voltages():
    expected, dual = optimum(grid := full_grid(0))
    # Only the first island has losses, which settle its voltages.
    np.testing.assert_allclose(start_of(grid, dual)[0][:5], expected[:5], atol=1e-3)


def test_a_price_on_bus_currents_does_not_move_the_start(small_grid):
    """Add rho |I + conj(load) V / w|^2 to V^H S V. That is 0 at the optimum, whose |V|^2 is w."""
    wide = {name: 5 * getattr(small_grid, name) for name in ("smax", "angmin", "angmax")}
    voltage, plain = optimum(grid := replace(small_grid, **wide))  # now the relaxation is exact
    load, w = grid.pd + 1j * grid.qd, np.abs(voltage) ** 2
    rho = allowed(grid, np.full(grid.n_bus, plain.lam_p.mean()))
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
    found, prices = start_of(grid, dual)
    # No voltage limit binds, so the scale is open.
    np.testing.assert_allclose(found / found[0], voltage / voltage[0], atol=1e-3)
    expected = plain.lam_p + 1j * plain.lam_q + pull * (1 - w / abs(found) ** 2)
    np.testing.assert_allclose(prices, expected, atol=1e-6)
