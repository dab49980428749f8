"""A grid's relaxation, as a program whose multipliers are those of `DualPrediction`.

    minimize    linear . z + quadratic . z^2
    subject to  balance z = load,  and every block of offset + rows z is semidefinite

z holds entries of W, the units' outputs, and load that is shed or added at a fixed price. That
price bounds the multipliers even where the load cannot be served.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from dcp_jax.duals import DualPrediction
from dcp_jax.grid.model import Array, Grid
from dcp_jax.limits import FAMILIES, Sides
from dcp_jax.limits.bus_currents import allowed_buses, secant, stars_at
from dcp_jax.limits.family import Term
from dcp_jax.newton.cliques import Cliques, find_cliques

_SPREAD = 0.02  # on the diagonal of a clique's first slack: neighbouring voltages nearly agree
_ROOM = 1e-8  # added to every scalar limit, so that two that coincide leave an interior
_BUS_ROOM = 1e-5  # added to a bus's squared current, whose limit is 0 where the bus has no load


class Blocks(NamedTuple):
    """Hermitian matrices of one order, each flattened: offset + rows z."""

    order: int
    rows: sparse.csr_array
    offset: Array
    start: Array  # definite, and of the size that the blocks take on the path


class BusCurrents(NamedTuple):
    """Some of the `star_buses`, whose currents are limited to what this load implies."""

    buses: Array
    pd: Array  # (buses of the grid,)
    qd: Array


class Program:
    """For one concrete grid and any load, or only the load of `currents` if that is given.

    Costs are divided by `price`, in $/h per unit.
    """

    def __init__(
        self,
        grid: Grid,
        strengthened: bool,
        price: float,
        shedding: float,
        cliques: Cliques | None = None,
        currents: BusCurrents | None = None,
    ) -> None:
        """`shedding` is the cost of shedding or adding load, as a multiple of `price`."""
        self._grid, self._price, n = grid, price, grid.n_bus
        links = grid.topology if currents is None else stars_at(grid.topology, currents.buses).links
        self._cliques = cliques = cliques or find_cliques(links)
        costs = grid.gen.cost, grid.dcline.cost
        kink = np.concatenate([cost.kink[cost.kink > 0] for cost in costs])
        counts = [cliques.variables, grid.n_gen + grid.n_dcline, grid.n_gen + 2 * grid.n_dcline]
        counts += [len(kink), 4 * n]
        self._width = width = sum(counts)
        _, p, q, hinges, shed = np.split(np.arange(width), np.cumsum(counts[:-1]))

        self.linear, self.quadratic, self.start = np.zeros((3, width))
        self.linear[p] = np.concatenate([cost.c1 for cost in costs]) / price
        self.quadratic[p] = np.concatenate([cost.c2 for cost in costs]) / price
        self.linear[hinges], self.linear[shed] = kink / price, shedding
        self.start[:n] = self.start[n : cliques.variables : 2] = 1.0

        self._w = self._select(np.arange(n))
        self._across = cliques.entry(grid.topology.f_bus, grid.topology.t_bus, width)
        sheds = self._select(shed[: 2 * n]) - self._select(shed[2 * n :])
        self.balance = (self._injections(p, q) + sheds - self._withdrawals()).tocsr()

        # Each limit's own fields are read back from its block's multiplier by these rows.
        self._fields: dict[str, tuple[Array, sparse.csr_array]] = {}
        self.blocks: list[Blocks] = []
        self._add_scalars("mu_w_min", -self._w, -(grid.vmin**2))
        self._add_scalars("mu_w_max", self._w, grid.vmax**2)
        for rows, most in self._unit_limits(p, q, hinges):
            self._add_scalars(None, rows, most)
        nothing = np.zeros(len(shed))
        self.blocks.append(Blocks(1, self._select(shed), nothing, nothing + 1 / shedding))
        self._add_branch_limits(strengthened)
        self._secant_slope = np.zeros(n)
        if currents is not None:
            self._add_bus_currents(currents)
        for group in cliques.groups:
            order = group.shape[1]
            i, j = np.repeat(group, order, axis=1).ravel(), np.tile(group, order).ravel()
            start = 1 + _SPREAD * (i == j)
            self.blocks.append(Blocks(order, cliques.entry(i, j, width), np.zeros(len(i)), start))

    def load(self, pd: Array, qd: Array) -> Array:
        """The right side of the balance."""
        at, dc = self._grid.topology, self._grid.dcline
        return np.r_[pd + np.bincount(at.dc_t_bus, dc.loss0, len(pd)), qd]

    def primal(self, z: Array) -> tuple[Array, Array, Array]:
        """W's diagonal, the units' variables, and the load that is shed or added."""
        n = self._grid.n_bus
        return z[:n], z[self._cliques.variables : -4 * n], z[-4 * n :]

    def prediction(self, prices: Array, multipliers: list[Array]) -> DualPrediction:
        """From the multipliers of the balance, and the flattened ones of each of `blocks`."""
        found = {
            name: self._price * (rows @ multipliers[block]).real
            for name, (block, rows) in self._fields.items()
        }
        mu_w = found.pop("mu_w_max") - found.pop("mu_w_min")
        mu_w += self._secant_slope * found.get("rho_bus", 0.0)
        lam_p, lam_q = np.split(self._price * prices, 2)
        return DualPrediction(lam_p=lam_p, lam_q=lam_q, mu_w=mu_w, **found)

    def _select(self, columns: Array, weight: Array = 1.0, width: int = 0) -> sparse.csr_array:
        """The map from z to weight x z[columns]."""
        entries = weight + np.zeros(len(columns)), columns, np.arange(len(columns) + 1)
        return sparse.csr_array(entries, (len(columns), width or self._width))

    def _injections(self, p: Array, q: Array) -> sparse.csr_array:
        at, dc, n = self._grid.topology, self._grid.dcline, self._grid.n_bus
        sources = np.r_[at.gen_bus, at.dc_f_bus, at.dc_t_bus]
        values = np.r_[np.ones(len(at.gen_bus)), -np.ones(len(dc.loss1)), 1 - dc.loss1]
        places = np.r_[sources, n + sources], np.r_[p, p[len(at.gen_bus) :], q]
        return sparse.csr_array((np.r_[values, np.ones(len(q))], places), (2 * n, self._width))

    def _withdrawals(self) -> sparse.csr_array:
        """What the network takes from each bus: conj(Y) times W, summed along its row."""
        grid, buses = self._grid, np.arange(self._grid.n_bus)
        f, t = grid.topology.f_bus, grid.topology.t_bus
        i, j = np.r_[buses, f, f, t, t], np.r_[buses, f, t, f, t]
        y = np.r_[grid.y_shunt, grid.y_ff, grid.y_ft, grid.y_tf, grid.y_tt]
        power = self._select(i, y.conj(), len(buses)).T @ self._cliques.entry(i, j, self._width)
        return sparse.vstack([power.real, power.imag])

    def _unit_limits(self, p: Array, q: Array, hinges: Array) -> Iterator[tuple[Array, Array]]:
        """(rows, most) for rows z <= most."""
        gen, dc = self._grid.gen, self._grid.dcline
        outputs = self._select(np.r_[p, q])
        yield outputs, np.r_[gen.pmax, dc.pmax, gen.qmax, dc.qmax_fr, dc.qmax_to]
        yield -outputs, -np.r_[gen.pmin, dc.pmin, gen.qmin, dc.qmin_fr, dc.qmin_to]
        if (lines := gen.capability) is not None:
            pg, qg = p[: len(gen.pmax)], self._select(q[: len(gen.pmax)])
            yield qg - self._select(pg, lines.high_slope), lines.high
            yield self._select(pg, lines.low_slope) - qg, -lines.low
        if len(hinges):  # each is at least 0, and at least its unit's output beyond a knot
            first, second = (np.nonzero(units.cost.kink > 0) for units in (gen, dc))
            owners = p[np.r_[first[0], len(gen.pmax) + second[0]]]
            knots = np.r_[gen.cost.knot[first], dc.cost.knot[second]]
            yield self._select(owners) - self._select(hinges), knots
            yield -self._select(hinges), np.zeros(len(hinges))

    def _add_branch_limits(self, strengthened: bool) -> None:
        for family in FAMILIES:
            if family.strengthens and not strengthened:
                continue
            sides = zip(Sides.both(self._grid), zip(*family.fields, strict=True), strict=True)
            for at, names in sides:
                most = np.where(family.exists(at), family.allowance(at), np.inf)
                rows = [self._value(term) for term in family.terms(at)]
                if len(rows) == 2:
                    self._add_discs(names, rows[0] + 1j * rows[1], most)
                elif np.isfinite(most).any():
                    self._add_scalars(names[0], rows[0], most)

    def _add_bus_currents(self, currents: BusCurrents) -> None:
        """|I|^2 + slope w <= constant, the secant of R^2 / w."""
        grid, n = self._grid, self._grid.n_bus
        stars = stars_at(grid.topology, currents.buses)
        own, mutual = map(np.asarray, stars.terms(grid, np.ones(len(stars.buses))))
        nodes, (first, second) = np.arange(len(own)), stars.pairs
        i, j = np.r_[nodes, first], np.r_[nodes, second]
        by_bus = self._select(stars.buses[stars.star[i]], np.r_[own, 2 * mutual.conj()], n).T
        squared = (by_bus @ self._cliques.entry(stars.bus[i], stars.bus[j], self._width)).real
        constant, self._secant_slope = secant(grid, np.ones(n), currents.pd, currents.qd)
        exists = np.isin(np.arange(n), np.intersect1d(stars.buses, allowed_buses(grid)))
        rows = squared + self._select(np.arange(n), self._secant_slope)
        self._add_scalars("rho_bus", rows.tocsr(), np.where(exists, constant + _BUS_ROOM, np.inf))

    def _value(self, term: Term) -> sparse.csr_array:
        """The map from z to each branch's V^H T V."""
        at = self._grid.topology
        value = (self._across * (2 * np.conj(term.ft))[:, None]).real
        for weight, bus in ((term.ff, at.f_bus), (term.tt, at.t_bus)):
            value = value if weight is None else value + self._select(bus, weight)
        return value.tocsr()

    def _add_scalars(self, name: str | None, rows: sparse.csr_array, most: Array) -> None:
        """rows z <= most, where that is finite."""
        kept = np.flatnonzero(np.isfinite(most))
        scale = 1 / np.maximum(abs(most[kept]), 1.0)
        pick = self._select(kept, scale, len(most))
        if name:
            self._fields[name] = len(self.blocks), pick.T
        self.blocks.append(Blocks(1, -pick @ rows, scale * most[kept] + _ROOM, np.ones(len(kept))))

    def _add_discs(self, names: tuple[str, ...], rows: sparse.csr_array, most: Array) -> None:
        """|rows z| <= most, as the blocks [[most, -rows z], [its conjugate, most]]."""
        kept = np.flatnonzero(np.isfinite(most))
        scale, first = 1 / np.maximum(most[kept], 1.0), 4 * np.arange(len(kept))
        upper, lower = (
            sparse.csr_array((scale, (first + k, kept)), (4 * len(kept), len(most))) for k in (1, 2)
        )
        for name, part in zip(names, (2, -2j), strict=True):
            self._fields[name] = len(self.blocks), part * upper.T
        offset = np.outer(scale * most[kept] + _ROOM, [1.0, 0.0, 0.0, 1.0]).ravel()
        start = np.tile([1.0, 0.0, 0.0, 1.0], len(kept))
        self.blocks.append(Blocks(2, -upper @ rows - lower @ rows.conj(), offset, start))
