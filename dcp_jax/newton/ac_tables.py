"""Instances of the AC problem as the tables of native/ac/tables.h."""

from dataclasses import replace

import numpy as np

from dcp_jax.completion.factorization.slots import lay_out
from dcp_jax.formulation.units import UnitModel
from dcp_jax.grid.islands import phase_shifts
from dcp_jax.grid.model import Array, Grid
from dcp_jax.native.tables import table

_FAR = 1e6  # a limit this large would swamp the barrier, so it is left to the verifier
_ROOM = 1e-9  # between two limits on a voltage or an angle that coincide
LEAST_RATING = 3e-7  # within the verifier's tolerance of 0


def _upper(limit: Array) -> Array:
    return np.where(limit < _FAR, limit, np.inf)


class AcTables:
    """The order of a grid's buses and branches in the kernel. Changes leave it as it is.

    The methods take that grid with a trailing batch axis, of length 1 where an array is shared.
    """

    def __init__(self, grid: Grid) -> None:
        at, m = grid.topology, grid.n_branch
        self._dc_apart = apart = at.dc_f_bus != at.dc_t_bus
        links = {
            "f_bus": np.r_[at.f_bus, at.dc_f_bus[apart]],
            "t_bus": np.r_[at.t_bus, at.dc_t_bus[apart]],
        }
        self.slots = slots = lay_out(replace(at, **links) if apart.any() else at)
        self.buses = np.argsort(slots.head_of_bus)  # in the order of work
        self.place = np.argsort(self.buses)
        self._branches = np.argsort(slots.slot_of_branch[:m], kind="stable")
        self._turned = slots.sign[self._branches] > 0
        # (2, branches) the position of each first and second end among [from ends, to ends]
        self.ends = self._branches + m * np.array([self._turned, ~self._turned])
        self.end_place = np.argsort(self.ends.T.ravel())
        self._at_ends = self.place[np.r_[at.f_bus, at.t_bus][self.ends]]
        usable = (grid.y_ff != 0) & (grid.y_tt != 0)
        ratio = abs(np.where(usable, grid.y_tt, 1) / np.where(usable, grid.y_ff, 1))
        drop = np.log(ratio) / 2 + 1j * phase_shifts(grid)
        self._no_load = np.r_[drop, -drop][self.ends[0]]

    def of_buses(self, grid: Grid, aim: Array | None, stiffness: float) -> Array:
        with np.errstate(divide="ignore"):
            low, high = np.log(grid.vmin), np.log(grid.vmax)
        columns = (
            grid.y_shunt.conj() + 0j,
            np.minimum(low, high - _ROOM),
            high,
            0j * high if aim is None else aim,
        )
        return table([], *(x[self.buses] for x in columns), stiffness * (aim is not None))

    def of_branches(self, grid: Grid) -> Array:
        def by_end(at_from: Array, at_to: Array) -> Array:
            return np.concatenate([at_from, at_to])[self.ends]

        ratings = (
            _upper(x[self._branches]).clip(LEAST_RATING) for x in (grid.smax, grid.current_limits)
        )
        return table(
            [*self._at_ends, self.slots.slot_of_branch[self._branches]],
            *by_end(grid.y_ff, grid.y_tt).conj() + 0j,
            *by_end(grid.y_ft, grid.y_tf).conj() + 0j,
            *ratings,
            *by_end(grid.angmax, -grid.angmin) + _ROOM,
            self._no_load,
        )

    def of_units(self, grid: Grid, units: UnitModel, price: float) -> tuple[Array, Array]:
        """The outputs and the links."""
        slot = np.full(units.size, -1)
        slot[grid.n_gen + np.flatnonzero(self._dc_apart)] = self.slots.slot_of_branch[
            grid.n_branch :
        ]
        far = units.injects[1].real * (slot >= 0)[:, None]
        limits = -_upper(-units.lower), _upper(units.upper)
        costs = units.linear / price, units.quadratic / price
        outputs = table(
            [*self.place[units.bus], slot], *limits, *costs, units.injects.sum(0) - far, far
        )
        return outputs, table([units.leader, units.follower], units.slope, units.low, units.high)
