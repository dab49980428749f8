"""The outages of one instance, ranked: settled by the solvers, or only bounded by a proxy."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from numbers import Real

import numpy as np
from numpy.typing import ArrayLike

from dcp_jax.dispatch.effort import Effort
from dcp_jax.errors import DcpError
from dcp_jax.gaps import excess, proven_gap
from dcp_jax.grid import Array, Changes, check_changes
from dcp_jax.loads import check_loads
from dcp_jax.loads.batch import Batch
from dcp_jax.proxy import Proxy
from dcp_jax.solvers.solver import Case, own_grid
from dcp_jax.studies.outages import INTACT, Outages
from dcp_jax.studies.settling import OutageSolver, Settled

_CHUNK = 2048  # outages at once; their statuses grow with the square of the grid's size
_LOADS = 2**19  # outages x buses at once, where each has a load of its own
_RELAXED_UP_TO = 300  # buses; beyond, one relaxation takes as long as a hundred outages


@dataclass(frozen=True)
class Screening:
    """Worst first. A bound is on the cost after re-dispatch, and does not say that one exists."""

    part: Array  # (outages,) the position in the list; by default, of branches and then generators
    bound: Array  # (outages,) $/h
    infeasible: Array
    in_training_range: Array  # each is None without a proxy
    intact_bound: float  # with no further outage
    intact_infeasible: bool
    # From an array of `part`s to the loads and changes that were bounded or solved for them.
    instances: Callable[[Array], Batch] | None = field(default=None, repr=False)
    settled: Settled | None = None  # None if they were only bounded
    intact_cost: float = np.nan

    @property
    def rise_percent(self) -> Array:
        """(outages,) of the bound over the intact one. A guide: two lower bounds prove no rise."""
        with np.errstate(invalid="ignore"):
            rise = 100 * excess(self.bound, self.intact_bound)
        return np.where(
            np.isfinite(rise) & ~self.infeasible & (not self.intact_infeasible), rise, np.nan
        )

    @property
    def cost_rise_percent(self) -> Array:
        """(outages,) of the cost over the intact one, where both are solved."""
        cost = self.bound + np.nan if self.settled is None else self.settled.cost
        return 100 * excess(cost, self.intact_cost)


class Tally:
    """What the screenings of many loads add up to. Arrays have an entry for each outage."""

    def __init__(self, outages: int, settled: bool) -> None:
        self.settled = settled
        self.screened, self.infeasible, self.solved = np.zeros((3, outages), int)
        self.largest_rise = np.full(outages, np.nan)  # %; of the cost, or else of the bound
        self.shed, self.cut_off = np.zeros((2, outages))  # the parts of the largest `Settled.lost`
        self.loads = self.intact_infeasible = self.losing_load = 0
        self.unusual = 0  # outages that are only bounded, outside the training range

    def add(self, found: Screening) -> None:
        part, settled, rise = found.part, found.settled, found.rise_percent
        self.screened[part] += 1
        self.infeasible[part] += found.infeasible
        self.loads += 1
        self.intact_infeasible += found.intact_infeasible
        if settled is None:
            self.unusual += int(np.sum(~found.in_training_range & ~found.infeasible))
        else:
            solved, lost = settled.status == "solved", settled.lost
            rise = np.where(lost > 0, np.nan, found.cost_rise_percent)
            self.solved[part] += solved
            self.losing_load += int(np.sum(solved & (lost > 0)))
            worse = lost > (self.shed + self.cut_off)[part]
            self.shed[part[worse]] = (lost - settled.cut_off)[worse]
            self.cut_off[part[worse]] = settled.cut_off[worse]
        self.largest_rise[part] = np.fmax(self.largest_rise[part], rise)


def screen(
    proxy: Proxy | Case,
    pd: ArrayLike | None = None,
    qd: ArrayLike | None = None,
    changes: Changes | None = None,
    refine: int = 0,
    exhaustive: bool = False,
    advance: Callable[[int], object] = lambda count: None,
    *,
    settle: bool = False,
    outages: Outages | None = None,
    redispatch: float | None = None,
    shed: float | None = None,
    gap: float | None = None,
    time_limit: float | None = None,
    workers: int | None = None,
) -> Screening:
    """Apply each outage to one instance, on top of its `changes`, and rank them.

    Args:
        proxy: a proxy, a grid or a case.
        pd, qd: (buses,) per unit. By default the nominal load.
        refine, exhaustive: as for the proxy's `bound_and_infeasible`.
        advance: is told how many more outages are done.
        settle: trip what each outage cuts off, and solve it. Without a proxy that is always done.
        outages: by default each branch and generator that is in service.
        redispatch: each unit stays within this % of its pmax of the intact dispatch.
        shed, gap, time_limit, workers: as for `optimize`. Beyond 300 buses `gap` defaults to inf.
    """
    guide, grid = (proxy, proxy.grid) if isinstance(proxy, Proxy) else (None, own_grid(proxy))
    pd, qd = check_loads(grid, grid.pd if pd is None else pd, grid.qd if qd is None else qd)
    if pd.ndim != 1:
        raise DcpError(f"screening takes one load, shape ({grid.n_bus},), not {pd.shape}")
    instance, outages = (pd, qd, check_changes(grid, changes)), outages or Outages.single(grid)
    parts = outages.screened(grid, instance[2])
    if guide is None or settle:
        check_redispatch(redispatch)
        gap = np.inf if gap is None and grid.n_bus > _RELAXED_UP_TO else gap
        effort = Effort(gap, shed, time_limit, workers, refine)
        solver = OutageSolver(grid, outages, instance, effort, redispatch)
        return _settled(solver, guide, parts, advance)
    if not (redispatch is None and shed is None):
        raise DcpError("redispatch and shed need settle=True: a proxy's bounds know of neither")
    parts, instances, results = np.r_[INTACT, parts], partial(outages.applied, grid, instance), []
    for chunk in np.array_split(parts, -(-len(parts) // _CHUNK)):
        changed = instances(chunk).changes
        found = guide.bound_and_infeasible(pd, qd, refine, changed, exhaustive)
        results.append((*found, guide.in_training_range(pd, qd, changed)))
        advance(int(np.sum(chunk != INTACT)))
    bound, infeasible, usual = map(np.concatenate, zip(*results, strict=True))
    order = 1 + np.lexsort((-bound[1:], ~infeasible[1:]))
    ranked = parts[order], bound[order], infeasible[order], usual[order]
    return Screening(*ranked, float(bound[0]), bool(infeasible[0]), instances)


def check_redispatch(percent: float | None) -> None:
    if percent is not None and not (isinstance(percent, Real) and 0 <= percent < np.inf):
        raise DcpError(f"redispatch must be a finite percentage of at least 0, not {percent!r}")


def _settled(
    solver: OutageSolver, proxy: Proxy | None, parts: Array, advance: Callable[[int], object]
) -> Screening:
    size = _LOADS // solver.grid.n_bus + 1
    chunks = [parts[k : k + size] for k in range(0, len(parts), size)]
    settled = Settled.concatenate([solver.intact, *(solver.settle(x, advance) for x in chunks)])
    parts, chunks = np.r_[INTACT, parts], [np.array([INTACT]), *chunks]
    bound, usual = settled.bound.copy(), np.full(len(parts), None)
    if proxy is not None:
        usual = np.concatenate([proxy.in_training_range(*solver.instances(x)) for x in chunks])
    if proxy is not None and solver.effort.shed is None:  # its bound is for serving all the load
        batches, steps = map(solver.instances, chunks), solver.effort.refine
        bound = np.concatenate([proxy.bound(x.pd, x.qd, steps, x.changes) for x in batches])
        settled.bound[:] = np.maximum(settled.bound, bound)
        settled.gap_percent[:] = proven_gap(settled.bound, settled.cost)
    infeasible = settled.status == "infeasible"
    order = 1 + settled.take(slice(1, None)).worst_first()
    ranked = parts[order], bound[order], infeasible[order], usual[order]
    intact, cost = (float(bound[0]), bool(infeasible[0])), float(settled.cost[0])
    return Screening(*ranked, *intact, solver.instances, settled.take(order), cost)
