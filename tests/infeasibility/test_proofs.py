from dataclasses import replace

import numpy as np
import pytest

import dcp_jax as dcp
from dcp_jax.certificates.shortage import short_of_power
from dcp_jax.infeasibility import checked_ray, explain, find_ray, shortage_ray, why_infeasible
from dcp_jax.verify import verify_ray
from tests.random_grids import random_grid


@pytest.fixture(scope="module")
def ieee14():
    return dcp.load_case("ieee14")


def without(grid, *branches):
    return dcp.Changes(branch_status=~np.isin(grid.branch_ids, branches))


def at_bus(grid, values, bus, value):
    return np.where(grid.bus_ids == bus, value, values)


def test_a_load_that_can_be_served_has_no_ray(ieee14):
    assert find_ray(ieee14, ieee14.pd, ieee14.qd) is None
    assert why_infeasible(ieee14, ieee14.pd, ieee14.qd, without(ieee14, 7)) is None


def test_a_rating_is_named_and_the_shortfall_is_nearly_exact(ieee14):
    # Without branch 20, bus 14 hangs on branch 17 alone, which is given 10 MVA for 15 MW.
    grid = replace(ieee14, smax=np.where(ieee14.branch_ids == 17, 0.1, ieee14.smax))
    instance = at_bus(grid, grid.pd, 14, 0.15), at_bus(grid, grid.qd, 14, 0), without(grid, 20)
    ray = find_ray(grid, *instance)
    assert verify_ray(grid, ray, *instance).ok
    found = explain(grid, ray, *instance)
    assert found.buses[0] == 14 and 4.8 < found.shortfall < 5.2
    assert "bus 14 cannot be served within the rating of branch 17 (bus 9 to 14)" in str(found)


def test_a_ray_has_no_bus_currents_so_that_it_is_a_cut(ieee14):
    pd, qd = 9 * ieee14.pd, ieee14.qd
    y = replace(shortage_ray(ieee14, pd, qd).prediction, rho_bus=np.full(ieee14.n_bus, 1e-6))
    assert checked_ray(ieee14, y, pd, qd).rho_bus is None


def test_a_sagging_voltage_is_named(ieee14):
    text = why_infeasible(ieee14, ieee14.pd, at_bus(ieee14, ieee14.qd, 14, 0.55))
    assert "the vmin of bus 14" in text


@pytest.mark.parametrize(
    ("pd", "qd", "shunt", "words"),
    [
        (0.2, 0.0, 0, "the island of bus 14 has 20 MW of load and no supply"),
        (-0.2, 0.0, 0, "the island of bus 14 has -20 MW of load and no supply"),
        (0.0, 0.1, 0, "the island of bus 14 has 10 MVAr of load and no supply"),
        (0.0, 0.0, 0.1j, "de-energizing it is not modelled"),
        (0.0, 0.0, 0, None),
        (0.0, 0.1, 0.1j, None),
    ],
)
def test_a_bus_that_is_cut_off(ieee14, pd, qd, shunt, words):
    grid = replace(ieee14, y_shunt=at_bus(ieee14, ieee14.y_shunt, 14, shunt))
    instance = at_bus(grid, grid.pd, 14, pd), at_bus(grid, grid.qd, 14, qd), without(grid, 17, 20)
    text = why_infeasible(grid, *instance)
    assert text is None if words is None else words in text


def test_too_little_generation_is_told_by_the_totals(ieee14):
    text = why_infeasible(ieee14, 2 * ieee14.pd, ieee14.qd)
    assert text == "the grid has 518 MW of load and at most 399 MW of supply"


def test_every_shortage_in_a_batch_has_a_verified_ray():
    grid, rng = random_grid(0), np.random.default_rng(0)
    changes = dcp.Changes(rng.random((40, grid.n_branch)) < 0.7, rng.random((40, grid.n_gen)) < 0.8)
    pd, qd = rng.uniform(-0.5, 1, (2, 40, grid.n_bus))
    short = short_of_power(grid, pd, qd, changes)
    rays = [shortage_ray(grid, pd[k], qd[k], changes.take(k)) for k in range(40)]
    assert 5 < short.sum() < 35 and short.tolist() == [ray is not None for ray in rays]


def test_a_branch_that_makes_power_is_counted_as_supply(ieee14):
    grid = replace(ieee14, y_ff=ieee14.y_ff - 1.0 * (ieee14.branch_ids == 1))
    load = 4.1 / grid.pd.sum() * grid.pd[None], grid.qd[None], dcp.Changes()
    assert short_of_power(ieee14, *load)[0] and not short_of_power(grid, *load)[0]


def test_a_proof_is_for_one_instance(ieee14):
    with pytest.raises(dcp.DcpError, match="one instance"):
        why_infeasible(ieee14, [ieee14.pd] * 2, [ieee14.qd] * 2)
