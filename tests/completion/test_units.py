"""Generators' best responses, against linear programs over their own limits."""

from dataclasses import replace

import jax
import numpy as np
import pytest
from scipy.optimize import linprog

from dcp_jax.completion import largest_cost
from dcp_jax.completion.capability import own_prices
from dcp_jax.completion.units import dispatch_magnitude, dispatch_value, least_net_cost
from dcp_jax.duals import DualPrediction
from dcp_jax.grid import Capability, Changes, Generators, apply_changes
from dcp_jax.grid.changes import changed_grid
from dcp_jax.kinks import positive_part
from dcp_jax.xla.batching import batch_of_one
from tests.random_grids import random_cost, random_grid
from tests.verify.samples import with_every_limit

UNITS = 90


def fleet(seed):
    """Lines through a random point of each box: some cut corners, cross, coincide or are absent."""
    rng = np.random.default_rng(seed)
    pmin, p, pmax = np.sort(rng.uniform(-1, 2, (3, UNITS)), axis=0)
    qmin, q, qmax = np.sort(rng.uniform(-1, 1, (3, UNITS)), axis=0)
    slopes, gaps = rng.normal(size=(2, UNITS)), rng.exponential(0.3, (2, UNITS))
    kind = rng.integers(5, size=UNITS)
    slopes[1, kind == 0], gaps[:, kind == 0] = slopes[0, kind == 0], 0.0
    gaps[0, kind == 1], gaps[1, kind == 2] = np.inf, np.inf
    slopes[np.isinf(gaps)] = 0.0
    low, high = q - slopes * p + gaps * [[-1], [1]]
    lines = Capability(low, slopes[0], high, slopes[1])
    return Generators(pmin, pmax, qmin, qmax, random_cost(rng, UNITS), lines)


@jax.jit
def value(gen, lam_p, lam_q, softness=None):
    gen, lam_p, lam_q = batch_of_one((gen, lam_p, lam_q))
    own = own_prices(gen, lam_p, lam_q, softness)
    reactive = own.q * gen.qmin + positive_part((gen.qmax - gen.qmin) * own.q, softness)
    total = least_net_cost(gen, own.p, softness) - reactive + own.constant
    return total[:, 0], own.mu_min, own.mu_max


def optimum(gen, k, lam_p, lam_q):
    """(value, p, q) of a linear program in p, q and the cost, which lies above its tangents."""
    cost, lines = (jax.tree.map(lambda x: x[k], part) for part in (gen.cost, gen.capability))
    p = np.linspace(gen.pmin[k], gen.pmax[k], 600) if cost.c2 else np.append(cost.knot, -9.0)
    beyond = p[:, None] - cost.knot
    slope = cost.c1 + 2 * cost.c2 * p + (beyond >= 0) @ cost.kink
    at = cost.c0 + cost.c1 * p + cost.c2 * p**2 + beyond.clip(0) @ cost.kink
    rows = [(s, 0, -1) for s in slope] + [(lines.low_slope, -1, 0), (-lines.high_slope, 1, 0)]
    limits = np.append(slope * p - at, [-lines.low, lines.high]).clip(max=1e9)
    box = [(gen.pmin[k], gen.pmax[k]), (gen.qmin[k], gen.qmax[k]), (None, None)]
    result = linprog([-lam_p, -lam_q, 1], rows, limits, bounds=box)
    return result.fun, *result.x[:2]


@pytest.mark.parametrize("seed", range(2))
def test_the_lines_multipliers_give_the_exact_optimum_and_its_derivative(seed):
    gen, rng = fleet(seed), np.random.default_rng([seed, 1])
    lam_p, lam_q = rng.normal([[2000], [0]], 800, (2, UNITS))
    best, p, q = np.array([optimum(gen, k, lam_p[k], lam_q[k]) for k in range(UNITS)]).T
    found, mu_min, mu_max = value(gen, lam_p, lam_q)
    straight = gen.cost.c2 == 0
    assert (np.abs(found - best) <= np.where(straight, 1e-8, 5e-3)).all()
    assert min(mu_min.min(), mu_max.min()) == 0 and ((mu_min > 0) & (mu_max > 0)).any()
    slopes = jax.grad(lambda *lam: value(gen, *lam)[0].sum(), (0, 1))(lam_p, lam_q)
    assert (np.abs(np.add(slopes, [p, q])) <= np.where(straight, 1e-8, 2e-2)).all()


def test_softness_lowers_the_value_a_little_and_smooths_its_derivative():
    gen, lam_p = fleet(0), np.full(UNITS, 2000.0)
    loss = value(gen, lam_p, lam_p / 9)[0] - value(gen, lam_p, lam_p / 9, 1.0)[0]
    assert loss.min() >= -1e-9 and loss.max() < 4

    def jump(softness):  # of the derivative in lam_q across 0
        slope = jax.grad(lambda lam_q: value(gen, lam_p, lam_q, softness)[0].sum())
        change = slope(np.full(UNITS, 1e-6)) - slope(np.full(UNITS, -1e-6))
        return np.abs(change).max()

    assert jump(1.0) < 1e-4 and jump(None) > 0.1


def test_a_constant_power_factor_is_exact_although_its_lines_are_rounded():
    rng = np.random.default_rng(0)
    pmin, zero, worth = -rng.uniform(0.1, 1, UNITS), np.zeros(UNITS), rng.uniform(1e3, 3e3, UNITS)
    qmin = pmin * rng.uniform(0.1, 0.5, UNITS)
    cost = replace(jax.tree.map(np.zeros_like, fleet(0).cost), c1=worth)
    lines = Capability(zero, qmin / pmin, zero, qmin * (1 / pmin))
    lam_p, lam_q = rng.normal([[2000], [0]], 800, (2, UNITS))
    found, mu_min, mu_max = value(Generators(pmin, zero, qmin, zero, cost, lines), lam_p, lam_q)
    served = (worth - lam_p) * pmin - lam_q * qmin
    np.testing.assert_allclose(found, np.minimum(served, 0), atol=1e-10)
    np.testing.assert_array_equal((mu_min + mu_max)[:, 0], np.abs(lam_q))


def test_a_batch_of_changed_units_gives_what_each_gives_alone():
    grid, rng = with_every_limit(random_grid(0, structure=0), 0), np.random.default_rng(0)
    size = (3, grid.n_gen)
    changes = Changes(
        gen_status=rng.random(size) < 0.8,
        pmax=np.where(rng.random(size) < 0.3, np.inf, rng.uniform(0.5, 2, size)),
        cost_factor=rng.uniform(0.8, 1.2, size),
    )
    y = DualPrediction(*rng.normal(1000, 500, (2, grid.n_bus, 3)), *[None] * 4)

    @jax.jit
    def terms(grid, y):
        return dispatch_value(grid, y, None), dispatch_magnitude(grid, y)

    together = terms(changed_grid(batch_of_one(grid), jax.tree.map(np.transpose, changes)), y)
    for k in range(3):
        alone = (
            apply_changes(grid, changes.take(k)),
            DualPrediction(y.lam_p[:, k], y.lam_q[:, k], *[None] * 4),
        )
        np.testing.assert_allclose(np.ravel(terms(*batch_of_one(alone))), np.array(together)[:, k])


def test_the_largest_cost_is_infinite_where_it_overflows():
    grid = random_grid(0)
    huge = replace(grid.gen, pmin=np.full(grid.n_gen, -1e308), pmax=np.full(grid.n_gen, 1e308))
    assert largest_cost(replace(grid, gen=huge)) == np.inf
