"""Changes to a grid that need no file: random ones to train on, and every single outage."""

import math
from dataclasses import dataclass
from functools import lru_cache
from numbers import Real
from typing import Any, Literal, get_args

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.sparse import coo_array
from scipy.sparse.csgraph import depth_first_order

from dcp_jax.errors import DcpError
from dcp_jax.grid import Changes, Grid, Topology
from dcp_jax.loads.sets import row_numbers

Kind = Literal["outages", "limits", "costs"]
KINDS = get_args(Kind)
INTACT = 0.1  # the share of drawn instances that have no outage


@dataclass(frozen=True)
class Variation:
    """A distribution of changes.

    "outages" follows PGLearn's N-1 rule: with equal chance one generator, or one branch that is
    not a bridge. "limits" and "costs" give each generator its own uniform factor on its pmax and
    on its cost curve.
    """

    kinds: tuple[str, ...]  # stored in the order of KINDS
    limit_range: tuple[float, float] = (0.8, 1.0)
    cost_range: tuple[float, float] = (0.8, 1.2)

    def __post_init__(self) -> None:
        kinds = list(self.kinds) if isinstance(self.kinds, tuple | list | set) else [self.kinds]
        if not kinds or any(kind not in KINDS for kind in kinds):
            raise DcpError(f"vary one or more of {', '.join(KINDS)}, not {self.kinds!r}")
        object.__setattr__(self, "kinds", tuple(kind for kind in KINDS if kind in kinds))
        object.__setattr__(self, "limit_range", _range("limit", self.limit_range))
        object.__setattr__(self, "cost_range", _range("cost", self.cost_range))

    def draw(
        self, grid: Grid, count: int, rng: np.random.Generator, own_market: float = 0.0
    ) -> Changes:
        """`count` instances, batch first. Only the fields of the chosen kinds are set.

        A share `own_market` of them keeps the grid's own limits and costs.
        """
        drawn = _statuses(grid, _outaged(grid, count, rng)) if "outages" in self.kinds else {}
        own = rng.random((count, 1)) < own_market if own_market else False

        def factors(ends: tuple[float, float]) -> NDArray[np.float64]:
            return np.where(own, 1.0, rng.uniform(*ends, (count, grid.n_gen)))

        if "limits" in self.kinds:
            drawn["pmax"] = _derated(grid, factors(self.limit_range))
        if "costs" in self.kinds:
            drawn["cost_factor"] = factors(self.cost_range)
        return Changes(**drawn)


def single_outages(grid: Grid, rows: ArrayLike | None = None) -> Changes:
    """An instance for each branch, bridges included, and then one for each generator.

    `rows` picks some of them: the whole batch grows with the square of the grid's size.
    """
    parts = grid.n_branch + grid.n_gen
    outaged = np.arange(parts) if rows is None else row_numbers(rows, parts)
    return Changes(**_statuses(grid, outaged))


def bridges(grid: Grid) -> NDArray[np.bool_]:
    """(branches,) true where the branch's outage splits an island. Cached, so read-only."""
    return _bridges(grid.topology)


@lru_cache(maxsize=16)
def _bridges(topology: Topology) -> NDArray[np.bool_]:
    # In a depth-first tree every branch joins a bus to one of its ancestors. A branch is a bridge
    # if it is the only one that leaves the subtree below it. One extra bus roots all the islands.
    root = topology.n_bus
    firsts = np.unique(topology.island, return_index=True)[1]
    tails = np.concatenate([topology.f_bus, topology.t_bus, np.full(len(firsts), root)])
    heads = np.concatenate([topology.t_bus, topology.f_bus, firsts])
    links = coo_array((np.ones(len(tails)), (tails, heads)), (root + 1, root + 1))
    order, parent = depth_first_order(links.tocsr(), root)

    rank, ends = np.argsort(order), np.array([topology.f_bus, topology.t_bus])
    upper, lower = np.where(rank[ends[0]] < rank[ends[1]], ends, ends[::-1])
    leaving = np.bincount(lower, minlength=root + 1) - np.bincount(upper, minlength=root + 1)
    for bus in order[:0:-1]:
        leaving[parent[bus]] += leaving[bus]
    found = (leaving[lower] == 1) & (parent[lower] == upper)
    found.flags.writeable = False
    return found


def _outaged(grid: Grid, count: int, rng: np.random.Generator) -> NDArray[np.integer]:
    """(count,) the part that is out, counting branches and then generators; -1 for none."""
    fixed = (grid.gen.pmin == grid.gen.pmax) & (grid.gen.qmin == grid.gen.qmax)  # not generators
    families = (np.flatnonzero(~bridges(grid)), grid.n_branch + np.flatnonzero(~fixed))
    picks = [rng.choice(family, count) for family in families if len(family)]
    if not picks:
        return np.full(count, -1)
    outaged = np.choose(rng.integers(len(picks), size=count), picks)
    return np.where(rng.random(count) < INTACT, -1, outaged)


def _statuses(grid: Grid, outaged: NDArray[np.integer]) -> dict[str, Any]:
    return {
        "branch_status": outaged[:, None] != np.arange(grid.n_branch),
        "gen_status": outaged[:, None] != grid.n_branch + np.arange(grid.n_gen),
    }


def _derated(grid: Grid, factor: NDArray[np.float64]) -> NDArray[np.float64]:
    """pmax times the factor, but at least pmin.

    Only a capacity is scaled: an unlimited unit, a consumer and a fixed injection have none.
    """
    pmin, pmax = np.asarray(grid.gen.pmin), np.asarray(grid.gen.pmax)
    is_capacity = np.isfinite(pmax) & (pmax > 0) & (pmax > pmin)
    return np.maximum(pmax * np.where(is_capacity, factor, 1.0), pmin)


def _range(name: str, given: Any) -> tuple[float, float]:
    ends = list(given) if isinstance(given, tuple | list | np.ndarray) else []
    numbers = len(ends) == 2 and all(isinstance(end, Real) for end in ends)
    if not (numbers and 0 <= ends[0] <= ends[1] < math.inf):
        raise DcpError(f"the {name} range needs two finite numbers 0 <= low <= high, not {given}")
    return float(ends[0]), float(ends[1])
