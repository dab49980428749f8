"""What generators and DC lines add to every model: a convex program that is almost separable."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from dcp_jax.grid.model import Array, Generators, Grid
from dcp_jax.primal import Primal

AIM_WEIGHT = 10.0  # on a squared distance; it brings the multipliers of a typical repair near 1
_WIDEST = 10.0  # per unit; a start stays this near to 0 where a limit is far or absent


@dataclass(frozen=True)
class UnitModel:
    """Variables u = (pg, p_dc, qg, q_dc_fr, q_dc_to, one hinge per kink of a cost).

    The cost is constant + linear . u + quadratic . u^2. Real arrays have the grid's trailing batch
    axis, if it has one; the matrices are for a grid without it.
    """

    buses: int
    lower: Array  # (variables,) may be infinite
    upper: Array
    constant: Array
    linear: Array  # (variables,)
    quadratic: Array
    bus: Array  # (2, variables) where each injects; the second differs only for a DC line's flow
    injects: Array  # (2, variables) complex, the power there for each unit of it
    standing_loss: Array  # (buses,) active power that DC lines take whatever their flow
    # low <= u[follower] - slope u[leader] <= high: a hinge, or a line of a generator's capability.
    leader: Array  # (links,)
    follower: Array
    slope: Array
    low: Array  # may be infinite; equal to `high` for a fixed power factor
    high: Array
    hinges: int  # the last variables, and the last links

    @property
    def size(self) -> int:
        return len(self.lower)

    @property
    def typical_price(self) -> float:
        """$/h per unit; dividing the cost by it brings the multipliers to about 1."""
        prices = np.abs(self.linear) + self.quadratic
        return float(np.median(prices[prices > 0])) if prices.any() else 1.0

    @cached_property
    def injection(self) -> sparse.csr_array:
        """(2 buses, variables) the power put into each bus: active rows first, then reactive."""
        near, far = (select(self.bus[k], self.buses, self.injects[k]).T for k in (0, 1))
        return sparse.vstack([(near + far).real, (near + far).imag], format="csr")

    @cached_property
    def links(self) -> sparse.csr_array:
        return select(self.follower, self.size) - select(self.leader, self.size, self.slope)

    def load(self, pd: Array, qd: Array) -> Array:
        """(2 buses,) what `injection` must cover besides the network's own needs."""
        return np.concatenate([pd + self.standing_loss, qd])

    def cost(self, u: Array) -> float:
        return float(self.constant + self.linear @ u + self.quadratic @ u**2)

    def marginal_price(self, load: float) -> float:
        """The same, but no less than the merit order's price of this total load."""
        active = self.injects[0] == 1
        lower, upper = (np.clip(x[active], -_WIDEST, 1e6) for x in (self.lower, self.upper))
        prices = abs(self.linear[active]) + self.quadratic[active] * upper.clip(0, _WIDEST)
        order = np.argsort(prices)
        needed = np.cumsum((upper - lower)[order]) - (upper - lower)[order] < load - lower.sum()
        # Where nearly free units could serve it all, congestion may still call on the dear ones.
        dear = np.quantile(np.append(prices, 0.0), 0.9) / 30
        return float(prices[order][needed].max(initial=max(self.typical_price, dear)))

    def span(self) -> tuple[Array, Array]:
        """The limits, but near to 0 where they are far or absent."""
        idle = np.clip(0.0, self.lower, self.upper)
        return np.maximum(self.lower, idle - _WIDEST), np.minimum(self.upper, idle + _WIDEST)

    def middle(self, price: float) -> Array:
        """A start for an interior method. What has a cost and no upper limit starts low."""
        low, high = self.span()
        unlimited = (self.upper == np.inf) & (self.lower == 0) & (self.linear > 0)
        return np.where(unlimited, 2 * price / self.linear.clip(price), (low + high) / 2)

    def nearest_to(self, point: Primal) -> "UnitModel":
        """With the weighted squared distance from the point's outputs in place of the cost."""
        u = self.outputs(point)
        weight = np.where(np.arange(self.size) < self.size - self.hinges, AIM_WEIGHT, 0.1)
        weight = (weight * np.ones_like(u.T)).T
        return replace(self, constant=0.0, linear=-2 * weight * u, quadratic=weight)

    def elastic(self, price: float) -> "UnitModel":
        """With four more variables for each bus, which add or take its power at this price."""
        bus, injects = np.tile(np.arange(self.buses), 4), np.repeat([1, -1, 1j, -1j], self.buses)

        def more(own: Array, new: Array) -> Array:
            return stacked(own, (np.zeros(len(bus)) + new).reshape(-1, *[1] * (own.ndim - 1)))

        return replace(
            self,
            lower=more(self.lower, 0.0),
            upper=more(self.upper, np.inf),
            linear=more(self.linear, price),
            quadratic=more(self.quadratic, 0.0),
            bus=np.c_[self.bus, [bus, bus]],
            injects=np.array([more(self.injects[0], injects), more(self.injects[1], 0.0)]),
        )

    def outputs(self, point: Primal) -> Array:
        """The variables at an operating point."""
        u = np.concatenate([point.pg, point.p_dc, point.qg, point.q_dc_fr, point.q_dc_to])
        last = slice(len(self.low) - self.hinges, None)
        return np.concatenate([u, np.maximum(u[self.leader[last]] + self.low[last], 0.0)])


