"""Whatever is done to a grid's numbers, the answer is a refusal or a valid bound."""

import copy
import pickle
from dataclasses import replace

import jax
import numpy as np
import pytest

from dcp_jax.completion import complete_dual
from dcp_jax.errors import DcpError
from dcp_jax.grid import Capability
from dcp_jax.grid.arrays import named_arrays
from dcp_jax.verify import verify_dual
from tests.random_grids import random_grid, random_prediction
from tests.verify.samples import Point, cost_of, currents, load_served, with_every_multiplier

complete = jax.jit(complete_dual)
EDITS = [
    np.negative,
    np.zeros_like,
    lambda x: x / 2,
    lambda x: x + 1,
    lambda x: x - 500,
    lambda x: x * 1e9,
    lambda x: x - 1e17,
    lambda x: x + np.inf,
    lambda x: x - np.inf,
    lambda x: x + np.nan,
]


def edited_grid(rng):
    """Plain lines carry nothing at equal voltages, so near-optimal points are easy to find."""
    grid = random_grid(rng.integers(100), structure=0)
    grid.y_ff[:], grid.y_tf[:], grid.y_tt[:] = -grid.y_ft, grid.y_ft, -grid.y_ft
    grid.vmin[:], grid.vmax[:], grid.gen.pmax[:] = 0.9, 1.1, grid.gen.pmax.clip(max=3)
    lines = Capability(*(np.full(grid.n_gen, x) for x in (-1.0, 0.1, 1.0, -0.1)))
    grid = replace(grid, imax=np.ones(grid.n_branch), gen=replace(grid.gen, capability=lines))
    arrays = list(named_arrays(grid).values())
    for _ in range(rng.integers(1, 3)):
        array = arrays[rng.integers(len(arrays))]
        rows = slice(None) if rng.random() < 0.5 else rng.integers(len(array))
        array[rows] = EDITS[rng.integers(len(EDITS))](array[rows])
    return grid


def best_output(units, price):
    """By trial, so with no assumption about the cost. NaN where no trial is within the limits."""
    cost, trials = units.cost, np.linspace(-4, 4, 801)[:, None]
    p = np.vstack([trials + 0 * cost.c0, units.pmin, units.pmax, cost.knot.T])
    bends = (cost.kink * (p[..., None] - cost.knot).clip(0)).sum(axis=2)
    net = (cost.c1 - price) * p + cost.c2 * p**2 + bends
    net = np.where((units.pmin <= p) & (p <= units.pmax) & np.isfinite(net), net, np.inf)
    return np.where(net.min(axis=0) < np.inf, p[net.argmin(axis=0), range(len(cost.c0))], np.nan)


def cheap_point(grid, price):
    """A feasible point that is near the optimum for the load it serves, or None."""
    gen, dc = grid.gen, grid.dcline
    level = max(grid.vmin.max(), 0.0) if price > 0 else grid.vmax.min()
    ranges = (gen.qmin, gen.qmax), (dc.qmin_fr, dc.qmax_fr), (dc.qmin_to, dc.qmax_to)
    qg, *dc_q = reactive = [np.clip(0.0, *limits) for limits in ranges]
    flows = np.array([best_output(dc, -dc.loss1 * price), *dc_q])
    point = Point(np.full(grid.n_bus, level + 0j), best_output(gen, price), qg, flows)
    lines, current = gen.capability, np.abs(currents(grid, point.voltage))
    within = [
        (grid.vmin <= level) & (level <= grid.vmax) & (level >= 0),
        (grid.angmin <= 0) & (grid.angmax >= 0),
        (level * current <= grid.smax) & (current <= grid.imax),
        lines.low + lines.low_slope * point.pg <= qg,
        lines.high + lines.high_slope * point.pg >= qg,
        *(low <= q for q, (low, _) in zip(reactive, ranges, strict=True)),
        np.isfinite([cost_of(grid, point), np.sum(load_served(grid, point))]),
    ]
    return point if all(x.all() for x in within) else None


@np.errstate(all="ignore")
def test_an_edited_grid_gets_a_refusal_or_a_bound_below_a_feasible_cost():
    refused = tight = 0
    for seed in range(500):
        rng = np.random.default_rng(seed)
        grid, price = edited_grid(rng), rng.uniform(-500, 3000)
        point = cheap_point(grid, price)
        pd, qd = (np.ones(grid.n_bus),) * 2 if point is None else load_served(grid, point)
        prediction = replace(random_prediction(grid, 0, 0.0), lam_p=np.full(grid.n_bus, price))
        prediction = with_every_multiplier(grid, prediction, 0, 0.0)
        dual = complete(grid, prediction, pd, qd)
        try:
            bound = max(dual.bound, verify_dual(grid, dual, pd, qd).bound)
        except DcpError:
            refused += 1
            assert dual.bound == -np.inf
            with pytest.raises(DcpError):
                complete_dual(grid, prediction, pd, qd)
        else:
            if point is not None:
                cost = cost_of(grid, point)
                assert bound <= cost + 1e-14 * abs(cost), seed
                tight += bound > cost - 1e-3 * abs(cost)
    assert refused > 100 and tight > 100


@pytest.mark.parametrize(
    "copied", [copy.copy, copy.deepcopy, lambda grid: pickle.loads(pickle.dumps(grid))]
)
def test_a_topology_cannot_be_edited_in_place_even_in_a_copy(copied):
    """Compiled code would go on bounding the old one."""
    grid = random_grid(0)
    buses = copied(grid).topology.gen_bus
    with pytest.raises(ValueError, match="read-only"):
        buses[0] = 1
    with pytest.raises(ValueError, match="WRITEABLE"):
        buses.flags.writeable = True
    assert copied(grid).topology == grid.topology
