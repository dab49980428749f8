from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from dcp_jax import DcpError, DualPrediction, complete_dual, load_case, verify_dual
from dcp_jax.completion import largest_cost
from dcp_jax.operators import A_I, A_R
from tests.random_grids import random_grid, random_prediction, without_dc_line
from tests.verify.samples import with_every_limit, with_every_multiplier

METHODS = ["cholesky", "eig"]


def bound_of(grid, y, method="cholesky"):
    return complete_dual(grid, y, grid.pd, grid.qd, method).bound


value_and_gradient = jax.jit(jax.value_and_grad(bound_of, argnums=1), static_argnums=2)


def dense_s(grid, y):
    return -np.array(A_R(grid, y).todense()) - 1j * np.array(A_I(grid, y).todense())


def moved(y, direction, step):
    return jax.tree.map(lambda a, b: a + step * b, y, direction)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("buses", [8, 40])
def test_any_prediction_completes_to_a_feasible_dual(method, buses):
    for seed, scale in enumerate([0, 1e-3, 1, 30, 1e3, 1e6, 1e12, 1e30] * 3):
        grid = random_grid(seed, buses, structure=0)
        grid = grid if buses == 8 else without_dc_line(grid)
        dual = complete_dual(grid, random_prediction(grid, seed, scale), grid.pd, grid.qd, method)
        check = verify_dual(grid, dual, grid.pd, grid.qd)
        assert check.ok, (seed, check)
        assert dual.bound == pytest.approx(check.bound, rel=1e-6)
        spectrum = np.linalg.eigvalsh(dense_s(grid, dual.prediction))
        assert spectrum[0] >= -1e-12 * spectrum[-1]


@pytest.mark.parametrize("seed", range(4))
def test_quadratic_form_is_the_lagrangians_network_term(seed):
    grid = random_grid(seed, structure=0)
    y = complete_dual(grid, random_prediction(grid, seed), grid.pd, grid.qd).prediction
    rng = np.random.default_rng(seed)
    v = rng.normal(size=grid.n_bus) + 1j * rng.normal(size=grid.n_bus)
    f, t = grid.topology.f_bus, grid.topology.t_bus
    flow_fr = v[f] * np.conj(grid.y_ff * v[f] + grid.y_ft * v[t])
    flow_to = v[t] * np.conj(grid.y_tt * v[t] + grid.y_tf * v[f])
    drawn = grid.y_shunt.conj() * abs(v) ** 2
    np.add.at(drawn, f, flow_fr)
    np.add.at(drawn, t, flow_to)
    expected = y.lam_p @ drawn.real + y.lam_q @ drawn.imag + y.mu_w @ abs(v) ** 2
    expected -= y.nu_p_fr @ flow_fr.real + y.nu_q_fr @ flow_fr.imag
    expected -= y.nu_p_to @ flow_to.real + y.nu_q_to @ flow_to.imag
    product, on = v[f] * v[t].conj(), grid.convex_angle_limits
    expected += y.mu_angle_max[on] @ (product[on] * np.exp(-1j * grid.angmax[on])).imag
    expected -= y.mu_angle_min[on] @ (product[on] * np.exp(-1j * grid.angmin[on])).imag
    assert v.conj() @ dense_s(grid, y) @ v == pytest.approx(float(expected), rel=1e-10)


def test_eig_without_mu_is_the_papers_algorithm():
    grid = random_grid(0, structure=0)
    y = replace(random_prediction(grid, 0), mu_w=None)
    dual = complete_dual(grid, y, grid.pd, grid.qd, "eig")
    delta = np.linalg.eigvalsh(dense_s(grid, replace(dual.prediction, mu_w=None)))[0]
    np.testing.assert_allclose(dual.mu_w_max, -delta, rtol=1e-12)
    assert not dual.mu_w_min.any()


@pytest.mark.parametrize("method", METHODS)
def test_gradient_matches_finite_differences(method):
    for seed, scale in enumerate([0.1, 3, 100, 1e4, 1e8] * 2):
        grid = random_grid(seed, structure=0)
        y = random_prediction(grid, seed, scale)
        direction = moved(random_prediction(grid, seed + 99, 1), random_prediction(grid, 0, 0), -1)
        gradient = value_and_gradient(grid, y, method)[1]
        slope = sum(jax.tree.leaves(jax.tree.map(np.dot, gradient, direction)))
        h = 1e-6 * scale
        up, down = (bound_of(grid, moved(y, direction, step), method) for step in (h, -h))
        assert slope == pytest.approx(float(up - down) / (2 * h), rel=1e-4, abs=1e-3)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("price", [0.0, 1.0])
def test_gradient_is_finite_at_zero_multipliers_and_repeated_eigenvalues(method, price):
    grid = random_grid(0, structure=0)
    y = jax.tree.map(lambda x: price * x, random_prediction(grid, 0, scale=0))
    bound, gradient = value_and_gradient(grid, y, method)
    assert all(np.isfinite(x).all() for x in [bound, *jax.tree.leaves(gradient)])


