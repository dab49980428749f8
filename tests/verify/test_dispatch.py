from dataclasses import replace

import numpy as np
import pytest

from dcp_jax import Changes, DcpError, apply_changes, load_case, solve, verify_dispatch
from dcp_jax.primal import POINT
from tests.dispatch.guides import full_grid

GRID = full_grid(0)


@pytest.fixture(scope="module")
def optimum():
    return solve(GRID, certify=False)


@pytest.fixture
def point(optimum):
    arrays = {name: getattr(optimum.primal, name).copy() for name in POINT}
    return arrays | {"pd": GRID.pd.copy(), "qd": GRID.qd.copy()}


def with_value(part, name, k, value):
    values = getattr(part, name).copy()
    values[k] = value
    return replace(part, **{name: values})


def test_ipopts_optimum_passes_with_or_without_its_dc_flows(optimum, point):
    for given in (point, {name: x for name, x in point.items() if "_dc" not in name}):
        check = verify_dispatch(GRID, **given)
        assert check.ok and not check.violations and max(check.worst.values()) < 1e-6
        assert check.cost == pytest.approx(optimum.objective, rel=1e-7)


def test_each_limit_is_checked_and_its_place_named(point):
    v, gen, dc, lines = point["voltage"], GRID.gen, GRID.dcline, GRID.gen.capability
    v_f, v_t = v[GRID.topology.f_bus], v[GRID.topology.t_bus]
    current = np.abs([GRID.y_ff * v_f + GRID.y_ft * v_t, GRID.y_tf * v_f + GRID.y_tt * v_t])
    power, angle = current * np.abs([v_f, v_t]), np.angle(v_f / v_t)
    line = point["qg"][4] - lines.high_slope[4] * point["pg"][4]
    # The part and its field, the value that is just met, and the direction that tightens it.
    cases = [
        ("voltage", "bus 30", GRID, "vmax", 2, abs(v[2]), -1),
        ("voltage", "bus 40", GRID, "vmin", 3, abs(v[3]), 1),
        ("thermal", "branch 2", GRID, "smax", 1, power[:, 1].max(), -1),
        ("current", "branch 3", GRID, "imax", 2, current[:, 2].max(), -1),
        ("angle", "branch 4", GRID, "angmax", 3, angle[3], -1),
        ("angle", "branch 5", GRID, "angmin", 4, angle[4], 1),
        ("active_output", "generator 3", gen, "pmax", 2, point["pg"][2], -1),
        ("active_output", "generator 4", gen, "pmin", 3, point["pg"][3], 1),
        ("reactive_output", "generator 3", gen, "qmax", 2, point["qg"][2], -1),
        ("reactive_output", "generator 4", gen, "qmin", 3, point["qg"][3], 1),
        ("capability", "generator 5", lines, "high", 4, line, -1),
        ("dc_flow", "DC line 1", dc, "pmin", 0, point["p_dc"][0], 1),
        ("dc_reactive", "DC line 1", dc, "qmax_to", 0, point["q_dc_to"][0], -1),
    ]
    for kind, where, part, name, k, met, tighter in cases:
        for excess in (5e-7, 2e-6):
            grid = with_value(part, name, k, met + tighter * excess)
            if part is dc:
                grid = replace(GRID, dcline=replace(grid, pmax=dc.pmax + 1))
            elif part is not GRID:
                grid = replace(GRID, gen=grid if part is gen else replace(gen, capability=grid))
            found = verify_dispatch(grid, **point).violations
            expected = {kind: (pytest.approx(excess, rel=1e-3), where)} if excess > 1e-6 else {}
            assert {k: (x, x.where) for k, x in found.items()} == expected, name


def test_the_balances_fail_worst_first(point):
    point["pd"][2] += 1e-4
    point["qd"][5] -= 1e-3
    check = verify_dispatch(GRID, **point)
    assert not check.ok and verify_dispatch(GRID, **point, tolerance=2e-3).ok
    assert repr(check.violations) == (
        "{'reactive_balance': 0.001 at bus 60, 'active_balance': 0.0001 at bus 30}"
    )


