"""The sets of buses whose blocks of W a relaxation keeps semidefinite."""

import heapq
from collections.abc import Iterator
from itertools import permutations

import numpy as np
from scipy import sparse

from dcp_jax.grid.model import Array, Grid

ATTEMPTS = 16  # on grids of up to 1,000 buses; fewer on larger ones, where each takes longer

Links = list[dict[int, float]]  # for each bus, its neighbours and their electrical distances


def chordal_cliques(n: int, pairs: Array) -> list[list[int]]:
    """Maximal cliques of a chordal extension: W has a semidefinite completion iff each block is.

    They are the cheapest of several minimum-fill eliminations of `n` buses joined by `pairs`
    (pairs, 2). A block of k buses costs the solver about k^6, so the luck of the tie-breaks
    matters. Cliques share their variables and need no linking constraints, so merging them would
    only add cost. A bus without branches is in no clique.
    """
    rng = np.random.default_rng(0)
    attempts = min(ATTEMPTS, max(1, 1000 * ATTEMPTS // n))
    links = (_links(n, pairs, np.ones(len(pairs))) for _ in range(attempts))
    found = (_eliminate(near, rng.permutation(n).tolist(), n) for near in links)
    return min(found, key=lambda cliques: sum(len(clique) ** 6 for clique in cliques))


def small_cliques(grid: Grid, pairs: Array, most: int) -> list[list[int]]:
    """One elimination, in which every clique of more than `most` buses (at least 3) is split.

    The blocks state a weaker relaxation, which is far cheaper where the true cliques are large.
    """
    if not len(pairs):
        return []
    n, ends = grid.n_bus, (grid.topology.f_bus, grid.topology.t_bus)
    graph = sparse.csr_array((abs(grid.y_ft), ends), (n, n))
    graph = graph + graph.T
    # Buses that no branch joins have a common neighbour, and are at least this far apart.
    direct, least = graph[*pairs.T], (1 / graph.sum(axis=0).clip(1e-9)[pairs]).sum(axis=1)
    impedance = np.where(direct > 0, 1 / direct.clip(1e-9), least)
    return _eliminate(_links(n, pairs, impedance), list(range(n)), most)


def _links(n: int, pairs: Array, distance: Array) -> Links:
    links: Links = [{} for _ in range(n)]
    for (i, j), length in zip(pairs.tolist(), distance.tolist(), strict=True):
        links[i][j] = links[j][i] = length
    return links


def _eliminate(links: Links, tie_break: list[int], most: int) -> list[list[int]]:
    neighbours = [set(near) for near in links]

    def score(bus: int) -> tuple[int, int, int]:
        near = neighbours[bus]
        return sum(len(near - neighbours[other]) - 1 for other in near), tie_break[bus], bus

    scores = {bus: score(bus) for bus in range(len(neighbours))}
    queue = sorted(scores.values())
    cliques: list[list[int]] = []
    containing: list[list[set[int]]] = [[] for _ in neighbours]
    while queue:
        entry = heapq.heappop(queue)
        fill, _, bus = entry
        if scores.get(bus) != entry:
            continue
        del scores[bus]
        near, distance = neighbours[bus], links[bus]
        for group in _groups(sorted(near, key=distance.__getitem__), neighbours, most - 1):
            clique = group | {bus}
            if group and not any(clique <= earlier for earlier in containing[bus]):
                cliques.append(sorted(clique))
                for other in group:
                    containing[other].append(clique)
            for other in group:
                neighbours[other] |= group
                neighbours[other] -= {other, bus}
            for i, j in permutations(group, 2):
                links[i][j] = min(links[i].get(j, np.inf), distance[i] + distance[j])
        for other in near.union(*(neighbours[k] for k in near)) if fill else near:
            if (new := score(other)) != scores[other]:
                scores[other] = new
                heapq.heappush(queue, new)
    return cliques


def _groups(near: list[int], neighbours: list[set[int]], size: int) -> Iterator[set[int]]:
    """Cover a bus's neighbours, given nearest first, by well-connected groups of at most `size`.

    Every group holds the two nearest, or one if there is no room. So the blocks overlap in
    voltages that a stiff path ties together, and the angles around each cycle still add up.
    """
    shared = min(2, size - 1)
    left = near[shared:]
    while True:
        group = set(near[:shared])
        while left and len(group) < size:
            _, k = min((-len(neighbours[bus] & group), k) for k, bus in enumerate(left))
            group.add(left.pop(k))
        yield group
        if not left:
            return
