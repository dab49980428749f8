"""Flows, the prices of limits, and shedding."""

from dataclasses import replace

import numpy as np
import pytest

from dcp_jax import Changes, apply_changes, load_case, optimize, verify_dispatch, verify_proof
from dcp_jax.dispatch import describe
from dcp_jax.dispatch.result import served
from dcp_jax.grid.model import Capability
from tests.dispatch.guides import full_grid

STEP = 1e-3


def eased(grid, path, k, step):
    """With one limit raised; `path` is like "smax" or "gen.pmax"."""
    name, _, rest = path.partition(".")
    part = getattr(grid, name)
    return replace(
        grid,
        **{name: eased(part, rest, k, step) if rest else part + step * (np.arange(len(part)) == k)},
    )


@pytest.mark.parametrize(
    ("case", "field", "lower", "upper", "per_mw"),
    [
        ("5_pjm", "congestion_price", None, "smax", True),
        ("14_ieee__sad", "angle_price", "angmin", "angmax", False),
        ("30_ieee", "voltage_price", "vmin", "vmax", False),
        ("5_pjm", "pg_price", "gen.pmin", "gen.pmax", True),
        ("14_ieee__api", "qg_price", "gen.qmin", "gen.qmax", True),
        (0, "dc_price", "dcline.pmin", "dcline.pmax", True),
        (0, "congestion_price", None, "imax", True),
        ("14_ieee", "capability_price", "gen.capability.low", "gen.capability.high", True),
    ],
)
def test_the_largest_price_of_each_kind_is_a_finite_difference(case, field, lower, upper, per_mw):
    grid = full_grid(case) if isinstance(case, int) else load_case(case)
    if field == "capability_price":
        none, slope = np.full(grid.n_gen, np.inf), -0.1 * (np.arange(grid.n_gen) == 1)
        lines = Capability(-none, 0 * slope, np.where(slope, 0.1, none), slope)
        grid = replace(grid, gen=replace(grid.gen, capability=lines))
    prices = getattr(optimize(grid, gap=np.inf), field) * (grid.base_mva if per_mw else 1)
    k = abs(prices).argmax()
    grids = [eased(grid, upper if prices[k] > 0 else lower, k, x) for x in (-STEP, STEP)]
    less, more = (optimize(x, gap=np.inf).cost for x in grids)
    assert abs(prices[k]) > 1 and (less - more) / (2 * STEP) == pytest.approx(prices[k], rel=0.03)


def test_flows_add_up_and_only_what_binds_has_a_price():
    grid = load_case("5_pjm")
    result = optimize(grid)
    assert result.losses.sum() == pytest.approx(result.pg.sum() - grid.pd.sum(), abs=1e-5)
    np.testing.assert_array_equal(result.congestion_price > 0, result.loading > 0.9999)
    np.testing.assert_array_equal(result.voltage_price > 0, abs(result.voltage) > grid.vmax - 1e-4)
    text = describe(grid, result)
    assert "17,551.89 $/h" in text and "branch 6 (bus 4 to 5)" in text and "bus 3 at vmax" in text


def test_load_is_cut_only_where_it_must_be_and_the_bound_allows_for_it():
    grid = load_case("30_ieee")
    status = np.array([np.arange(grid.n_branch) != k for k in (0, 20)])
    batch = optimize(grid, changes=Changes(branch_status=status), shed=1e4)
    assert optimize(grid, changes=Changes(status[0])).status == "infeasible"
    assert batch.shed[0].sum() > 0.1 and not batch.shed[1].any()
    assert batch.cost[1] == pytest.approx(optimize(grid, changes=Changes(status[1])).cost, rel=1e-5)
    result, changes = batch.take(0), Changes(status[0])
    load = served(grid.pd, grid.qd, result.shed)
    check = verify_dispatch(
        apply_changes(grid, changes), result.voltage, result.pg, result.qg, *load
    )
    assert check.ok and result.cost == pytest.approx(check.cost + 1e6 * result.shed.sum())
    proved = verify_proof(grid, result.proof, grid.pd, grid.qd, changes).bound
    assert proved == pytest.approx(result.bound, rel=1e-5) and result.gap_percent < 1


def test_a_price_below_the_generators_cuts_everything(small_grid):
    idle = replace(small_grid, gen=replace(small_grid.gen, pmin=0 * small_grid.gen.pmin))
    result = optimize(idle, shed=0.5)
    np.testing.assert_allclose(result.shed, idle.pd, atol=1e-4)
    assert verify_proof(idle, result.proof, idle.pd, idle.qd).bound <= result.cost * (1 + 1e-6)