def test_an_outage_spoils_the_intact_dispatch(point):
    outage = Changes(branch_status=np.arange(GRID.n_branch) != 0)
    assert "active_balance" in verify_dispatch(apply_changes(GRID, outage), **point).violations


def test_rounding_excuses_only_what_it_can_cause(point):
    v = point["voltage"]
    point["voltage"] = np.float16(abs(v)) * np.exp(1j * np.float16(np.angle(v)).astype(float))
    assert not verify_dispatch(GRID, **point).ok
    assert verify_dispatch(GRID, **point, rounding=2.0**-11).ok
    point["pd"][0] += 1.0
    assert not verify_dispatch(GRID, **point, rounding=2.0**-11).ok


@pytest.mark.parametrize("name", [*POINT, "pd", "qd"])
def test_no_bad_number_or_shape_passes(point, name):
    for value in (np.nan, np.inf, -np.inf, 1e300):
        point[name][0] = value
        assert not verify_dispatch(GRID, **point).ok
        assert not verify_dispatch(GRID, **point, rounding=1e-7).ok
    with pytest.raises(DcpError, match=f"whose {name} holds"):
        verify_dispatch(GRID, **point | {name: point[name][None, None]})


def to_digits(point, digits):
    def rounded(x):
        return np.array([float(f"{value:.{digits}g}") for value in x])

    v, others = point["voltage"], {k: rounded(x) for k, x in point.items() if k != "voltage"}
    return others | {"voltage": rounded(abs(v)) * np.exp(1j * rounded(np.angle(v)))}


@pytest.mark.parametrize("case", [GRID, "89_pegase", "ieee118"])
def test_a_rounded_optimum_passes_and_one_that_is_short_in_total_does_not(case):
    grid = load_case(case) if isinstance(case, str) else case
    found = solve(grid, certify=False).primal
    point = {name: getattr(found, name) for name in POINT} | {"pd": grid.pd, "qd": grid.qd}
    for digits in (4, 6, 8):
        assert verify_dispatch(grid, **to_digits(point, digits), rounding=5 * 10.0**-digits).ok
    single = {k: x.astype(np.complex64 if k == "voltage" else np.float32) for k, x in point.items()}
    assert verify_dispatch(grid, **single, rounding=2.0**-24).ok
    # No bus lacks more than its own voltages' rounding could explain.
    point["pd"] = 1.004 * grid.pd
    short = verify_dispatch(grid, **to_digits(point, 4), rounding=5e-4)
    assert not short.ok and "active_balance" in short.violations


def test_a_batch_gets_each_instances_own_verdict(point):
    rows = {name: np.tile(point[name], (4, 1)) for name in ("voltage", "pg")}
    rows["pg"][1, 2] += 1e-3
    rows["voltage"][2, 0] = np.nan
    factor = np.ones((4, GRID.n_gen))
    factor[3] = 2
    check = verify_dispatch(GRID, **point | rows, changes=Changes(cost_factor=factor))
    assert check.ok.tolist() == [True, False, False, True] and check.cost[3] > 1.5 * check.cost[0]
    assert check.violations["active_balance"][1:3] == pytest.approx([1e-3, np.inf], rel=1e-3)
    assert check.mean["active_balance"][1:3] == pytest.approx([1e-3 / 8, np.inf], rel=1e-2)
    assert "reactive_output" in check.worst.keys() - check.violations.keys()
    outage = Changes(branch_status=np.arange(GRID.n_branch) > 0)
    assert not verify_dispatch(GRID, **point | rows, changes=outage).ok.any()
    with pytest.raises(DcpError, match=r"a batch here, whose pg holds .* \(4, 8\)"):
        verify_dispatch(GRID, **point | rows | {"pg": rows["pg"][:3]})