def select(indices: Array, size: int, weights: Array = 1.0) -> sparse.csr_array:
    """The matrix that maps x to weights * x[indices]."""
    values = weights + np.zeros(len(indices))
    return sparse.csr_array((values, indices, np.arange(len(indices) + 1)), (len(indices), size))


def stacked(*parts: Array) -> Array:
    """Joined along the first axis, each with the widest batch axis among them."""
    batch = np.broadcast_shapes(*(x.shape[1:] for x in parts))
    return np.concatenate([np.broadcast_to(x, (len(x), *batch)) for x in parts])


def _anywhere(condition: Array, axes: int = 1) -> tuple[Array, ...]:
    return np.nonzero(condition.any(axis=tuple(range(axes, condition.ndim))))


def build_units(grid: Grid) -> UnitModel:
    gen, dc, at = grid.gen, grid.dcline, grid.topology
    active, reactive = grid.n_gen + grid.n_dcline, grid.n_gen + 2 * grid.n_dcline
    kinked = [(cost, _anywhere(cost.kink > 0, 2)) for cost in (gen.cost, dc.cost)]
    kink, knot = (stacked(*(getattr(c, x)[k] for c, k in kinked)) for x in ("kink", "knot"))
    owner = np.concatenate([kinked[0][1][0], grid.n_gen + kinked[1][1][0]])
    unit, slope, low, high = capability_lines(gen)

    def same(count: int, value: complex) -> Array:
        return np.full((count, *[1] * (dc.loss1.ndim - 1)), value)

    bus = np.concatenate([at.gen_bus, at.dc_f_bus, at.gen_bus, at.dc_f_bus, at.dc_t_bus])
    bus, hinges, size = np.tile(np.append(bus, bus[owner]), (2, 1)), len(owner), len(bus)
    bus[1, grid.n_gen : active] = at.dc_t_bus
    near = [same(grid.n_gen, 1), same(grid.n_dcline, -1), same(reactive, 1j), same(hinges, 0)]
    far = [same(grid.n_gen, 0), 1 - dc.loss1, same(reactive + hinges, 0)]
    standing_loss = same(grid.n_bus, 0.0)
    np.add.at(standing_loss, at.dc_t_bus, dc.loss0)
    return UnitModel(
        buses=grid.n_bus,
        lower=stacked(gen.pmin, dc.pmin, gen.qmin, dc.qmin_fr, dc.qmin_to, same(hinges, 0)),
        upper=stacked(gen.pmax, dc.pmax, gen.qmax, dc.qmax_fr, dc.qmax_to, same(hinges, np.inf)),
        constant=gen.cost.c0.sum(axis=0) + dc.cost.c0.sum(axis=0),
        linear=stacked(gen.cost.c1, dc.cost.c1, same(reactive, 0), kink),
        quadratic=stacked(gen.cost.c2, dc.cost.c2, same(reactive + hinges, 0)),
        bus=bus,
        injects=np.array([stacked(*near), stacked(*far)]),
        standing_loss=standing_loss,
        leader=np.concatenate([unit, owner]),
        follower=np.concatenate([active + unit, size + np.arange(hinges)]),
        slope=stacked(slope, same(hinges, 1)),
        low=stacked(low, -knot),
        high=stacked(high, same(hinges, np.inf)),
        hinges=hinges,
    )


def capability_lines(gen: Generators) -> tuple[Array, Array, Array, Array]:
    """(generator, slope, low, high) of each row low <= q - slope p <= high.

    Parallel lines share a row, so that lines which coincide become an equation.
    """
    if (lines := gen.capability) is None:
        return np.zeros(0, int), gen.pmin[:0], gen.pmin[:0], gen.pmin[:0]
    parallel = lines.low_slope == lines.high_slope
    low = stacked(lines.low, np.full(parallel.shape, -np.inf))
    high = stacked(np.where(parallel, lines.high, np.inf), np.where(parallel, np.inf, lines.high))
    (rows,) = _anywhere(np.isfinite(low) | np.isfinite(high))
    slope = stacked(lines.low_slope, lines.high_slope)
    return rows % len(parallel), slope[rows], low[rows], high[rows]


def read_primal(grid: Grid, u: Array, w: Array, voltage: Array | None = None) -> Primal:
    sizes = [grid.n_gen, grid.n_dcline, grid.n_gen, grid.n_dcline, grid.n_dcline]
    pg, p_dc, qg, q_dc_fr, q_dc_to, _ = np.split(u, np.cumsum(sizes))
    return Primal(w, voltage, pg, qg, p_dc, q_dc_fr, q_dc_to)
