"""Which instances of a batch can be proved infeasible, at little cost where none is.

Islands' totals and the bound are tested on every instance. A search for a ray costs as much as
100,000 bounds, so it is tried on a few suspects, and on more only once one of them has a ray.
"""

from collections import deque
from collections.abc import Callable
from itertools import cycle, islice

import numpy as np

from dcp_jax.certificates.rays import checked_ray, cut_values
from dcp_jax.certificates.shortage import short_of_power
from dcp_jax.completion import largest_cost
from dcp_jax.completion.units import cost_at
from dcp_jax.duals import Dual
from dcp_jax.grid.changes import CHANGE_FIELDS, Changes, changed_columns, changed_grid
from dcp_jax.grid.model import Array, Grid
from dcp_jax.loads import LoadEnvelope
from dcp_jax.solvers.proofs import search_ray

_SUSPECTS = 3  # searches for each kind of suspicion
_BUSES = 1000  # a search's cost grows with the grid, so one of n buses gets at most 1000 / n
_PATIENCE = 12  # searches, and more on a small grid
_GAIN = 0.02  # the search ends when that many add no more than this share to the proofs
_ROUNDS = 20  # of that many searches, at most


def proved_infeasible(
    grid: Grid,
    bound_of: Callable[..., Array],
    envelope: LoadEnvelope,
    instances: tuple[Array, Array, Changes],
    bound: Array,
    exhaustive: bool = False,
) -> Array:
    """(batch,) for checked (pd, qd, changes), in which every array has a row per instance.

    `bound_of` is a proxy's `bound`, and `envelope` the range of its training loads. `bound` holds
    these instances' bounds, refined or not.
    """
    pd, qd, changes = instances
    proofs = _Proofs(grid, pd, qd, changes)
    proofs.add_bounds(bound)
    if exhaustive:
        for each in range(len(pd)):
            proofs.search(each)
    if exhaustive or proofs.proved.all():
        return proofs.proved

    few, total = min(_SUSPECTS, _BUSES // grid.n_bus), pd @ np.ones(grid.n_bus)
    # When outages are screened, every row has the same load, and none is heavier than another.
    one_load = len(pd) > 1 and np.ptp(total) == 0 and bool(changes.given)
    # Each kind of suspicion has a score, a level above which it is suspect, and a number of tries.
    kinds = [(_excess(envelope, pd, qd), 0.0, 1 if one_load else max(few, 1))]
    if changes.given:
        # The dearer a search is, the more evidence it needs: 1% at 100 buses, and 25% at 500.
        notable = min(grid.n_bus / _BUSES, 0.5) ** 2
        kinds.append((_rise(bound_of, pd, qd, changes, bound), notable, max(few, 1)))
    kinds.append((total, -np.inf, 0 if one_load else few))
    for score, least, tries in kinds:
        for _ in range(tries):
            if (row := proofs.most_suspect(score, least)) is not None:
                proofs.search(row)
    if proofs.rays:
        _pursue(proofs, [proofs.nearness, *(score for score, _, _ in kinds)], grid.n_bus)
    return proofs.proved


class _Proofs:
    """What is known of a batch."""

    def __init__(self, grid: Grid, pd: Array, qd: Array, changes: Changes) -> None:
        self._grid, self._pd, self._qd, self._changes = grid, pd, qd, changes
        self.proved = short_of_power(grid, pd, qd, changes)
        self._tried = np.zeros(len(pd), bool)
        self.rays: deque[Dual] = deque(maxlen=2)  # the latest
        self.nearness = np.full(len(pd), -np.inf)  # to a cut: below 0, and relative to the load

    def add_bounds(self, bound: Array) -> None:
        """A bound above the cost of the dearest dispatch is a proof."""
        grid, changes = self._grid, self._changes
        of_units = {k: x for k, x in changes.given.items() if CHANGE_FIELDS[k].part == "generator"}
        if not of_units:
            self.proved |= bound > largest_cost(grid)
            return
        columns = changed_columns(grid, Changes(**of_units))
        with np.errstate(all="ignore"):  # an estimate, to spare most rows the exact figure
            dearest = sum(
                np.maximum(cost_at(x.cost, x.pmin), cost_at(x.cost, x.pmax)).sum(axis=0)
                for x in (columns.gen, columns.dcline)
            )
        for row in np.flatnonzero((bound > dearest) & ~self.proved):
            self.proved[row] = bound[row] > largest_cost(changed_grid(grid, changes.take(row)))

    def most_suspect(self, score: Array, least: float = -np.inf) -> int | None:
        left = np.where(self.proved | self._tried, -np.inf, score)
        return int(left.argmax()) if left.max() > least else None

    def search(self, row: int) -> None:
        """A ray is also a cut, which settles other loads under the same changes."""
        if self.proved[row] or self._tried[row]:
            return
        self._tried[row] = True
        instance = self._pd[row], self._qd[row], self._changes.take(row)
        # Under other changes a ray must be completed again, which is far cheaper than a search.
        earlier = self.rays if self._changes.given else ()
        reused = (checked_ray(self._grid, ray.prediction, *instance) for ray in earlier)
        if (ray := next(filter(None, reused), None) or search_ray(self._grid, *instance)) is None:
            return
        self.rays.append(ray)
        alike = np.ones(len(self.proved), bool)
        for name, values in self._changes.given.items():
            if name != "cost_factor":
                alike &= (values == values[row]).all(axis=1)
        alike &= ~self.proved
        values = cut_values(ray, *instance[:2], self._pd[alike], self._qd[alike])
        scale = np.linalg.norm([ray.lam_p * instance[0], ray.lam_q * instance[1]]) + ray.bound
        self.nearness[alike] = np.maximum(self.nearness[alike], values / scale)
        self.proved[alike] = values > 0
        self.proved[row] = True


def _pursue(proofs: _Proofs, scores: list[Array], buses: int) -> None:
    """Take the most suspect row by each score in turn, for as long as that pays."""
    patience = _PATIENCE + _BUSES // buses
    counts = [proofs.proved.sum()]
    for score in islice(cycle(scores), _ROUNDS * patience * len(scores)):
        if (row := proofs.most_suspect(score)) is not None:
            proofs.search(row)
            counts.append(proofs.proved.sum())
        stalled = len(counts) > patience and counts[-1] <= (1 + _GAIN) * counts[-1 - patience]
        if stalled or len(counts) > _ROUNDS * patience:
            return


def _excess(envelope: LoadEnvelope, pd: Array, qd: Array) -> Array:
    """(batch,) how far a load lies outside the training range, per unit; -inf inside it."""
    excess, outside = np.full(len(pd), -np.inf), ~envelope.contains(pd, qd)
    parts = (pd[outside], envelope.pd), (qd[outside], envelope.qd)
    excess[outside] = sum(abs(x - x.clip(*limits)).sum(axis=1) for x, limits in parts)
    return excess


def _rise(
    bound_of: Callable[..., Array], pd: Array, qd: Array, changes: Changes, bound: Array
) -> Array:
    """(batch,) the share by which outages and new limits move the bound.

    It falls where a proxy is lost, which is as suspect as a rise.
    """
    intact = bound_of(pd, qd, changes=Changes(cost_factor=changes.cost_factor))
    with np.errstate(all="ignore"):
        return np.nan_to_num(abs(bound / intact - 1))
