"""What generators and DC lines add to every model: a separable convex program."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from dcp_jax.grid.model import Array, Generators, Grid
from dcp_jax.primal import Primal


@dataclass(frozen=True)
class UnitModel:
    """Variables u = (pg, p_dc, qg, q_dc_fr, q_dc_to, one hinge per kink of a cost).

    The cost is constant + linear . u + quadratic . u^2, and `injection @ u - standing_loss` is
    the power put into each bus: active rows first, then reactive.
    """

    lower: Array  # (variables,) may be infinite
    upper: Array
    constant: float
    linear: Array  # (variables,)
    quadratic: Array
    injection: sparse.csr_array  # (2 buses, variables)
    standing_loss: Array  # (2 buses,)
    hinge: sparse.csr_array  # (kinks, variables); hinge @ u <= knot
    knot: Array  # (kinks,)
    sloped: sparse.csr_array  # (lines, variables) q - slope p, for the generators' capability
    sloped_lower: Array  # (lines,) may be infinite; equal to the upper for a fixed power factor
    sloped_upper: Array

    @property
    def size(self) -> int:
        return len(self.lower)

    @property
    def typical_price(self) -> float:
        """$/h per unit; dividing the cost by it brings the multipliers to about 1."""
        prices = np.abs(self.linear) + self.quadratic
        return float(np.median(prices[prices > 0])) if prices.any() else 1.0

    def cost(self, u: Array) -> float:
        return float(self.constant + self.linear @ u + self.quadratic @ u**2)


def select(indices: Array, size: int, weights: Array = 1.0) -> sparse.csr_array:
    """The matrix that maps x to weights * x[indices]."""
    rows = np.arange(len(indices))
    values = np.broadcast_to(weights, rows.shape)
    return sparse.csr_array((values, (rows, indices)), shape=(len(rows), size))


def build_units(grid: Grid) -> UnitModel:
    gen, dc, topology, n = grid.gen, grid.dcline, grid.topology, grid.n_bus
    costs = (gen.cost, dc.cost)
    kink = np.concatenate([c.kink[c.kink > 0] for c in costs])
    knot = np.concatenate([c.knot[c.kink > 0] for c in costs])
    owner = np.r_[np.nonzero(gen.cost.kink > 0)[0], grid.n_gen + np.nonzero(dc.cost.kink > 0)[0]]
    reactive_rows = n + np.r_[topology.gen_bus, topology.dc_f_bus, topology.dc_t_bus]
    free, hinges = np.zeros(len(reactive_rows)), np.zeros(len(kink))
    lower = np.r_[gen.pmin, dc.pmin, gen.qmin, dc.qmin_fr, dc.qmin_to, hinges]
    size = len(lower)
    injection = [
        select(topology.gen_bus, 2 * n),
        select(topology.dc_t_bus, 2 * n, 1 - dc.loss1) - select(topology.dc_f_bus, 2 * n),
        select(reactive_rows, 2 * n),
        sparse.csr_array((len(kink), 2 * n)),
    ]
    unit, slope, low, high = capability_lines(gen)
    return UnitModel(
        lower=lower,
        upper=np.r_[gen.pmax, dc.pmax, gen.qmax, dc.qmax_fr, dc.qmax_to, hinges + np.inf],
        constant=float(sum(c.c0.sum() for c in costs)),
        linear=np.r_[gen.cost.c1, dc.cost.c1, free, kink],
        quadratic=np.r_[gen.cost.c2, dc.cost.c2, free, hinges],
        injection=sparse.vstack(injection).T.tocsr(),
        standing_loss=np.bincount(topology.dc_t_bus, dc.loss0, 2 * n),
        hinge=select(owner, size) - select(np.arange(size - len(kink), size), size),
        knot=knot,
        sloped=select(grid.n_gen + grid.n_dcline + unit, size) - select(unit, size, slope),
        sloped_lower=low,
        sloped_upper=high,
    )


def capability_lines(gen: Generators) -> tuple[Array, Array, Array, Array]:
    """(generator, slope, low, high) of each row low <= q - slope p <= high.

    Parallel lines share a row, so that lines which coincide become an equation.
    """
    if (lines := gen.capability) is None:
        return np.zeros(0, int), np.zeros(0), np.zeros(0), np.zeros(0)
    parallel = lines.low_slope == lines.high_slope
    low = np.r_[lines.low, np.full(len(parallel), -np.inf)]
    high = np.r_[np.where(parallel, lines.high, np.inf), np.where(parallel, np.inf, lines.high)]
    rows = np.flatnonzero(np.isfinite(low) | np.isfinite(high))
    slope = np.r_[lines.low_slope, lines.high_slope]
    return rows % len(parallel), slope[rows], low[rows], high[rows]


def read_primal(grid: Grid, u: Array, w: Array, voltage: Array | None = None) -> Primal:
    sizes = [grid.n_gen, grid.n_dcline, grid.n_gen, grid.n_dcline, grid.n_dcline]
    pg, p_dc, qg, q_dc_fr, q_dc_to, _ = np.split(u, np.cumsum(sizes))
    return Primal(w, voltage, pg, qg, p_dc, q_dc_fr, q_dc_to)
