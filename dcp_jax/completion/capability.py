"""Capability lines: the best multipliers for given prices, in closed form.

A unit with lines minimizes cost(p) - lam_p p - lam_q q over a polygon. With multipliers on the
lines it minimizes over its box instead, at shifted prices. Any multipliers >= 0 give a valid
bound, and these lose nothing. Arrays have a trailing batch axis.
"""

from typing import NamedTuple

import numpy as np

from dcp_jax.grid.model import Array, Capability, Cost, Generators
from dcp_jax.kinks import positive_part
from dcp_jax.xla.staging import xp

# A corner smaller than this share of the lines' size is ignored. Lines that coincide but for
# rounding would otherwise get huge multipliers.
_SLIVER = 1e-7
_FAR = 1e3  # per unit; an output beyond it does not count towards that size


class OwnPrices(NamedTuple):
    """What each generator is paid. The other fields are None where the grid has no lines."""

    p: Array
    q: Array
    mu_min: Array | None = None  # of the lower line
    mu_max: Array | None = None
    constant: Array | None = None  # $/h: what the lines' offsets add to the bound
    magnitude: Array | None = None  # $/h: of all that the multipliers add, whatever its sign


class _Polygon(NamedTuple):
    """Finite numbers for every unit: a line that is absent lies on the edge of the box."""

    pmin: Array
    pmax: Array
    qmin: Array
    qmax: Array
    lines: Capability
    has_low: Array
    has_high: Array
    size: Array  # per unit, positive: how large the lines' own values get
    whole_size: Array  # the same, out to a far limit


def own_prices(gen: Generators, lam_p: Array, lam_q: Array, softness: Array | None) -> OwnPrices:
    """From the prices at each generator's bus. Lines count where a unit's box is finite."""
    if gen.capability is None:
        return OwnPrices(lam_p, lam_q)
    shape = _polygon(gen, gen.capability)
    lines = shape.lines
    mu_min, mu_max = _multipliers(shape, gen.cost, lam_p, lam_q, softness)
    mu_min, mu_max = xp.where(shape.has_low, mu_min, 0.0), xp.where(shape.has_high, mu_max, 0.0)
    return OwnPrices(
        lam_p + mu_max * lines.high_slope - mu_min * lines.low_slope,
        lam_q - mu_max + mu_min,
        mu_min,
        mu_max,
        mu_min * lines.low - mu_max * lines.high,
        (mu_min + mu_max) * (shape.whole_size + abs(shape.qmin) + abs(shape.qmax)),
    )


def unlimited_outputs(gen: Generators) -> list[Array]:
    """Where nothing near stops a unit's output from falling, and from rising."""
    unlimited = [xp.isinf(gen.pmin), xp.isinf(gen.pmax)]
    if gen.capability is None:
        return unlimited
    shape = _polygon(gen, gen.capability)
    return [x | (k * _end(shape, k).p > _FAR) for k, x in zip((-1, 1), unlimited, strict=True)]


def _polygon(gen: Generators, lines: Capability) -> _Polygon:
    boxed = xp.isfinite(gen.pmin) & xp.isfinite(gen.pmax)
    boxed = boxed & xp.isfinite(gen.qmin) & xp.isfinite(gen.qmax)
    has_low, has_high = boxed & (lines.low > -np.inf), boxed & (lines.high < np.inf)
    box = gen.pmin, gen.pmax, gen.qmin, gen.qmax
    pmin, pmax, qmin, qmax = (xp.where(has_low | has_high, x, 0.0) for x in box)
    low, low_slope = (xp.where(has_low, x, 0.0) for x in (lines.low, lines.low_slope))
    high, high_slope = (xp.where(has_high, x, 0.0) for x in (lines.high, lines.high_slope))
    offsets, slopes = abs(low) + abs(high), abs(low_slope) + abs(high_slope)
    size, whole = (offsets + slopes * xp.maximum(-pmin, pmax).clip(max=x) for x in (_FAR, np.inf))
    low, high = xp.where(has_low, low, qmin), xp.where(has_high, high, qmax)
    lines = Capability(low, low_slope, high, high_slope)
    size = xp.where(size > 0, size, 1.0)
    return _Polygon(pmin, pmax, qmin, qmax, lines, has_low, has_high, size, whole)


def _multipliers(
    shape: _Polygon, cost: Cost, lam_p: Array, lam_q: Array, softness: Array | None
) -> tuple[Array, Array]:
    """(mu_min, mu_max), first for the edge that lam_q pushes the unit to, then for p's ends."""
    lines = shape.lines
    first, last = _end(shape, -1), _end(shape, 1)
    soft = None if softness is None else softness / shape.size

    def marginal(p: Array) -> Array:
        return cost.c1 + 2 * cost.c2 * p + (cost.kink * (cost.knot <= p[:, None])).sum(axis=1)

    def share(push: Array, room: Array, slope: Array) -> Array:
        """How much of a push on q is borne by a line that lies room - slope p inside the box."""
        inside = [(room - slope * end.p) / shape.size for end in (first, last)]
        wholly, nowhere = xp.minimum(*inside) >= -_SLIVER, xp.maximum(*inside) <= _SLIVER
        slope = xp.where(wholly | nowhere, 1.0, slope)
        # This much makes the unit content with the corner where the line leaves the box.
        corner, push = (marginal(room / slope) - lam_p) / slope, positive_part(push, soft)
        if soft is None:
            part = xp.clip(corner, 0.0, push)
        else:
            part = positive_part(corner, soft) - positive_part(corner - push, soft)
        return xp.where(wholly, push, xp.where(nowhere, 0.0, part))

    mu_max = share(lam_q, shape.qmax - lines.high, lines.high_slope)
    mu_min = share(-lam_q, lines.low - shape.qmin, -lines.low_slope)
    price = lam_p + mu_max * lines.high_slope - mu_min * lines.low_slope
    for sign, end in ((-1, first), (1, last)):
        excess = sign * (price - marginal(end.p))
        mu_min += positive_part(excess * end.weight, soft) * end.by_low
        mu_max += positive_part(excess * end.weight, soft) * end.by_high
    return mu_min, mu_max


class _End(NamedTuple):
    """The least or the greatest p in the polygon, and the lines that meet there."""

    p: Array
    by_low: Array
    by_high: Array
    weight: Array  # the multiplier on those lines that shifts the unit's lam_p by 1


def _end(shape: _Polygon, sign: int) -> _End:
    """Some q must fit between the lower limits and the upper ones, which may cut p's range."""
    lines, sliver = shape.lines, _SLIVER * shape.size
    end = _End(shape.pmax if sign > 0 else shape.pmin, 0.0, 0.0, 0.0)
    for offset, slope, by_low, by_high in (  # offset + slope p <= 0
        (shape.qmin - lines.high, -lines.high_slope, 0.0, 1.0),
        (lines.low - shape.qmax, lines.low_slope, 1.0, 0.0),
        (lines.low - lines.high, lines.low_slope - lines.high_slope, 1.0, 1.0),
    ):
        steep = sign * slope * (shape.pmax - shape.pmin) > sliver
        cuts = steep & (offset + slope * end.p > sliver)
        divisor = xp.where(cuts, slope, 1.0)
        nearer = -offset / divisor, by_low, by_high, sign / divisor
        end = _End(*(xp.where(cuts, new, old) for new, old in zip(nearer, end, strict=True)))
    return end
