"""Limits far beyond reach, such as 1e9 written for "no limit", and the grid without them.

The bound is charged a limit times its multiplier, so a huge limit makes the smallest error in a
price ruinous, where an infinite one has the price projected instead. Dropping a limit only
relaxes the problem: a wrong guess here can weaken a bound, but never make it false. A stored
model was trained on the grid that these rules gave, so changing them needs a new model format.

The grid's arrays may have a trailing batch axis, of length 1 where they are shared.
"""

from dataclasses import replace
from typing import Any

import jax
import numpy as np

from dcp_jax.grid.changes import Changes, changed_columns
from dcp_jax.grid.model import Array, Grid
from dcp_jax.xla.staging import array_module, never

# A limit is out of scale from _TIMES_THE_LOAD times the nominal load, a threshold that is kept
# between these two, in per unit. The first is just under 9999 MW, a common way to write "no limit".
_NEAREST, _FARTHEST = 99.0, 9999.0
_TIMES_THE_LOAD = 20
_HARMLESS = 1e10  # up to here, a limit that has no multiplier costs little in rounding
_DC_REACTIVE = ("qmin_fr", "qmax_fr", "qmin_to", "qmax_to")


def without_far_limits(grid: Grid) -> Grid:
    """The grid with an infinite limit in place of each that no optimum comes near.

    Pure and traceable. A dual solution of the result is one of `grid`, with the same bound.
    A concrete grid with no large limit is returned as it is. Voltage limits and the active-power
    limits of DC lines must be finite, and stay.
    """
    gen, dc, at = grid.gen, grid.dcline, grid.topology
    limits = [gen.pmin, gen.pmax, gen.qmin, gen.qmax, grid.smax, grid.current_limits]
    if _all_ordinary(*limits, *(getattr(dc, name) for name in _DC_REACTIVE)):
        return grid
    with np.errstate(over="ignore"):  # a huge limit may overflow to inf, which it stands for
        reach = _Reach(grid)
        at_gen, at_fr, at_to = (
            reach.through(reach.capacity[bus]) for bus in (at.gen_bus, at.dc_f_bus, at.dc_t_bus)
        )
        if (lines := reach.grid.gen.capability) is not None:
            # Lines count only within a finite box, and two of them keep q from the box's edges.
            at_gen = reach.xp.where(lines.high - lines.low < np.inf, _HARMLESS, at_gen)
        outputs = {"pmin": reach.most_output(-1), "pmax": reach.most_output(1)}
        rated = ["smax"] if grid.imax is None else ["smax", "imax"]
        return replace(
            reach.opened(grid, **dict.fromkeys(rated, reach.through(reach.flow))),
            gen=reach.opened(gen, qmin=at_gen, qmax=at_gen, **outputs),
            dcline=reach.opened(dc, qmin_fr=at_fr, qmax_fr=at_fr, qmin_to=at_to, qmax_to=at_to),
        )


def without_any_far_limit(grid: Grid) -> Grid:
    """Also without those that the completion needs, as a finite box around capability lines."""
    if (lines := grid.gen.capability) is None:
        return without_far_limits(grid)
    near = without_far_limits(replace(grid, gen=replace(grid.gen, capability=None)))
    return replace(near, gen=replace(near.gen, capability=lines))


def without_far_outputs(grid: Grid, changes: Changes) -> Changes:
    """(batch, parts) changes to a grid with no batch axis, less their far pmin, pmax and smax."""
    given = {name: x for name, x in changes.given.items() if name in ("pmin", "pmax", "smax")}
    if _all_ordinary(*given.values()):
        return changes
    with np.errstate(over="ignore"):
        reach = _Reach(changed_columns(grid, changes))
        gen = reach.opened(reach.grid.gen, pmin=reach.most_output(-1), pmax=reach.most_output(1))
        rated = reach.opened(reach.grid, smax=reach.through(reach.flow))
    # A unit that is out has no limits in that grid, and must keep those that it was given.
    limits = {"pmin": gen.pmin, "pmax": gen.pmax, "smax": rated.smax}
    opened, xp = {name: limits[name].T for name in given}, reach.xp
    return replace(changes, **{k: xp.where(xp.isinf(x), x, given[k]) for k, x in opened.items()})


def far_dc_limits(grid: Grid) -> tuple[Array, Array]:
    """Where a DC line's pmin, and its pmax, is far beyond reach."""
    dc, at = grid.dcline, grid.topology
    if never(dc.pmin <= -_NEAREST) and never(dc.pmax >= _NEAREST):
        return (np.zeros(dc.pmin.shape, bool),) * 2
    with np.errstate(over="ignore"):
        reach = _Reach(grid)
        xp, gen = reach.xp, reach.grid.gen
        taken = reach.capacity + reach.per_bus(at.gen_bus, xp.maximum(-gen.pmin, gen.pmax))
        most = reach.through(xp.minimum(taken[at.dc_f_bus], taken[at.dc_t_bus]))
        return reach.is_far(-dc.pmin, most), reach.is_far(dc.pmax, most)


def _on_host(array: Array) -> Array:
    return array if isinstance(array, jax.core.Tracer) else np.asarray(array)


def _all_ordinary(*limits: Array) -> bool:
    sizes = (abs(_on_host(x)) for x in limits)
    return all(never((size >= _NEAREST) & (size < np.inf)) for size in sizes)


