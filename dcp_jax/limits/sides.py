"""The places where limits sit, and the grid's data there."""

from dataclasses import dataclass

import numpy as np

from dcp_jax.grid.model import Array, Grid
from dcp_jax.xla.staging import xp


@dataclass(frozen=True, eq=False)
class Sides:
    """Every family has two limits per branch: at its from and to end, or a lower and an upper one.

    Data comes with a row per chosen limit, and with the grid's trailing batch axis if it has one.
    """

    grid: Grid
    branch: Array  # (limits,) positions; or slice(None), which reads every branch without a gather
    second: Array  # true at a to end or an upper limit; one bool goes with the slice

    @classmethod
    def both(cls, grid: Grid) -> tuple["Sides", "Sides"]:
        """The first side of every branch, and the second."""
        return cls(grid, slice(None), False), cls(grid, slice(None), True)

    @classmethod
    def at(cls, grid: Grid, index: Array) -> "Sides":
        """The limits at these positions in [first sides, second sides]."""
        second, branch = np.divmod(index, max(grid.n_branch, 1))
        return cls(grid, branch, second.astype(bool).reshape(-1, *[1] * (grid.smax.ndim - 1)))

    @property
    def whole(self) -> bool:
        return isinstance(self.branch, slice)

    @property
    def f_bus(self) -> Array:
        return self.grid.topology.f_bus[self.branch]

    @property
    def t_bus(self) -> Array:
        return self.grid.topology.t_bus[self.branch]

    @property
    def bus(self) -> Array:
        """The bus at each branch end."""
        return np.where(np.ravel(self.second), self.t_bus, self.f_bus)

    @property
    def admittances(self) -> tuple[Array, Array]:
        """(a, c) such that the current into the branch at each end is a V_f + c V_t."""
        grid, k = self.grid, self.branch
        return self.pick(grid.y_ff[k], grid.y_tf[k]), self.pick(grid.y_ft[k], grid.y_tt[k])

    def pick(self, first: Array, second: Array) -> Array:
        """For each limit, the value that belongs to its side."""
        if self.whole:
            return second if self.second else first
        return xp.where(self.second, second, first)
