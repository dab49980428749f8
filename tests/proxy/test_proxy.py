import csv
import shutil
import subprocess
import sys
from operator import itemgetter

import jax
import numpy as np
import pytest

import dcp_jax as dcp
from dcp_jax.loads import sample_splits
from dcp_jax.proxy import Proxy
from dcp_jax.proxy.storage import model_from_tree
from dcp_jax.runs import Run
from dcp_jax.solvers import make_solver


@pytest.fixture(scope="module")
def proxy(small_run):
    return dcp.load_proxy(small_run)


@pytest.fixture(scope="module")
def loads(small_grid):
    return sample_splits(small_grid, 7).test.take(np.arange(300))


def test_any_batch_size_gives_the_same_bounds_without_compiling(proxy, loads, caplog):
    pd, qd = loads
    whole, single = proxy.bound(pd, qd), proxy.bound(pd[0], qd[0])
    assert whole.shape == (300,) and single.shape == ()
    pd, qd, whole = (np.concatenate([x] * 4) for x in (pd, qd, whole))
    np.testing.assert_allclose(proxy.bound(pd, qd), whole, rtol=1e-6)
    with jax.log_compiles():
        for size in (0, 1, 2, 63, 65, 511, 512, 1000):
            np.testing.assert_allclose(proxy.bound(pd[:size], qd[:size]), whole[:size], rtol=1e-6)
        assert not caplog.messages
        jax.jit(lambda x: x + 1)(pd)
        assert caplog.messages


def test_the_dual_proves_the_bound(proxy, loads):
    pd, qd = (x[0] for x in loads)
    check = dcp.verify_dual(proxy.grid, proxy.dual(pd, qd), pd, qd)
    assert check.ok
    np.testing.assert_allclose(proxy.bound(pd, qd), check.bound, rtol=1e-9)


def test_a_large_batch_of_duals_keeps_its_order(proxy, loads):
    pd, qd = (np.concatenate([x, x[::-1]]) for x in loads)
    duals = proxy.dual(pd, qd)
    for row in (0, 257, 599):
        check = dcp.verify_dual(proxy.grid, jax.tree.map(itemgetter(row), duals), pd[row], qd[row])
        assert check.ok and check.bound == pytest.approx(duals.bound[row], rel=1e-9)


@pytest.mark.parametrize("ends", [[0, 99], [-1], [0, 0]])
def test_a_model_with_limits_that_the_grid_lacks_is_refused(small_run, small_grid, ends):
    tree = Run.open(small_run).best()["model"] | {"listed": {"thermal": np.array(ends)}}
    with pytest.raises(dcp.DcpError, match="lists limits"):
        Proxy(small_grid, model_from_tree(tree, "run"), None, "default")


def test_concrete_loads_need_no_64_bit_mode_but_traced_ones_do(proxy, loads):
    with jax.enable_x64(False):
        bounds = proxy.bound(*loads)
        with pytest.raises(dcp.DcpError, match="jax_enable_x64"):
            jax.jit(proxy.bound)(*loads)
    assert bounds.dtype == np.float64
    # XLA and the C++ path round the float32 network differently.
    np.testing.assert_allclose(jax.jit(proxy.bound)(*loads), bounds, rtol=1e-5)


def test_the_bounds_gradient_in_the_load_matches_finite_differences(proxy, small_grid):
    pd, qd = 0.9 * small_grid.pd, 0.9 * small_grid.qd
    up, down = (proxy.bound(pd + move * np.eye(3), np.tile(qd, (3, 1))) for move in (1e-4, -1e-4))
    # The float32 network rounds a bound by about 2e-4, which is 1 in a difference quotient.
    np.testing.assert_allclose(jax.grad(proxy.bound)(pd, qd), (up - down) / 2e-4, rtol=1e-2, atol=2)


def test_refinement_is_valid_monotone_and_rescues_far_loads(proxy, small_grid):
    pd, qd = (np.outer([0.3, 0.9, 1.2], x) for x in (small_grid.pd, small_grid.qd))
    assert proxy.in_training_range(pd[:2], qd[:2]).tolist() == [False, True]
    bounds = np.array([proxy.bound(pd, qd, refine) for refine in (0, 1, 2, 5, 30, 300)])
    assert (np.diff(bounds, axis=0) >= 0).all()
    solver = make_solver(small_grid, proxy.relaxation, "newton", certify=False, bus_currents=True)
    cost = np.array([solver(*load).objective for load in zip(pd, qd, strict=True)])
    feasible = [dcp.solve(small_grid, *load).objective for load in zip(pd, qd, strict=True)]
    assert (bounds[-1] <= np.array(feasible) * (1 + 1e-7)).all()
    first, last = 1 - bounds[[0, -1]] / cost
    assert last.min() > -1e-6 and last.max() < 1e-3 and first.max() > 1e-2
    check = dcp.verify_dual(small_grid, proxy.dual(pd[0], qd[0], refine=300), pd[0], qd[0])
    assert check.ok and check.bound > cost[0] * (1 - 1e-3)


@pytest.mark.parametrize(
    ("pd", "refine", "message"),
    [
        (np.ones(4), 0, "shape"),
        (np.array([0, np.nan, 1]), 0, "nan|NaN|finite"),
        (np.ones(3), -1, "refine must be"),
        (np.ones(3), 1.5, "refine must be"),
    ],
)
def test_bad_input_is_named(proxy, pd, refine, message):
    with pytest.raises(dcp.DcpError, match=message):
        proxy.bound(pd, np.ones_like(pd), refine)


def test_a_newer_model_is_refused(small_run):
    with pytest.raises(dcp.DcpError, match=r"format version 5.*upgrade"):
        model_from_tree(Run.open(small_run).best()["model"] | {"version": 5}, "run")


def test_a_second_command_compiles_nothing_even_after_a_move(
    small_run, proxy, loads, tmp_path, monkeypatch
):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR", raising=False)
    expected = proxy.bound(*loads)
    monkeypatch.delenv("XLA_FLAGS")  # so the program is optimized as a user's is
    monkeypatch.setenv("JAX_EXPLAIN_CACHE_MISSES", "1")
    monkeypatch.setenv("DCP_NATIVE", "0")  # the C++ path would leave JAX nothing to compile
    np.savez(tmp_path / "loads.npz", pd=loads[0], qd=loads[1])
    first, second = (
        subprocess.run(
            [sys.executable, "-m", "dcp_jax", "bound", run, tmp_path / "loads.npz"],
            capture_output=True,
            text=True,
            check=True,
        )
        for run in (small_run, shutil.copytree(small_run, tmp_path / "moved"))
    )
    miss = "PERSISTENT COMPILATION CACHE MISS"
    assert miss in first.stderr and miss not in second.stderr
    assert first.stdout == second.stdout
    bounds = [float(row["bound"]) for row in csv.DictReader(first.stdout.splitlines())]
    np.testing.assert_allclose(bounds, expected, rtol=1e-5)
