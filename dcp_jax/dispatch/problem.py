"""AC optimal power flow as arrays with a fixed pattern, for Newton's method.

The variables x are log |V| and the angle of each bus in turn, so that V = exp(x) when the pairs are
read as complex numbers, and then the units' variables of `solvers.dispatch`. The power into a
branch end is then a sum of two exponentials, each of whose derivatives is a multiple of itself:

    S = own + cross,    own = conj(y_own) |V_near|^2,    cross = conj(y_far) V_near conj(V_far)

The constraints are rows c(x). First come the active and reactive balance of each bus in turn,
c = 0. Then come the limits, c <= 0: the ratings of branch ends, and the linear limits. A limit
that the grid lacks is the row -1 <= 0, so that outages leave the pattern as it is.
"""

from copy import copy
from dataclasses import replace
from itertools import accumulate
from typing import NamedTuple

import numpy as np
from scipy import sparse

from dcp_jax.duals import DualPrediction
from dcp_jax.formulation.network import from_polar
from dcp_jax.formulation.units import UnitModel, build_units, read_primal
from dcp_jax.grid.islands import islands
from dcp_jax.grid.model import Array, Grid
from dcp_jax.primal import Primal

# The derivatives of `cross`, over itself, in an end's variables: near bus first, magnitude first.
_RATE = np.array([1, 1j, 1, -1j])[:, None]
_I, _J = np.triu_indices(4)
_CURVATURE = _RATE[_I] * _RATE[_J]
_NARROWEST = 1e-9  # a variable whose range is no wider is held fixed
_FAR = 1e6  # a limit this large would swamp the barrier, so it is left to the verifier


class Pattern(NamedTuple):
    """Where the values of `Problem.derivatives` belong. Entries may repeat, and then add up."""

    variables: int
    balances: int
    row: Array  # of the Jacobian's entries: the balances', and then the limits' row by row
    column: Array
    rows: int
    hessian_row: Array  # of each symmetric pair of entries, either one
    hessian_column: Array

    def matches(self, other: "Pattern") -> bool:
        return self is other or all(map(np.array_equal, self, other))


class Flows(NamedTuple):
    """The network at one point."""

    square: Array  # (buses,) |V|^2
    own: Array  # (ends,) complex
    cross: Array
    power: Array  # their sum
    rows: Array  # (constraints,) c(x)


