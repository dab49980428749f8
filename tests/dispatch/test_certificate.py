from dataclasses import replace

import numpy as np
import pytest

from dcp_jax import Changes, DcpError, certify, verify_dispatch
from dcp_jax.dispatch import repair
from dcp_jax.newton.ac import AcSettings
from dcp_jax.primal import POINT


def point_of(record):
    return {name: np.copy(getattr(record, name)) for name in POINT}


def certified(guide, point, **options):
    return certify(guide, **point, pd=guide.grid.pd, qd=guide.grid.qd, **options)


def test_a_dear_dispatch_gets_a_gap_no_smaller_than_its_true_one(guide, solved):
    other_bids = Changes(cost_factor=np.linspace(3, 0.1, guide.grid.n_gen))
    found = certified(guide, point_of(guide.solve(other_bids)))
    true_gap = 100 * (1 - solved.cost / found.cost)
    assert (
        found.feasible and true_gap > 1 and true_gap - 1e-9 <= found.gap_percent < true_gap + 0.01
    )
    assert np.isnan(found.distance) and not found.constraint


def test_a_point_that_is_nearly_feasible_is_repaired_and_gets_no_gap(guide, solved):
    point = point_of(solved)
    point["pg"][2] -= 0.01
    point["voltage"] *= np.exp(0.7j)  # another tool has another reference bus
    found = certified(guide, point)
    assert (found.verdict, found.where) == ("repaired", "bus 60") and not found.feasible
    assert found.violation == pytest.approx(0.01, abs=1e-6)
    assert found.cost < found.bound and np.isnan(found.gap_percent)
    check = verify_dispatch(guide.grid, **point_of(found), pd=guide.grid.pd, qd=guide.grid.qd)
    assert check.ok and check.cost == found.repaired_cost >= found.bound - 1e-2
    assert 1e-3 < found.distance <= 0.0101  # the optimum itself is 0.01 away


def test_where_the_repair_fails_our_own_dispatch_stands_in(guide, solved, monkeypatch):
    monkeypatch.setattr(repair, "_SETTINGS", [AcSettings(most_steps=0)] * 2)
    point = point_of(solved)
    point["pg"][2] -= 0.01
    point["voltage"] *= np.exp(0.7j)
    found = certified(guide, point)
    assert found.verdict == "repaired" and found.distance < 0.3
    assert found.repaired_cost == pytest.approx(solved.cost, rel=1e-5)


def test_a_batch_with_holes(guide, solved):
    points = [
        solved,
        replace(solved, pg=solved.pg * np.nan),
        replace(solved, qg=solved.qg + np.inf),
    ]
    batch = {name: np.stack([getattr(x, name) for x in points]) for name in POINT[:3]}
    loads = (np.tile(x, (3, 1)) for x in (guide.grid.pd, guide.grid.qd))
    found = certify(guide, *batch.values(), *loads)
    assert found.verdict.tolist() == ["feasible", "missing", "unrepaired"]
    assert np.isfinite(found.gap_percent).tolist() == [True, False, False]
    np.testing.assert_allclose(found.p_dc[0], solved.p_dc, atol=1e-5)


@pytest.mark.parametrize(
    ("wrong", "message"),
    [
        ({"pg": np.zeros(2)}, "pg needs a number for each generator"),
        ({"p_dc": None}, "p_dc needs a number for each DC line"),
        ({"qg": [[1], [1, 2]]}, "qg is not an array"),
        ({"tolerance": -1}, "tolerance must be"),
    ],
)
def test_refusals(guide, solved, wrong, message):
    with pytest.raises(DcpError, match=message):
        certified(guide, point_of(solved) | wrong)


def test_a_cost_below_the_bound_is_never_a_gap_of_0(guide, solved):
    point = point_of(solved)
    point["pg"] *= 1 - 4e-4
    found = certified(guide, point, rounding=5e-4)
    assert found.feasible and found.cost < found.bound * (1 - 1e-5) and np.isnan(found.gap_percent)
