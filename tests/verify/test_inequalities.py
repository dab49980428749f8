"""Every inequality holds at feasible AC points, as the verifier and the completion state it."""

from types import SimpleNamespace

import numpy as np
import pytest

from dcp_jax.limits import FAMILIES, Sides
from dcp_jax.limits.family import Inequality
from dcp_jax.verify.inequalities import added_terms, where_present
from tests.random_grids import random_grid
from tests.verify.samples import around_a_point

POINTS = [around_a_point(random_grid(seed, buses=20), seed) for seed in range(30)]
SIDES = {
    name: (family, side)
    for family in FAMILIES
    if isinstance(family, Inequality)
    for side, name in enumerate(family.fields[0])
}


def evaluated(grid, voltage, constant, at_from, at_to, mutual):
    """(g, the size of its terms) at each branch."""
    v_f, v_t = voltage[grid.topology.f_bus], voltage[grid.topology.t_bus]
    terms = [at_from * abs(v_f) ** 2, at_to * abs(v_t) ** 2, 2 * mutual * v_f.conj() * v_t]
    return constant + np.sum(terms, axis=0).real, abs(constant) + np.abs(terms).sum(axis=0)


def by_the_verifier(name, grid, point):
    present = where_present(grid)
    ones = SimpleNamespace(**{key: np.full(grid.n_branch, float(key == name)) for key in present})
    g, size = evaluated(grid, point.voltage, *added_terms(grid, ones).value)
    return g[present[name]] / size[present[name]]


def by_the_completion(name, grid, point):
    family, side = SIDES[name]
    at = Sides.both(grid)[side]
    term = (0.0 if x is None else x for x in family.terms(at)[0])
    g, size = evaluated(grid, point.voltage, -family.allowance(at), *term)
    return g[family.exists(at)] / size[family.exists(at)]


@pytest.mark.parametrize(
    ("stated", "name"),
    [(by_the_verifier, name) for name in where_present(POINTS[0][0])]
    + [(by_the_completion, name) for name in SIDES],
)
def test_it_holds_at_every_point_tightly_at_some_and_loosely_at_others(stated, name):
    g = np.concatenate([stated(name, grid, point) for grid, point in POINTS])
    assert len(g) > 500 and g.max() < 1e-14
    assert np.sum(g > -1e-14) > 20 and np.sum(g < -1e-5) > 20