class Problem:
    """Minimize constant + linear . x + quadratic . x^2: the variable cost, divided by `price`."""

    def __init__(self, grid: Grid, unchanged: UnitModel | None = None) -> None:
        """For a changed grid, the units of the `unchanged` one save most of the set-up."""
        n, at = grid.n_bus, grid.topology
        self.grid, self.units = grid, _units(grid, unchanged)
        self.price = self.units.typical_price
        self.size, self.balances = 2 * n + self.units.size, 2 * n
        self.constant = 0.0
        self.linear = np.concatenate([np.zeros(2 * n), self.units.linear / self.price])
        self.quadratic = np.concatenate([np.zeros(2 * n), self.units.quadratic / self.price])

        self.near = np.concatenate([at.f_bus, at.t_bus])
        self.far = np.concatenate([at.t_bus, at.f_bus])
        self._y_own = np.concatenate([grid.y_ff, grid.y_tt]).conj()
        self._y_far = np.concatenate([grid.y_ft, grid.y_tf]).conj()
        self._y_shunt = grid.y_shunt.conj()
        self._local = np.array([2 * self.near, 2 * self.near + 1, 2 * self.far, 2 * self.far + 1])
        self._balance_of_end = self._local[:2].T.ravel()

        # (kinds, ends): on the power, and then on the current if the grid has such ratings.
        rating = np.tile([grid.smax] if grid.imax is None else [grid.smax, grid.imax], 2)
        self.rated = (rating > 0) & (rating < _FAR)
        self.rating = np.where(self.rated, rating, 1.0)
        self._weight = self.rated / self.rating
        self.ratings = slice(2 * n, 2 * n + rating.size)

        self._set_ranges()
        self._set_linear_rows()
        self.pattern = self._pattern()

    def _set_ranges(self) -> None:
        grid, self.island = self.grid, islands(self.grid)
        self.references = np.unique(self.island, return_index=True)[1]
        swing = np.full(grid.n_bus, np.inf)
        swing[self.references] = 0.0
        with np.errstate(divide="ignore"):
            low, high = np.log(grid.vmin), np.log(grid.vmax)
        self.lower = np.concatenate([np.array([low, -swing]).T, self.units.lower], axis=None)
        self.upper = np.concatenate([np.array([high, swing]).T, self.units.upper], axis=None)
        self.fixed = ~(self.upper > self.lower + _NARROWEST)

    def _set_linear_rows(self) -> None:
        """The units' injections, and every limit but the ratings, as the entries of a matrix."""
        grid, units, n, m = self.grid, self.units, self.grid.n_bus, self.grid.n_branch
        self.ranged = np.concatenate([np.arange(0, 2 * n, 2), np.arange(2 * n, self.size)])
        one, free = np.ones(len(self.ranged), int), ~self.fixed[self.ranged]

        def of_units(matrix: sparse.csr_array, sign: int, limit: Array) -> tuple:
            return np.diff(matrix.indptr), 2 * n + matrix.indices, sign * matrix.data, sign * limit

        # Per row its number of entries; per entry its column and value; per row its limit.
        # In order: the variables' upper and lower limits, the angles', the costs' kinks, and the
        # upper and lower capability lines.
        blocks = [
            (one, self.ranged, one, np.where(free, self.upper[self.ranged], np.inf)),
            (one, self.ranged, -one, np.where(free, -self.lower[self.ranged], np.inf)),
            (
                np.full(2 * m, 2),
                self._local[1::2].T.ravel(),
                np.tile([1, -1], 2 * m),
                np.concatenate([grid.angmax, -grid.angmin]) + _NARROWEST,
            ),
            of_units(units.hinge, 1, units.knot),
            of_units(units.sloped, 1, units.sloped_upper + _NARROWEST),
            of_units(units.sloped, -1, units.sloped_lower - _NARROWEST),
        ]
        first = list(accumulate((len(block[0]) for block in blocks), initial=self.ratings.stop))
        self.uppers, self.lowers, self.angles, self.hinges, *_ = map(slice, first, first[1:])
        self.rows = first[-1]
        count, column, value, limit = map(np.concatenate, zip(*blocks, strict=True))
        present = limit < _FAR
        self.present = np.concatenate([self.rated.ravel(), present])  # (limits,) those that exist

        balance = np.arange(2 * n).reshape(n, 2).T.ravel()  # the units have the active rows first
        injected = of_units(units.injection, -1, units.standing_loss)
        self._injections = len(injected[1])
        limits = np.arange(self.ratings.stop, self.rows)
        self._row = np.concatenate([balance.repeat(injected[0]), limits.repeat(count)])
        self._column = np.concatenate([injected[1], column])
        self._value = np.concatenate([injected[2], value * present.repeat(count)])
        self._limit = np.zeros(self.rows)
        self._limit[balance], self._limit[limits] = injected[3], np.where(present, limit, 1.0)

    def _pattern(self) -> Pattern:
        local, buses, k = self._local, np.arange(self.balances), self._injections
        ratings = np.arange(self.ratings.start, self.ratings.stop).repeat(4)
        entries = [
            (np.tile(self._balance_of_end, 4), local.repeat(2)),
            (buses, buses - buses % 2),
            (self._row[:k], self._column[:k]),
            (ratings, np.tile(local.T.ravel(), len(self.rated))),
            (self._row[k:], self._column[k:]),
        ]
        row, column = map(np.concatenate, zip(*entries, strict=True))
        i, j = (np.concatenate([local[side].ravel(), np.arange(self.size)]) for side in (_I, _J))
        return Pattern(self.size, self.balances, row, column, self.rows, i, j)

    def nearest_to(self, x: Array, weight: float) -> "Problem":
        """The same constraints, with the squared distance from x for the cost."""
        other = copy(self)
        other.quadratic = np.full(self.size, weight)
        other.linear, other.constant = -2 * weight * x, weight * x @ x
        other.fixed = self.fixed.copy()
        other.fixed[2 * self.references + 1] = False  # x settles the angles
        return other

    def voltage(self, x: Array) -> Array:
        return np.exp(x[: self.balances].view(complex))

    def linear_pull(self, y: Array) -> Array:
        """(variables,) what the linear entries add to the Lagrangian's gradient."""
        return np.bincount(self._column, self._value * y[self._row], self.size)

    def flows(self, x: Array, load: Array) -> Flows:
        """`load` is (buses,) complex."""
        voltage, square = self.voltage(x), np.exp(2 * x[: self.balances : 2])
        at_end = square[self.near]
        own = self._y_own * at_end
        cross = self._y_far * voltage[self.near] * voltage.conj()[self.far]
        power = own + cross
        rows = np.bincount(self._row, self._value * x[self._column], self.rows) - self._limit
        balance = rows[: self.balances]
        balance += np.bincount(self._balance_of_end, power.view(float), self.balances)
        balance += (self._y_shunt * square + load).view(float)
        # A rating r is the row (|S|^2 - r^2) / 2r, with r^2 |V|^2 for r^2 if it limits the current.
        room = self.rating.copy()
        if len(room) > 1:
            room[1] *= np.where(self.rated[1], at_end, 1.0)
        rows[self.ratings] = 0.5 * ((power * power.conj()).real * self._weight - room).ravel()
        return Flows(square, own, cross, power, rows)

    def derivatives(self, flows: Flows, y: Array) -> tuple[Array, Array, Array]:
        """The entries of the balances' and limits' Jacobians, and of the Lagrangian's Hessian."""
        slope = _RATE * flows.cross
        slope[0] += 2 * flows.own
        shunt = 2 * self._y_shunt * flows.square
        toward = flows.power.conj()
        rated = (toward * slope).real * self._weight[:, None]
        z = y[self.ratings].reshape(self.rated.shape)
        pressure = (z * self._weight).sum(axis=0)
        lam = y[: self.balances].view(complex).conj()
        value = lam[self.near] + pressure * toward  # the Lagrangian has Re(value S) for each end
        ends = (_CURVATURE * (value * flows.cross) + (pressure * slope.conj())[_I] * slope[_J]).real
        ends[0] += 4 * (value * flows.own).real
        if len(rated) > 1:
            room = self.rated[1] * self.rating[1] * flows.square[self.near]
            rated[1, 0] -= room
            ends[0] -= 2 * z[1] * room
        diagonal = 2 * self.quadratic
        diagonal[: self.balances : 2] += 2 * (lam * shunt).real
        injections, limits = self._value[: self._injections], self._value[self._injections :]
        return (
            np.concatenate([slope.view(float), shunt.view(float), injections], axis=None),
            np.concatenate([rated.transpose(0, 2, 1), limits], axis=None),
            np.concatenate([ends, diagonal], axis=None),
        )

    def primal(self, x: Array) -> Primal:
        voltage = self.voltage(x)
        return read_primal(self.grid, x[self.balances :], np.abs(voltage) ** 2, voltage)

    def prediction(self, x: Array, y: Array) -> DualPrediction:
        """The multipliers in $/h per unit, for the relaxation's form of each constraint."""
        n, y, voltage = self.grid.n_bus, self.price * y, self.voltage(x)
        size = np.abs(voltage)
        on_ratings = y[self.ratings].reshape(self.rated.shape) * self._weight / 2
        on_current = on_ratings[1:].sum(axis=0) * size[self.near] ** 2
        on_angles = y[self.angles].reshape(2, -1)
        on_logs = (y[self.uppers] - y[self.lowers])[:n]
        lam = y[: 2 * n].reshape(n, 2).T.ravel()
        angle = on_angles[0] - on_angles[1]
        return from_polar(self.grid, voltage, lam, on_ratings[0], on_current, on_logs / size, angle)


def _units(grid: Grid, unchanged: UnitModel | None) -> UnitModel:
    """Without kinks and capability lines, changes leave the units' matrices as they are."""
    gen = grid.gen
    if unchanged is None or len(unchanged.knot) or gen.capability is not None:
        return build_units(grid)
    names = ("lower", "upper", "linear", "quadratic")
    values = np.array([getattr(unchanged, name) for name in names])
    values[:, : grid.n_gen] = gen.pmin, gen.pmax, gen.cost.c1, gen.cost.c2
    values[:2, grid.n_gen + grid.n_dcline :][:, : grid.n_gen] = gen.qmin, gen.qmax
    constant = gen.cost.c0.sum() + grid.dcline.cost.c0.sum()
    return replace(unchanged, constant=constant, **dict(zip(names, values, strict=True)))
