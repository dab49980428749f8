"""Each new program takes seconds to trace, so the tests share their batch."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from dcp_jax import DcpError, native, optimal_point, start_at, verify_dispatch
from dcp_jax.solvers.ac import AcSolver
from tests.dispatch.guides import full_grid

FIELDS = ("cost", "voltage", "pg", "p_dc", "price", "reactive_price")


def tight(seed):
    """Every kind of limit binds for seed 2 or 5, and shunts make each voltage matter."""
    grid = full_grid(seed)
    shift = np.radians(150) * (grid.topology.f_bus == grid.n_bus - 3)
    angles = {k: shift + (getattr(grid, k) - shift) / 12 for k in ("angmin", "angmax")}
    dc = replace(grid.dcline, cost=jax.tree.map(lambda x: x / 100, grid.dcline.cost))
    high = np.where(grid.gen.capability.high > 0, -0.05, grid.gen.capability.high)
    qmax = np.append(0.0, grid.gen.qmax[1:])
    gen = replace(grid.gen, qmax=qmax, capability=replace(grid.gen.capability, high=high))
    return replace(
        grid, gen=gen, smax=grid.smax / 4, y_shunt=grid.y_shunt + 0.01, dcline=dc, **angles
    )


def direction(grid):
    """Arrays of one shape move alike, so that a fixed power factor stays one."""
    return jax.tree.map(
        lambda x: np.where(np.isfinite(x), x, 0) * np.cos(np.arange(x.size)).reshape(x.shape), grid
    )


def stack(grids):
    return jax.tree.map(lambda *x: np.stack(x), *grids)


def by_ipopt(grid, along, step):
    grid = jax.tree.map(lambda x, y: x + step * y, grid, along)
    found = AcSolver(grid, tolerance=1e-11)(grid.pd, grid.qd)
    x, y = found.primal, found.prediction
    return found.objective, x.voltage, x.pg, x.p_dc, y.lam_p / 100, y.lam_q / 100


def assert_as_ipopt(grid, point, change, row):
    ahead, behind = (by_ipopt(grid, direction(grid), step) for step in (1e-5, -1e-5))
    for name, high, low in zip(FIELDS, ahead, behind, strict=True):
        assert getattr(point, name)[row] == pytest.approx((high + low) / 2, rel=1e-5, abs=1e-5)
        assert getattr(change, name)[row] == pytest.approx((high - low) / 2e-5, rel=1e-4, abs=1e-4)


GRIDS = [tight(seed) for seed in (2, 5)]
GRIDS += [
    replace(GRIDS[0], pd=100 * GRIDS[0].pd),
    replace(GRIDS[0], pd=np.nan * GRIDS[0].pd),
    replace(GRIDS[0], vmin=GRIDS[0].vmax + 1),
]
GOOD = len(GRIDS) - 3
BATCH, ALONG = stack(GRIDS), stack(map(direction, GRIDS))


@pytest.fixture(scope="module")
def forward():
    return jax.jvp(jax.vmap(optimal_point), (BATCH,), (ALONG,))


def test_the_optimum_and_its_change_with_all_data_are_ipopts(forward):
    point, change = forward
    for row, grid in enumerate(GRIDS[:GOOD]):
        assert_as_ipopt(grid, point, change, row)
        arrays = point.voltage[row], point.pg[row], point.qg[row], grid.pd, grid.qd
        assert verify_dispatch(grid, *arrays).ok


def test_a_row_that_fails_is_nan_with_its_derivative(forward):
    assert forward[0].converged.tolist() == [True] * GOOD + [False] * 3
    assert all(np.isnan(getattr(x, name)[GOOD:]).all() for x in forward for name in FIELDS)


def test_a_gradient_agrees_and_is_spoilt_only_by_failed_rows_that_count(forward):
    def loss(grids, counted):
        point = jax.vmap(optimal_point)(grids)
        each = point.cost + point.price.sum(1) + point.voltage.imag.sum(1)
        return jnp.where(counted, each, 0).sum() + jnp.nansum(point.pg[-1] ** 2)

    (x, dx), rows = forward, np.arange(len(GRIDS))
    slope = jax.jit(jax.grad(loss))(BATCH, rows <= GOOD)
    pairs = zip(jax.tree.leaves(slope), jax.tree.leaves(ALONG), strict=True)
    found = sum((np.asarray(a) * b).real.reshape(len(rows), -1).sum(1) for a, b in pairs)
    x, dx = jax.device_get((x, dx))
    expected = dx.cost + dx.price.sum(1) + dx.voltage.imag.sum(1)
    assert found[:GOOD] == pytest.approx(expected[:GOOD], rel=1e-6)
    assert np.isnan(found[GOOD]) and not found[GOOD + 1 :].any()


def test_with_no_compiler_a_jacobian_is_the_same(small_grid, monkeypatch):
    monkeypatch.setattr(native, "built", lambda: False)
    grid = replace(small_grid, name="traced anew")
    slopes = jax.jit(jax.jacfwd(lambda pd: optimal_point(grid, pd).pg))(grid.pd)
    along = replace(jax.tree.map(np.zeros_like, grid), pd=np.arange(1.0, 4))
    ahead, behind = (by_ipopt(grid, along, step)[2] for step in (1e-5, -1e-5))
    assert np.asarray(slopes) @ along.pd == pytest.approx((ahead - behind) / 2e-5, abs=1e-4)


def test_the_costs_second_derivative_is_the_prices_first(small_grid):
    def slope_and_price(pd):
        def cost(pd):
            point = optimal_point(small_grid, pd)
            return point.cost, small_grid.base_mva * point.price

        return jax.grad(cost, has_aux=True)(pd)

    both = jax.jit(lambda pd: jax.jvp(slope_and_price, (pd,), (pd,)))(small_grid.pd)
    for slope, price in jax.device_get(both):
        assert price.all() and slope == pytest.approx(price, rel=1e-6)


def test_any_start_leads_to_the_optimum(forward):
    grid, point = GRIDS[0], jax.tree.map(lambda x: x[0], jax.device_get(forward[0]))
    for voltage in (point.voltage, np.nan * point.voltage):
        found = optimal_point(grid, start=start_at(voltage, point.pg, point.qg))
        assert found.cost == pytest.approx(point.cost, rel=1e-8)


def test_bad_arguments_are_named():
    grid = GRIDS[0]
    with pytest.raises(DcpError, match=r"pd must hold one real number per bus.*use jax\.vmap"):
        optimal_point(grid, BATCH.pd)
    with pytest.raises(DcpError, match="this tuple has no voltage"):
        optimal_point(grid, start=(grid.pd,))
    with pytest.raises(DcpError, match=r"start\.pg must hold"):
        optimal_point(grid, start=start_at(grid.pd, grid.pd[:1], grid.pd[:1]))
    with jax.enable_x64(False), pytest.raises(DcpError, match="64-bit"):
        optimal_point(grid)
