"""The simplest proof: an island's totals of active or reactive power cannot balance.

Its ray has one price on the whole island and 0 elsewhere, and its bound has a closed form.
"""

import numpy as np
from scipy import sparse

from dcp_jax.certificates.rays import checked_ray
from dcp_jax.duals import Dual, DualPrediction
from dcp_jax.grid.changes import Changes, check_changes
from dcp_jax.grid.islands import islands_under, joining_branches
from dcp_jax.grid.model import Array, Grid

# lam_p + j lam_q, for too little active power, too much, and the same of reactive power.
_PRICES = (1 + 0j, -1 + 0j, 1j, -1j)
_HANDLED = ("branch_status", "gen_status", "pmin", "pmax", "cost_factor", "smax", "vmin", "vmax")
_DOUBT = 1e-9  # of each term's size; far more than rounding can add up to
_VALUES = 2**17  # instances x buses at a time, which stay in cache


def short_of_power(grid: Grid, pd: Array, qd: Array, changes: Changes) -> Array:
    """(batch,) where some island's totals prove an instance infeasible."""
    step = max(_VALUES // grid.n_bus, 1)
    found = np.zeros(len(pd), bool)
    for rows in (slice(k, k + step) for k in range(0, len(pd), step)):
        _, bounds = _bounds(grid, pd[rows], qd[rows], changes.take(rows))
        found[rows] = (bounds > 0).any(axis=(0, 2))
    return found


def shortage_ray(grid: Grid, pd: Array, qd: Array, changes: Changes | None = None) -> Dual | None:
    """The ray of an island whose totals cannot balance, if `verify_ray` accepts one."""
    changes = check_changes(grid, changes)
    island, bounds = _bounds(grid, np.asarray(pd)[None], np.asarray(qd)[None], changes)
    for price, bound in zip(_PRICES, bounds[:, 0], strict=True):
        if bound.max() > 0:
            lam, zero = price * (island[0] == bound.argmax()), np.zeros(grid.n_branch)
            on_shunts = -(lam * grid.y_shunt).real  # which takes each to a voltage limit
            y = DualPrediction(lam.real, lam.imag, zero, zero, zero, zero, on_shunts)
            return checked_ray(grid, y, pd, qd, changes)
    return None


@np.errstate(over="ignore", invalid="ignore")  # a total that overflows proves nothing
def _bounds(grid: Grid, pd: Array, qd: Array, changes: Changes) -> tuple[Array, Array]:
    """The islands, and (prices, batch, islands) the least that is taken less the most given."""
    changes.require_only(_HANDLED, "the proof by totals")
    at, gen, dc, given = grid.topology, grid.gen, grid.dcline, changes.given
    live, running = given.get("branch_status", True), given.get("gen_status", True)
    island = islands_under(grid, np.atleast_2d(joining_branches(grid) & live))
    count = island.max() + 1

    def total(bus: Array, values: Array) -> Array:
        values = np.atleast_2d(values)
        if len(island) == 1 < len(values):
            members = (np.ones(values.shape[1]), island[0, bus], np.arange(values.shape[1] + 1))
            return values @ sparse.csr_array(members, (values.shape[1], count))
        places = island[:, bus] + count * np.arange(len(island))[:, None]
        weights = np.broadcast_to(values, places.shape).ravel()
        return np.bincount(places.ravel(), weights, count * len(island)).reshape(-1, count)

    # Branches and DC lines have a term at each end, since the ends may lie in different islands.
    buses = slice(None)
    pmin, pmax = np.asarray(given.get("pmin", gen.pmin)), np.asarray(given.get("pmax", gen.pmax))
    dc_ends = np.r_[at.dc_f_bus, at.dc_t_bus]
    load = total(buses, pd) + 1j * total(buses, qd)
    doubt = _DOUBT * (1 + total(buses, abs(pd) + abs(qd)))
    lowest, highest = (np.square(given.get(x, getattr(grid, x))) for x in ("vmin", "vmax"))
    sent = np.array([dc.pmin, dc.pmax])
    # At a feasible point, an island's load is at most what its generators make, plus what DC lines
    # feed in, plus what its shunts and branches give. Each is taken at its largest, whatever the
    # ratings.
    bounds = []
    for price in _PRICES:
        if price.real:
            sign, low, high = price.real, pmin, pmax
            fed = np.hstack([-sent, (1 - dc.loss1) * sent - dc.loss0])
        else:
            sign, low, high = price.imag, gen.qmin, gen.qmax
            fed = np.block([[dc.qmin_fr, dc.qmin_to], [dc.qmax_fr, dc.qmax_to]])
        made = np.where(running, np.maximum(sign * low, sign * high), 0.0)
        shunt, gain = -(price * grid.y_shunt).real, _most_gained(grid, price) * live
        terms = [
            (at.gen_bus, made),
            (buses, np.maximum(shunt * lowest, shunt * highest)),
            (dc_ends, (sign * fed).max(axis=0)),
            *((bus, gain * highest[..., bus]) for bus in (at.f_bus, at.t_bus)),
        ]
        most = sum(total(bus, x + _DOUBT * abs(x)) for bus, x in terms)
        bounds.append((load * price.conjugate()).real - doubt - most)
    return island, np.array(bounds)


def _most_gained(grid: Grid, price: complex) -> Array:
    """The most that a branch can give for each |V|^2 at its ends; about 0 where it only loses.

    What a branch takes is V^H B V for a 2 x 2 block B, so at least B's least eigenvalue x |V|^2.
    """
    ff, tt = (price * grid.y_ff).real, (price * grid.y_tt).real
    across = abs(price * grid.y_ft + np.conj(price * grid.y_tf)) / 2
    least = (ff + tt) / 2 - np.hypot((ff - tt) / 2, across)
    return np.maximum(-least, 0) + 1e-14 * (abs(ff) + abs(tt) + across)
