import re
from dataclasses import fields, replace
from pathlib import Path

import jax
import numpy as np
import pytest

import dcp_jax.verify
from dcp_jax.cases import load_case
from dcp_jax.completion import complete_dual
from dcp_jax.duals import Dual
from dcp_jax.errors import DcpError
from dcp_jax.verify import verify_dual
from tests.random_grids import random_grid, random_prediction
from tests.verify.samples import with_every_limit, with_every_multiplier


def completed(grid, seed=0, scale=100.0, method="cholesky"):
    dual = complete_dual(grid, random_prediction(grid, seed, scale), grid.pd, grid.qd, method)
    return jax.tree.map(np.asarray, dual)


def check(grid, dual):
    return verify_dual(grid, dual, grid.pd, grid.qd)


def moved(dual, index, **changes):
    arrays = {name: np.array(getattr(dual, name)) for name in changes}
    for name, change in changes.items():
        arrays[name][index] += change
    return replace(dual, **arrays)


@pytest.fixture(scope="module")
def grid():
    """Its first generator (linear cost) and first branch have every limit; the last have none."""
    grid = random_grid(0, structure=0)
    gen = grid.gen
    gen.pmax[0], gen.qmin[0], gen.qmax[0] = 2.0, -1.0, 1.0
    gen.pmax[-1], gen.qmin[-1], gen.qmax[-1] = np.inf, -np.inf, np.inf
    grid.smax[0], grid.angmin[0], grid.angmax[0] = 1.0, -0.5, 0.5
    grid.smax[-1], grid.angmin[-1], grid.angmax[-1] = np.inf, -np.inf, np.inf
    return grid


@pytest.mark.parametrize("method", ["cholesky", "eig"])
@pytest.mark.parametrize("scale", [0.0, 1e-3, 100.0, 1e6, 1e12, 1e40])
def test_completed_duals_pass_and_lose_almost_nothing(method, scale):
    for seed in range(10):
        grid = random_grid(seed, structure=0)
        dual = completed(grid, seed, scale, method)
        result = check(grid, dual)
        assert result.ok and result.violations == {}
        assert result.bound == pytest.approx(dual.bound, rel=1e-9)


def test_jax_leaves_give_the_same_answer(grid):
    dual = completed(grid)
    on_device = jax.tree.map(jax.numpy.asarray, (grid, dual))
    assert check(*on_device) == check(grid, dual)


def test_the_zero_dual_is_feasible_when_nothing_costs_anything(grid):
    free = replace(
        grid,
        gen=replace(grid.gen, cost=jax.tree.map(np.zeros_like, grid.gen.cost)),
        dcline=replace(grid.dcline, cost=jax.tree.map(np.zeros_like, grid.dcline.cost)),
    )
    result = check(free, jax.tree.map(np.zeros_like, completed(grid)))
    assert result.ok and -1e-90 < result.bound <= 0


@pytest.mark.parametrize(
    "name", [field.name for field in fields(Dual) if field.default is not None]
)
def test_a_small_change_to_any_variable_is_caught(grid, name):
    dual = completed(grid)
    change = -1e-3 if name.startswith("nu_s") else 1e-3
    result = check(grid, moved(dual, () if name == "bound" else 0, **{name: change}))
    assert not result.ok and result.bound == -np.inf


@pytest.mark.parametrize(
    ("violation", "index", "changes"),
    [
        ("active_generation", 0, {"mu_pg_min": 1.0}),
        ("active_generation", 2, {"mu_pg_min": 1e4}),  # past a piecewise cost's last slope
        ("reactive_generation", 0, {"mu_qg_max": 1.0}),
        ("branch_flow", 0, {"lam_q_to": 1.0}),
        ("thermal_cone", 0, {"nu_s_to": -1.0}),
        ("matrix", 0, {"s_branch": 1j}),
        ("negative_multiplier", 0, {"mu_qg_min": -1e-9, "mu_qg_max": -1e-9}),
        ("absent_limit", -1, {"nu_s_fr": 1e-20}),
        ("absent_limit", -1, {"mu_qg_min": 1.0, "mu_qg_max": 1.0}),
        ("absent_limit", -1, {"mu_angle_max": 1e-20}),
        ("semidefinite", -1, {"mu_w_min": 1e-3, "s_diag": -1e-3}),
    ],
)
def test_each_violation_is_named(grid, violation, index, changes):
    dual = moved(completed(grid), index, **changes)
    assert set(check(grid, replace(dual, bound=-1e9)).violations) == {violation}


