"""One instance's relaxation as a `Program`, whose multipliers are those of `DualPrediction`."""

import numpy as np
from scipy import sparse

from dcp_jax.duals import DualPrediction
from dcp_jax.formulation import Model
from dcp_jax.formulation.inequalities import inequalities
from dcp_jax.formulation.network import assemble_prediction, build_network, scale_rows, spread
from dcp_jax.formulation.program import ConicPoint, Products, Program, Rows, joined, widened
from dcp_jax.formulation.units import UnitModel, select
from dcp_jax.grid.islands import joining_branches
from dcp_jax.grid.model import Array, Grid
from dcp_jax.limits.bus_currents import allowed_buses, secant, stars_at

_FAR_VOLTAGE = 100.0  # per unit; a higher limit stands for none, and would spoil the scaling
# A bus with no load allows no current, which leaves W no interior. So each bus's voltage may differ
# from what its current allows by the root of this. With less, rounding stalls the last steps.
_BUS_ROOM = 2e-8


class Relaxation:
    """The variables are the `Products` and then the `UnitModel`'s. Costs are divided by `price`."""

    def __init__(
        self,
        grid: Grid,
        model: Model,
        products: Products,
        units: UnitModel,
        price: float,
        load: tuple[Array, Array],
        bus_currents: bool = False,
    ) -> None:
        self.grid, self.units, self.price, self._products = grid, units, price, products
        self._size = size = products.size + units.size
        live = np.flatnonzero(joining_branches(grid))
        ends = grid.topology.f_bus[live], grid.topology.t_bus[live]
        self.w = select(np.arange(grid.n_bus), size)
        self.cross = (select(live, grid.n_branch).T @ self._entries(*ends)).tocsr()
        self.network = network = build_network(grid, self.w, self.cross)
        outputs = select(np.arange(products.size, size), size)

        balance = Rows(units.injection @ outputs - network.withdrawal, units.load(*load))
        self._fixed, self._box = self._boxes(outputs)
        self._families = inequalities(grid, model)
        on_branches = sparse.vstack([self.w, self.cross], format="csr")
        self._limits = [self._box] + [
            Rows(family.rows(grid, on_branches), family.scale * family.limit)
            for family in self._families.values()
        ]
        self._buses = allowed_buses(grid) if bus_currents else np.zeros(0, int)
        if len(self._buses):
            self._limits.append(self._bus_currents(*load))
        self.program = Program(
            linear=np.append(np.zeros(products.size), units.linear / price),
            quadratic=np.append(np.zeros(products.size), units.quadratic / price),
            equations=joined(balance, self._fixed),
            limits=joined(*self._limits),
            discs=Rows(network.flow[network.limited], network.smax),
            parabolas=np.zeros((2, 0), int),
            buses=units.bus,
            start=units.middle(price),
        )

    def _entries(self, i: Array, j: Array) -> sparse.csr_array:
        return widened(self._products.entries(i, j), self._size)

    def _boxes(self, outputs: sparse.csr_array) -> tuple[Rows, Rows]:
        """Those whose two limits coincide and would leave no interior, and the others."""
        grid, units = self.grid, self.units
        boxed = sparse.vstack([self.w, outputs, units.links @ outputs], format="csr")
        highest = np.where(grid.vmax > _FAR_VOLTAGE, np.inf, grid.vmax)
        lower = np.r_[grid.vmin**2, units.lower, units.low]
        upper = np.r_[highest**2, units.upper, units.high]
        fixed = lower == upper
        above, below = np.isfinite(lower) & ~fixed, np.isfinite(upper) & ~fixed
        box = joined(Rows(-boxed[above], -lower[above]), Rows(boxed[below], upper[below]))
        return Rows(boxed[fixed], lower[fixed]), box

    def _bus_currents(self, pd: Array, qd: Array) -> Rows:
        """|I|^2 + slope w <= constant, as in limits/bus_currents.py, over the bus's admittance."""
        grid, buses, count = self.grid, self._buses, len(self._buses)
        stars = stars_at(grid.topology, buses)
        own, mutual = stars.terms(grid, np.ones(count))
        i, j = np.c_[np.tile(np.arange(len(own)), (2, 1)), stars.pairs]
        by_star = select(stars.star[i], count, np.append(own, 2 * mutual.conj())).T
        squared = (by_star @ self._entries(stars.bus[i], stars.bus[j])).real
        constant, self._slope = (x[buses] for x in secant(grid, np.ones(grid.n_bus), pd, qd))
        self._scale = scale = own[:count].clip(1.0) ** -0.5
        matrix = scale_rows(scale, squared + select(buses, self._size, self._slope))
        return Rows(matrix, scale * constant + _BUS_ROOM / scale)

    def outputs(self, x: Array) -> Array:
        return x[self._products.size : self._size]

    def prediction(self, point: ConicPoint) -> DualPrediction:
        """It ignores the multipliers of any rows that were added to the program."""
        grid, n = self.grid, self.grid.n_bus
        ends = np.cumsum([len(rows.right) for rows in self._limits])
        on_box, *on_families = np.split(self.price * point.on_limits, ends)
        lam, on_fixed, _ = np.split(self.price * point.prices, [2 * n, 2 * n + len(self._fixed[1])])
        mu_w = (on_box @ self._box.matrix - on_fixed @ self._fixed.matrix)[:n]
        named = zip(self._families.items(), on_families, strict=False)
        others = {name: family.multipliers(grid, z) for (name, family), z in named}
        if len(self._buses):
            rho = self._scale * on_families[-2]
            others["rho_bus"] = spread(rho, self._buses, n)
            mu_w[self._buses] += self._slope * rho
        nu = spread(self.price * point.on_discs, self.network.limited, 2 * grid.n_branch)
        return assemble_prediction(lam, nu, mu_w, **others)
