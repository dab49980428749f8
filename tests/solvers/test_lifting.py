from itertools import combinations

import numpy as np
import pytest

from dcp_jax.formulation.cliques import chordal_cliques
from dcp_jax.formulation.lifting import Lifting, block_order
from tests.random_grids import random_grid


def cliques_of(grid):
    pairs = np.c_[grid.topology.f_bus, grid.topology.t_bus]
    return pairs, chordal_cliques(grid.n_bus, pairs)


@pytest.mark.parametrize("seed", range(5))
def test_cliques_are_the_maximal_ones_of_a_chordal_cover(seed):
    pairs, cliques = cliques_of(random_grid(seed, buses=40))
    sets = [set(clique) for clique in cliques]
    assert all(any(set(pair) <= clique for clique in sets) for pair in pairs.tolist())
    assert not any(a <= b or b <= a for a, b in combinations(sets, 2))
    while sets:  # a chordal graph always has a bus that lies in one maximal clique only
        bus = next(b for clique in sets for b in clique if sum(b in c for c in sets) == 1)
        shrunk = next(clique for clique in sets if bus in clique)
        sets.remove(shrunk)
        if len(shrunk) > 1 and not any(shrunk - {bus} <= clique for clique in sets):
            sets.append(shrunk - {bus})


def test_a_cone_holds_exactly_the_semidefinite_blocks():
    grid = random_grid(0, buses=30)
    lifting = Lifting(grid, cliques_of(grid)[1])
    rng, verdicts = np.random.default_rng(0), set()
    for spread in np.geomspace(0.1, 30, 20):
        x = np.r_[np.ones(grid.n_bus), spread * rng.normal(size=lifting.size - grid.n_bus)]
        x[grid.n_bus :: 2] = 20 + x[grid.n_bus :: 2]
        rest = lifting.cones @ x
        for clique in lifting.cliques:
            k, order = len(clique), block_order(len(clique))
            block = (lifting.entries(np.repeat(clique, k), np.tile(clique, k)) @ x).reshape(k, k)
            cone, rest = np.split(rest, [4 if k == 2 else order * (order + 1) // 2])
            if k == 2:
                inside = cone[0] >= np.linalg.norm(cone[1:])
            else:
                matrix = np.zeros((order, order))
                matrix[np.tril_indices(order)] = cone
                matrix /= np.where(np.eye(order), 1, np.sqrt(2))
                inside = np.linalg.eigvalsh(matrix)[0] >= 0
            assert inside == (np.linalg.eigvalsh(block)[0] >= 0)
            verdicts.add((min(k, 3), inside))
    assert len(verdicts) == 4