class _Reach:
    """Generous estimates of how much power moves in a grid."""

    def __init__(self, grid: Grid) -> None:
        self.grid = grid = jax.tree.map(_on_host, grid)
        self.xp = xp = array_module(grid)
        gen, at = grid.gen, grid.topology
        forced = gen.pmin.clip(0) + (-gen.pmax).clip(0) + gen.qmin.clip(0) + (-gen.qmax).clip(0)
        self.load = (abs(grid.pd + 1j * grid.qd) + abs(grid.y_shunt)).sum(0) + forced.sum(0)
        # A grid with no nominal load gives no sense of scale.
        scaled = (_TIMES_THE_LOAD * self.load).clip(_NEAREST, _FARTHEST)
        self.far = xp.where(abs(grid.pd).sum(0) > 0, scaled, _FARTHEST)
        # The most that a branch can carry, and that the branches at a bus can.
        v = xp.maximum(grid.vmax[at.f_bus], grid.vmax[at.t_bus])
        y = xp.maximum(abs(grid.y_ff) + abs(grid.y_ft), abs(grid.y_tf) + abs(grid.y_tt))
        self.flow = y * v * v
        rated = xp.minimum(self.flow, grid.smax)
        self.capacity = self.per_bus(at.f_bus, rated) + self.per_bus(at.t_bus, rated)
        # The most that units can buy from other units. The clip keeps the difference meaningful.
        supply = gen.pmax.clip(0, 1e15)
        self.traded = xp.minimum((-gen.pmin).clip(0), supply.sum(0) - supply).sum(0)

    def is_far(self, limit: Array, most: Array) -> Array:
        """Whether a limit is out of the grid's scale, and more than could ever be asked of it.

        That is the load, doubled for safety, and `most`: what units could trade through the part.
        """
        return (limit >= self.far) & (limit > most + 2 * self.load)

    def opened(self, part: Any, **most: Array) -> Any:
        """The part with the named limits made infinite where they are far."""
        limits = {}
        for name, reached in most.items():
            limit, sign = _on_host(getattr(part, name)), -1 if "min" in name else 1
            limits[name] = self.xp.where(self.is_far(sign * limit, reached), sign * np.inf, limit)
        return replace(part, **limits)

    def through(self, capacity: Array) -> Array:
        """The most power beyond the load that passes a part of this capacity."""
        return self.xp.minimum(capacity, self.traded)

    def per_bus(self, bus: Array, values: Array, least: bool = False) -> Array:
        """The sum of the values at each bus, or their minimum."""
        start = np.full((self.grid.n_bus, *values.shape[1:]), np.inf if least else 0.0)
        if array_module(values) is np:
            (np.minimum if least else np.add).at(start, bus, values)
            return start
        places = self.xp.asarray(start).at[bus]
        return places.min(values) if least else places.add(values)

    def most_output(self, sign: int) -> Array:
        """The most that other units would buy from each generator, or for sign -1 sell to it.

        A limit binds only at prices beyond the unit's marginal cost there. Units at one bus trade
        with nothing in between, so of two that would trade without end, one keeps its limit.
        """
        xp, at, gen, dc = self.xp, self.grid.topology, self.grid.gen, self.grid.dcline
        cost, curved = gen.cost, gen.cost.c2 > 0
        first, last = cost.c1, cost.c1 + cost.kink.sum(axis=1)
        own, opposite = gen.pmax, -gen.pmin
        if sign < 0:  # mirror the output, so that a buyer is a seller
            first, last, own, opposite = -last, -first, opposite, own
        marginal = last + 2 * cost.c2 * xp.where(curved, own, 0.0)
        # The price at which a unit would reach its limit, if that is large enough to matter.
        ask = xp.where(own >= self.far, marginal, np.inf)
        bends = abs(cost.knot).max(axis=1, initial=0.0)  # beyond this, a cost has no more kinks

        def bought(price: Array) -> Array:
            """The most that each unit would consume at this price."""
            smooth = (first - price) / xp.where(curved, 2 * cost.c2, 1.0)
            amount = xp.where(curved, smooth, xp.where(first > price, np.inf, bends))
            return xp.minimum(amount, opposite).clip(0)

        # Buyers at the unit's own bus can take any amount. Remote ones, who see the grid's lowest
        # ask, get no more than the branches and DC lines at that bus can carry.
        cheapest = self.per_bus(at.gen_bus, ask, least=True)[at.gen_bus]
        local = self.per_bus(at.gen_bus, bought(cheapest))
        remote = bought(ask.min(axis=0, initial=np.inf)).sum(0)
        if sign > 0:  # a unit that is paid to produce gains from any losses
            remote = xp.where(ask < 0, np.inf, remote)
        sent = xp.maximum(-dc.pmin, dc.pmax)
        links = self.per_bus(at.dc_f_bus, sent) + self.per_bus(at.dc_t_bus, sent)
        most = local[at.gen_bus] + xp.minimum((self.capacity + links)[at.gen_bus], remote)
        if (lines := gen.capability) is None:
            return most
        # Lines count only within a finite box. The completion keeps such a unit from its far end.
        return xp.where((lines.low > -np.inf) | (lines.high < np.inf), most.clip(_HARMLESS), most)
