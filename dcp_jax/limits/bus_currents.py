"""The current into a bus that has no DC line, and whose generators, if any, have finite limits.

Such a bus injects its generation less its load, which is at most some R in size: the size of the
load where there is no generator. So at every feasible AC point the current I = (Y V)_i has
|I|^2 <= R^2 / w, where w = |V_i|^2. A multiplier rho >= 0 adds rho |I|^2 to V^H S V, which joins
the bus's neighbours to each other, and rho R^2 / w to what its voltage is charged. That charge is
convex in w, so it is largest at a limit of w. S does not depend on the load, but the bound is then
concave in it and no longer affine.
"""

from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import combinations

import numpy as np

from dcp_jax.grid.model import Array, Grid
from dcp_jax.grid.topology import Topology
from dcp_jax.xla.indexing import add_rows, take_rows
from dcp_jax.xla.staging import xp

_SIZE = 4  # a bus and at most three neighbours; more would fill the factor
WIDENING = 2.0**-40  # of a generator's limits; more than the rounding of their sum at a bus
_CAUTION = 4  # the factor by which `current_magnitude` is overstated


@dataclass(frozen=True, eq=False)
class Stars:
    """Some buses, each with its neighbours. A node is one bus of one star."""

    buses: Array  # (stars,)
    star: Array  # (nodes,) the first nodes are the stars' own buses
    bus: Array  # (nodes,)
    ends: Array  # the branch ends at `buses`, as positions in [from ends, to ends]
    near: Array  # (ends,) the node at each
    far: Array  # (ends,) and at the branch's other end
    pairs: Array  # (2, pairs) of nodes in one star
    links: Topology  # the grid's, with one more branch for each pair

    def admittances(self, grid: Grid) -> Array:
        """(nodes, ...) each star's row of Y."""
        own = xp.concatenate([grid.y_ff, grid.y_tt])[self.ends]
        mutual = xp.concatenate([grid.y_ft, grid.y_tf])[self.ends]
        row = add_rows(np.zeros((len(self.bus), *own.shape[1:]), complex), self.near, own)
        shunts = grid.y_shunt[self.buses] + np.zeros(own.shape[1:])
        return add_rows(add_rows(row, self.far, mutual), np.arange(len(self.buses)), shunts)

    def terms(self, grid: Grid, rho: Array) -> tuple[Array, Array]:
        """What (stars, ...) multipliers add to S: at each node's diagonal, and at each pair."""
        y, (first, second) = self.admittances(grid), self.pairs
        # Only real rows of rho are gathered: XLA scatters a complex gradient one row at a time.
        own, mutual = (y.conj() * y).real, y[first].conj() * y[second]
        return take_rows(rho, self.star) * own, take_rows(rho, self.star[first]) * mutual


@lru_cache(maxsize=16)
def _neighbours(topology: Topology) -> dict[int, list[int]]:
    """Those of each bus that can have a multiplier.

    With generators R is only an upper limit, which pays at a leaf: there the branch may be rated
    far above what its generators can send, and the relaxation burns or makes power in it.
    """
    found: list[set[int]] = [set() for _ in range(topology.n_bus)]
    for f, t in zip(topology.f_bus.tolist(), topology.t_bus.tolist(), strict=True):
        found[f].add(t)
        found[t].add(f)
    most = np.full(topology.n_bus, _SIZE - 1)
    most[topology.gen_bus] = 1
    most[np.r_[topology.dc_f_bus, topology.dc_t_bus]] = 0
    return {i: sorted(x) for i, x in enumerate(found) if 0 < len(x) <= most[i]}


def star_buses(topology: Topology) -> Array:
    """The buses that can have a multiplier. `allowed` rules out some of them by their limits."""
    return np.array(list(_neighbours(topology)), np.int64)


def stars_at(topology: Topology, buses: Array | None = None) -> Stars:
    """Those of some of the `star_buses`, by default all."""
    return _stars(topology, tuple(_neighbours(topology) if buses is None else buses.tolist()))


