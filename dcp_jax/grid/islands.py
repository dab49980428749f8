"""The electrical islands of a concrete grid.

A changed grid keeps its topology, and a branch that is out only loses its admittance. So
`Topology.island` does not see a split, and these functions do.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order, connected_components, minimum_spanning_tree

from dcp_jax.grid.model import Array, Grid


def joining_branches(grid: Grid) -> Array:
    """(branches,) true where a branch joins its two buses electrically."""
    return np.asarray((grid.y_ft != 0) | (grid.y_tf != 0))


def islands(grid: Grid) -> Array:
    """(buses,) the AC island of each bus, numbered from 0. DC lines join no islands."""
    return islands_under(grid, joining_branches(grid)[None])[0]


def islands_under(grid: Grid, live: Array) -> Array:
    """(rows, buses) each bus's island, numbered from 0 in each row of (rows, branches) `live`."""
    row, branch = np.nonzero(live)
    ends = (row * grid.n_bus + bus[branch] for bus in (grid.topology.f_bus, grid.topology.t_bus))
    links = sparse.coo_array((np.ones(len(row)), tuple(ends)), (len(live) * grid.n_bus,) * 2)
    island = connected_components(links, directed=False)[1].reshape(len(live), -1)
    return island - island.min(axis=1, keepdims=True)


def island_references(grid: Grid) -> Array:
    """(buses, batch or 1) the first bus of each bus's island, for a grid with a batch axis."""
    island = islands_under(grid, joining_branches(grid).T)
    apart = island + grid.n_bus * np.arange(len(island))[:, None]
    _, first, of_bus = np.unique(apart.ravel(), return_index=True, return_inverse=True)
    return (first % grid.n_bus)[of_bus].reshape(island.shape).T


def reference_buses(grid: Grid) -> Array:
    """The first bus of each island, whose angle is 0."""
    return np.unique(islands(grid), return_index=True)[1]


def phase_shifts(grid: Grid) -> Array:
    """(branches,) angle(V_f) - angle(V_t) when no current flows; 0 for a branch that is out."""
    shift = np.angle(grid.y_ft * np.conj(grid.y_tf)) / 2
    # That leaves half a turn open. Unshifted, y_tf points against y_tt.
    reversed_ = (grid.y_tf * np.exp(1j * shift) * np.conj(grid.y_tt)).real > 0
    shift = shift - np.pi * reversed_ * np.where(shift > 0, 1, -1)
    # Angle limits tell 210 degrees from -150.
    turns = np.round((np.clip(shift, grid.angmin, grid.angmax) - shift) / (2 * np.pi))
    return shift + 2 * np.pi * turns


def no_load_angles(grid: Grid) -> Array:
    """(buses,) the angles of a flat start on a grid whose transformers shift the phase."""
    return _along_tree(grid, phase_shifts(grid))


def unwrapped_angles(grid: Grid, voltage: Array) -> Array:
    """(buses,) the angles of complex voltages, with no jump of a full turn across a branch."""
    at = grid.topology
    return angles_of_products(grid, voltage[at.f_bus] * np.conj(voltage[at.t_bus]))


def angles_of_products(grid: Grid, products: Array) -> Array:
    """The same from each branch's V_f conj(V_t). Around a cycle those need not agree."""
    shift = phase_shifts(grid)
    return _along_tree(grid, shift + np.angle(products * np.exp(-1j * shift)))


def _along_tree(grid: Grid, difference: Array) -> Array:
    """Add up angle(V_f) - angle(V_t) from each reference bus, along the stiffest spanning tree."""
    n, angle = grid.n_bus, np.zeros(grid.n_bus + 1)
    if not difference.any():
        return angle[:n]
    # One more node, tied to every reference bus, makes the islands a single tree.
    at, roots = grid.topology, np.asarray(reference_buses(grid))
    f, t = np.r_[at.f_bus, roots], np.r_[at.t_bus, 0 * roots + n]
    stiffness = np.r_[np.abs(grid.y_ft) + np.abs(grid.y_tf), np.ones(len(roots))]

    def key(i: Array, j: Array) -> Array:
        return np.minimum(i, j).astype(np.int64) * (n + 1) + np.maximum(i, j)

    order = np.argsort(stiffness)[::-1][: np.count_nonzero(stiffness)]
    keys, first = np.unique(key(f, t)[order], return_index=True)
    kept = order[first]  # the stiffest of parallel branches
    graph = sparse.csr_matrix((1 / stiffness[kept], np.divmod(keys, n + 1)), (n + 1, n + 1))
    buses, parent = breadth_first_order(minimum_spanning_tree(graph), n, directed=False)
    buses, above = buses[1:], parent[buses[1:]]
    branch = kept[np.searchsorted(keys, key(buses, above))]
    rise = np.where(f[branch] == buses, 1, -1) * np.r_[difference, 0 * roots][branch]
    for bus, other, step in zip(buses.tolist(), above.tolist(), rise.tolist(), strict=True):
        angle[bus] = angle[other] + step
    return angle[:n]
