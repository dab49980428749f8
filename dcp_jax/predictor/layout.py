"""Which multipliers a proxy predicts, and their order in its output vector."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Literal, NamedTuple

import numpy as np

from dcp_jax.completion.soc import bus_pairs
from dcp_jax.duals import DualPrediction
from dcp_jax.grid.model import Array, Grid
from dcp_jax.limits import FAMILIES, Family, Multipliers, Sides
from dcp_jax.limits.bus_currents import allowed_buses
from dcp_jax.xla.indexing import add_rows
from dcp_jax.xla.staging import array_module, xp

Completion = Literal["cholesky", "eig", "soc"]
Relaxation = Literal["sdp+", "sdp", "soc"]


class Parts(NamedTuple):
    """The output vector, cut along its first axis."""

    lam_p: Array
    lam_q: Array
    voltage: Array  # cholesky: mu_w; eig: empty; soc: the log ratio of each bus pair
    roots: Array  # one for each of `Layout.buses`; its square is rho_bus
    limits: list[Multipliers]  # of each family that has a listed limit

    @property
    def rows(self) -> list[Array]:
        """The pieces in the order of the output vector."""
        return [*self[:4], *(x for multipliers in self.limits for x in multipliers.values)]


@dataclass(frozen=True, eq=False)
class Layout:
    """Multipliers of limits that are not listed here are 0."""

    listed: Mapping[str, Array]  # by family, rising positions in [first sides, second sides]
    completion: Completion
    strengthened: bool = False  # whether the relaxation is sdp+
    flows: Array | None = None  # (2, branches) the usual power into each end, for `Family.pull`
    # The buses whose currents have a multiplier, rising.
    buses: Array = field(default_factory=lambda: np.zeros(0, np.int64))
    # The listed implied currents that training treats as `training.covers`.
    covers: Array = field(default_factory=lambda: np.zeros(0, np.int64))

    @classmethod
    def full(cls, grid: Grid, completion: Completion, strengthened: bool = False) -> "Layout":
        """Every limit that the grid has in the relaxation."""
        listed = {
            family.name: np.flatnonzero(np.r_[*map(family.exists, Sides.both(grid))])
            for family in FAMILIES
            if strengthened or not family.strengthens
        }
        return cls(listed, completion, strengthened)

    def widest(self, grid: Grid) -> "Layout":
        """The full layout of the same completion and relaxation."""
        return replace(self, listed=Layout.full(grid, self.completion, self.strengthened).listed)

    @property
    def relaxation(self) -> Relaxation:
        return "soc" if self.completion == "soc" else "sdp+" if self.strengthened else "sdp"

    @property
    def families(self) -> list[tuple[Family, Array]]:
        """Those with a listed limit, each with its list."""
        return [(f, self.listed[f.name]) for f in FAMILIES if len(self.listed.get(f.name, ()))]

    def fits(self, grid: Grid) -> bool:
        """Whether it lists only limits that the grid has, each once."""
        full = self.widest(grid).listed
        lists = [(own, full.get(name, ())) for name, own in self.listed.items()]
        lists.append((self.buses, allowed_buses(grid) if len(self.buses) else ()))
        return all(np.array_equal(own, np.intersect1d(own, known)) for own, known in lists)

    def voltages(self, grid: Grid) -> int:
        """The number of outputs that the completion turns into mu_w."""
        if self.completion == "soc":
            return len(bus_pairs(grid.topology).first)
        return grid.n_bus if self.completion == "cholesky" else 0

    def size(self, grid: Grid) -> int:
        limits = sum(len(family.fields) * len(index) for family, index in self.families)
        return 2 * grid.n_bus + self.voltages(grid) + len(self.buses) + limits

    def split(self, grid: Grid, outputs: Array) -> Parts:
        end = 0

        def cut(count: int) -> Array:
            nonlocal end
            end += count
            return outputs[end - count : end]

        at_buses = cut(grid.n_bus), cut(grid.n_bus), cut(self.voltages(grid)), cut(len(self.buses))
        limits = [
            Multipliers(family, Sides.at(grid, index), [cut(len(index)) for _ in family.fields])
            for family, index in self.families
        ]
        return Parts(*at_buses, limits)

    def places(self, grid: Grid) -> tuple[Array, Array]:
        """(outputs,) the bus that each belongs to, and the branch or else -1."""
        each = np.arange(grid.n_bus)
        voltage = bus_pairs(grid.topology).first if self.completion == "soc" else each
        buses = np.r_[each, each, voltage[: self.voltages(grid)], self.buses]
        sides = [Sides.at(grid, k) for family, k in self.families for _ in family.fields]
        branches = np.concatenate([np.full(len(buses), -1), *(at.branch for at in sides)])
        return np.concatenate([buses, *(at.bus for at in sides)]), branches

    def rows_in(self, grid: Grid, wider: "Layout") -> Array:
        """(outputs,) where these outputs lie among those of a layout that lists them all."""
        parts = wider.split(grid, np.arange(wider.size(grid)))
        kept = [
            rows[np.isin(wider.listed[family.name], self.listed.get(family.name, ()))]
            for family, _, components in parts.limits
            for rows in components
        ]
        return np.concatenate([*parts[:4], *kept])

    def prices(self, grid: Grid, parts: Parts) -> DualPrediction:
        """A prediction with the multipliers at buses, and none of the limits'."""
        zero = array_module(parts.lam_p).zeros((grid.n_branch, *parts.lam_p.shape[1:]))
        mu_w = parts.voltage if self.completion == "cholesky" else None
        y = DualPrediction(parts.lam_p, parts.lam_q, zero, zero, zero, zero, mu_w)
        if not len(self.buses):
            return y
        return replace(y, rho_bus=add_rows(xp.zeros_like(y.lam_p), self.buses, parts.roots**2))

    def outputs(self, grid: Grid, y: DualPrediction) -> Array:
        """(outputs, ...) the listed multipliers of a projected prediction with mu_w."""

        def sides(names: tuple[str, ...]) -> Array:
            given = (getattr(y, name) for name in names)
            return xp.concatenate([xp.zeros_like(y.nu_p_fr) if x is None else x for x in given])

        limits = [sides(names)[k] for f, k in self.families for names in f.fields]
        roots = xp.zeros_like(y.lam_p) if y.rho_bus is None else xp.sqrt(y.rho_bus)
        return xp.concatenate([y.lam_p, y.lam_q, y.mu_w, roots[self.buses], *limits])
