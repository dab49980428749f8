"""Gaps between lower bounds and known costs, in percent."""

from dataclasses import dataclass

import numpy as np

from dcp_jax.gaps import TOLERANCE, exceeds, excess, gap
from dcp_jax.grid.model import Array

# Ipopt's cost is good to about 1e-7, relative. A smaller gap cannot be told from zero, and one
# zero would make a geometric mean zero, so smaller gaps enter it at this value.
GAP_FLOOR = 1e-5  # %


def largest_excess(bound: Array, cost: Array) -> float:
    return float(np.fmax.reduce(excess(bound, cost), initial=0.0))


@dataclass(frozen=True)
class GapSummary:
    """Statistics in %, over the instances with a cost and a valid bound; NaN if there are none."""

    instances: int
    geometric_mean: float
    std: float  # of the gaps themselves, not of their logarithms
    p99: float
    worst: float
    at_floor: int  # gaps that entered the geometric mean as GAP_FLOOR
    invalid: int  # bounds above the cost, left out
    missing: int  # instances with a cost and no finite bound, left out


def summarize(bound: Array, cost: Array, tolerance: float = TOLERANCE) -> GapSummary:
    """Summarize (instances,) bounds against costs, which are NaN where none is known."""
    bound, cost = bound[np.isfinite(cost)], cost[np.isfinite(cost)]
    invalid = exceeds(bound, cost, tolerance)
    usable = np.isfinite(bound) & ~invalid
    gaps = np.maximum(gap(bound[usable], cost[usable]), 0.0)
    sample = gaps if len(gaps) else np.array([np.nan])
    return GapSummary(
        instances=len(gaps),
        geometric_mean=float(np.exp(np.log(np.maximum(sample, GAP_FLOOR)).mean())),
        std=float(sample.std()),
        p99=float(np.percentile(sample, 99)),
        worst=float(sample.max()),
        at_floor=int((gaps < GAP_FLOOR).sum()),
        invalid=int(invalid.sum()),
        missing=int((~usable & ~invalid).sum()),
    )


@dataclass(frozen=True)
class GapClosed:
    """The share, in %, of the way from the SOC proxy's bound to the SDP optimum."""

    instances: int
    mean: float  # arithmetic, since the share may be negative
    std: float


def gap_closed(bound: Array, soc_proxy: Array, sdp: Array, cost: Array) -> GapClosed:
    """Instances without a cost, or where the SOC proxy leaves nothing to close, are left out."""
    known = np.isfinite([bound, soc_proxy, sdp, cost]).all(axis=0)
    bound, soc_proxy, sdp = bound[known], soc_proxy[known], sdp[known]
    room = gap(soc_proxy, sdp) > GAP_FLOOR
    shares = 100 * (bound - soc_proxy)[room] / (sdp - soc_proxy)[room]
    sample = shares if len(shares) else np.array([np.nan])
    return GapClosed(len(shares), float(sample.mean()), float(sample.std()))