def test_jvp_vmap_and_scan_agree_with_plain_calls():
    grid = without_dc_line(random_grid(0, structure=0))
    ys = [random_prediction(grid, seed, 10.0**seed) for seed in range(4)]
    stacked = jax.tree.map(lambda *x: np.stack(x), *ys)
    bounds, gradients = zip(*(value_and_gradient(grid, y, "cholesky") for y in ys), strict=True)

    @jax.jit
    def mapped(stacked):
        bounds, pull_back = jax.vjp(jax.vmap(lambda y: bound_of(grid, y)), stacked)
        return bounds, pull_back(jnp.ones(len(ys)))[0].lam_q

    together, slopes = mapped(stacked)
    np.testing.assert_allclose(together, bounds, rtol=1e-10)
    np.testing.assert_allclose(slopes, [gradient.lam_q for gradient in gradients], atol=1e-7)
    scanned = jax.lax.scan(lambda _, y: (None, bound_of(grid, y)), None, stacked)[1]
    np.testing.assert_allclose(scanned, bounds, rtol=1e-10)

    def outputs(y):
        dual = complete_dual(grid, y, grid.pd, grid.qd)
        return jnp.append(dual.mu_w, dual.bound)

    along = jax.jit(lambda step: jax.jvp(outputs, (moved(ys[2], ys[1], step),), (ys[1],)))
    tangent, difference = along(0.0)[1], along(1e-7)[0] - along(-1e-7)[0]
    np.testing.assert_allclose(tangent, difference / 2e-7, rtol=1e-4, atol=1e-2)


@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf])
def test_a_non_finite_input_gives_no_bound(bad):
    grid = with_every_limit(without_dc_line(random_grid(0, structure=0)), 0)
    y = with_every_multiplier(grid, random_prediction(grid, 0), 0, 1.0)
    y = replace(y, rho_bus=np.ones(grid.n_bus))
    assert np.isfinite(bound_of(grid, y))
    for name, value in vars(y).items():
        assert bound_of(grid, replace(y, **{name: np.append(bad, value[1:])})) == -np.inf
    assert complete_dual(grid, y, np.append(bad, grid.pd[1:]), grid.qd).bound == -np.inf


def test_a_huge_mu_at_one_bus_cannot_cancel_into_a_gain():
    grid = random_grid(1, structure=0)
    y = random_prediction(grid, 1)
    for bus in range(grid.n_bus):
        for size in (1e22, -1e22):
            spiked = replace(y, mu_w=y.mu_w + size * (np.arange(grid.n_bus) == bus))
            dual = complete_dual(grid, spiked, grid.pd, grid.qd)
            assert verify_dual(grid, dual, grid.pd, grid.qd).ok


def test_cholesky_is_never_much_worse_than_eig():
    for seed, scale in enumerate([0, 0.1, 1, 10, 100, 1e3, 1e6] * 3):
        grid = without_dc_line(random_grid(seed, 40, structure=0))
        y = random_prediction(grid, seed, scale)
        dense = complete_dual(grid, y, grid.pd, grid.qd, "eig")
        shift_price = (dense.mu_w - y.mu_w) @ grid.vmax**2
        assert bound_of(grid, y) >= dense.bound - 0.1 * shift_price


def test_largest_cost_is_the_dearest_dispatch():
    grid = load_case("ieee14")
    assert largest_cost(grid) == pytest.approx(grid.gen.cost.c1 @ grid.gen.pmax)
    assert largest_cost(replace(grid, gen=replace(grid.gen, pmax=grid.gen.pmax + np.inf))) == np.inf


def test_misuse_is_named():
    grid = random_grid(0)
    y = random_prediction(grid, 0)
    with pytest.raises(DcpError, match="pd has shape"):
        complete_dual(grid, y, grid.pd[1:], grid.qd)
    with pytest.raises(DcpError, match="nu_p_fr has shape"):
        bound_of(grid, DualPrediction(*[y.lam_p] * 6))
    with pytest.raises(DcpError, match="unknown completion method"):
        bound_of(grid, y, "qr")
    with pytest.raises(DcpError, match="must be 64-bit"):
        bound_of(replace(grid, vmax=grid.vmax.astype(np.float32)), y)
    with jax.enable_x64(False), pytest.raises(DcpError, match="jax_enable_x64"):
        bound_of(grid, y)


def test_a_feasible_dual_keeps_its_bound_beside_stiff_branches():
    grid = load_case("89_pegase")
    y = random_prediction(grid, 0, 1e-3)
    dual = complete_dual(grid, replace(y, rho_bus=np.ones(grid.n_bus)), grid.pd, grid.qd, "eig")
    again = complete_dual(grid, dual.prediction, grid.pd, grid.qd)
    assert again.bound >= dual.bound - 1e-6 * abs(dual.bound)