@lru_cache(maxsize=16)
def _stars(topology: Topology, buses: tuple[int, ...]) -> Stars:
    around = _neighbours(topology)
    nodes = [*enumerate(buses), *((k, j) for k, i in enumerate(buses) for j in around[i])]
    node = {(buses[k], j): position for position, (k, j) in enumerate(nodes)}
    pairs = [(node[i, a], node[i, b]) for i in buses for a, b in combinations([i, *around[i]], 2)]
    here, there = np.r_[topology.f_bus, topology.t_bus], np.r_[topology.t_bus, topology.f_bus]
    ends = np.flatnonzero(np.isin(here, buses))
    sides = [(node[i, i], node[i, j]) for i, j in zip(here[ends], there[ends], strict=True)]
    (star, bus), (near, far), paired = (
        np.array(x, np.int64).reshape(-1, 2).T for x in (nodes, sides, pairs)
    )
    f_bus, t_bus = np.r_[topology.f_bus, bus[paired[0]]], np.r_[topology.t_bus, bus[paired[1]]]
    links = replace(topology, f_bus=f_bus, t_bus=t_bus)
    return Stars(bus[: len(buses)], star, bus, ends, near, far, paired, links)


def allowed(grid: Grid, rho: Array) -> Array:
    """(buses, ...) the nearest multipliers that the dual allows."""
    gen = grid.gen
    is_star = np.isin(np.arange(grid.n_bus), star_buses(grid.topology))
    unlimited = sum(1.0 * xp.isinf(x) for x in (gen.pmin, gen.pmax, gen.qmin, gen.qmax))
    limited = (grid.vmin > 0) & (_at_buses(grid, unlimited) == 0)
    return xp.where(is_star.reshape(-1, *[1] * (rho.ndim - 1)) & limited & (rho >= 0), rho, 0.0)


def allowed_buses(grid: Grid) -> Array:
    """Those whose multiplier may be positive, for a concrete grid."""
    return np.flatnonzero(allowed(grid, np.ones(grid.n_bus)))


def _at_buses(grid: Grid, values: Array) -> Array:
    """(generators, ...) -> (buses, ...) sums"""
    return add_rows(np.zeros((grid.n_bus, *values.shape[1:])), grid.topology.gen_bus, values)


def _farthest(grid: Grid, low: Array, high: Array, load: Array, widening: float) -> Array:
    """(buses, ...) the most that generation within finite limits can differ from the load."""
    low, high = (xp.where(xp.isinf(x), 0.0, x) for x in (low, high))
    half = (high - low) / 2 + widening * (abs(low) + abs(high))
    return abs(_at_buses(grid, (low + high) / 2) - load) + _at_buses(grid, half)


def secant(
    grid: Grid, rho: Array, pd: Array, qd: Array, widening: float = WIDENING
) -> tuple[Array, Array]:
    """(buses, ...) a and b such that rho R^2 / w <= a - b w, with equality at w's limits."""
    gen = grid.gen
    p = _farthest(grid, gen.pmin, gen.pmax, pd, widening)
    q = _farthest(grid, gen.qmin, gen.qmax, qd, widening)
    low, high = (xp.where(grid.vmin > 0, v * v, 1.0) for v in (grid.vmin, grid.vmax))
    weight = rho * p * p + rho * q * q
    return weight / low + weight / high, weight / low / high


def current_magnitude(grid: Grid) -> Array:
    """(buses, ...) the most that the terms of |I|^2 can add up to, whatever their signs.

    It is overstated, because the verifier allows more for rounding in these entries of S, and must
    still confirm a bound whose multiplier is huge.
    """
    f, t, v = grid.topology.f_bus, grid.topology.t_bus, grid.vmax
    reach = abs(grid.y_shunt) * v + np.zeros(grid.y_ff.shape[1:])
    reach = add_rows(reach, f, abs(grid.y_ff) * v[f] + abs(grid.y_ft) * v[t])
    return _CAUTION * add_rows(reach, t, abs(grid.y_tt) * v[t] + abs(grid.y_tf) * v[f]) ** 2