@pytest.mark.parametrize(
    "name",  # test_bus_currents.py has rho_bus
    [field.name for field in fields(Dual) if field.default is None and field.name != "rho_bus"],
)
def test_each_optional_multiplier_is_checked(grid, name):
    grid = with_every_limit(grid, 0)
    lines = grid.gen.capability
    grid.imax[[0, -1]], lines.low[0], lines.high[0] = (1.0, np.inf), -0.5, 0.5
    prediction = with_every_multiplier(grid, random_prediction(grid, 0), 0, 100.0)
    dual = jax.tree.map(np.asarray, complete_dual(grid, prediction, grid.pd, grid.qd))
    assert check(grid, dual).ok and not check(grid, moved(dual, 0, **{name: 1e-3})).ok
    negative = moved(dual, 0, **{name: -getattr(dual, name)[0] - 1e-9})
    assert "negative_multiplier" in check(grid, negative).violations
    assert "absent_limit" in check(grid, moved(dual, -1, **{name: 1e-20})).violations


def test_a_price_above_an_unlimited_generators_cost_is_refused(grid):
    dual = completed(grid)
    gen = replace(grid.gen, pmax=np.full(grid.n_gen, np.inf))
    cheap = replace(grid, gen=replace(gen, cost=replace(gen.cost, c1=gen.cost.c1 / 100)))
    assert "unbounded_unit" in check(cheap, dual).violations


def test_only_a_claim_that_is_too_high_is_a_violation(grid):
    dual = completed(grid)
    assert check(grid, replace(dual, bound=dual.bound - 1)) == check(grid, dual)
    assert set(check(grid, replace(dual, bound=dual.bound + 1e-5)).violations) == {"objective"}


def test_a_dual_is_a_cut_for_any_other_load(grid):
    dual, extra = completed(grid), np.full(grid.n_bus, 0.1)
    result = verify_dual(grid, replace(dual, bound=-1e9), grid.pd + extra, grid.qd)
    assert result.bound == pytest.approx(dual.bound + extra @ dual.lam_p, rel=1e-9)


@pytest.mark.parametrize("value", [np.nan, np.inf, -np.inf, 1e308])
def test_values_that_are_not_finite_or_overflow_never_pass(grid, value):
    dual = completed(grid)
    for name in ("lam_p", "nu_q_fr", "mu_w_max", "s_branch"):
        assert check(grid, moved(dual, 0, **{name: value})).bound == -np.inf
    assert not verify_dual(grid, dual, np.full(grid.n_bus, value), grid.qd).ok


def test_wrong_shapes_and_types_are_errors(grid):
    dual = completed(grid)
    with pytest.raises(DcpError, match="one instance"):
        check(grid, jax.tree.map(lambda x: np.stack([x, x]), dual))
    with pytest.raises(DcpError, match="qd"):
        verify_dual(grid, dual, grid.pd, grid.qd[1:])
    with pytest.raises(DcpError, match="lam_p"):
        check(grid, replace(dual, lam_p=dual.lam_p + 0j))


def test_a_grid_that_breaks_the_bounds_assumptions_is_refused(grid):
    concave = replace(grid.gen, cost=replace(grid.gen.cost, c2=-grid.gen.cost.c2))
    with pytest.raises(DcpError, match="not convex"):
        check(replace(grid, gen=concave), completed(grid))
    with pytest.raises(DcpError, match="vmin"):
        check(replace(grid, vmin=-grid.vmin), completed(grid))


def test_the_verifier_imports_nothing_of_the_completion():
    for path in Path(dcp_jax.verify.__file__).parent.glob("*.py"):
        imported = set(re.findall(r"dcp_jax\.(\w+)", path.read_text()))
        assert imported <= {"duals", "errors", "grid", "primal", "proofs", "verify"}


def test_small_pivots_on_a_large_grid_cost_little():
    grid = load_case("pegase9241")
    dual = completed(grid, scale=1e4)
    assert check(grid, dual).bound == pytest.approx(float(dual.bound), rel=1e-9)
