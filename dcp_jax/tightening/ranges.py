"""The ranges of a part's quantities, as in proofs.py, and the rows that they imply.

Rows act on the *products*: |V|^2 at each bus, then the real parts of the branches' V_f conj(V_t),
and then the imaginary ones. docs/verification.md says why they hold.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from dcp_jax.formulation.network import build_network, scale_rows, spread
from dcp_jax.formulation.program import Rows, joined
from dcp_jax.grid.model import Array, Grid

_ROOM = 1e-8  # as `_BUS_ROOM` of formulation/relaxation.py, for a branch whose ranges are narrow


class RangeRows(NamedTuple):
    rows: Rows
    room: Array  # by which a solver may exceed each
    branches: dict[str, Array]  # for each multiplier in turn, the branches that have its row
    scale: Array  # of each row

    def named(self, multipliers: Array, branches: int) -> dict[str, Array]:
        """(branches,) each, from those of the rows."""
        ends = np.cumsum([len(k) for k in self.branches.values()])
        parts = zip(self.branches.items(), np.split(self.scale * multipliers, ends), strict=False)
        return {name: spread(values, k, branches) for (name, k), values in parts}


class Quantities:
    """Ranges are (2, quantities): the lower and upper limits of |V|, and of each p and each q."""

    def __init__(self, grid: Grid) -> None:
        n, m, self._grid = grid.n_bus, grid.n_branch, grid
        products, f, t = sparse.eye_array(n + 2 * m, format="csr"), *_ends(grid)
        cross = products[n : n + m] + 1j * products[n + m :]
        flow = build_network(grid, products[:n], cross).flow[:m]
        self.matrix = sparse.vstack([products[:n], flow.real, flow.imag], format="csr")
        own = scale_rows(abs(grid.y_ff) ** 2, products[f]) + scale_rows(
            abs(grid.y_ft) ** 2, products[t]
        )
        self._squared_current = own + scale_rows(2 * grid.y_ff * grid.y_ft.conj(), cross).real
        low, high = np.r_[grid.vmin, -grid.smax, -grid.smax], np.r_[grid.vmax, grid.smax, grid.smax]
        self.whole = np.array([low, high])

    def squared(self, ranges: Array) -> Array:
        """The same ranges for the rows of `matrix`, which hold |V|^2."""
        return np.c_[ranges[:, : self._grid.n_bus] ** 2, ranges[:, self._grid.n_bus :]]

    def burnt(self, products: Array) -> Array:
        """(branches,) about the power that each loses for no flow. It is 0 at an AC point."""
        grid, values = self._grid, self.matrix @ products
        p, q = values[grid.n_bus :].reshape(2, -1)
        excess = self._squared_current @ products - (p * p + q * q) / values[_ends(grid)[0]].clip(
            1e-3
        )
        return excess.clip(0) / abs(grid.y_ft).clip(1e-3) * (grid.y_ft != 0)

    def rows(self, ranges: Array) -> RangeRows:
        grid, n = self._grid, self._grid.n_bus
        box, moved = (x[:, n:].reshape(2, 2, -1) for x in (ranges, ranges != self.whole))
        flows = self.matrix[n : n + grid.n_branch], self.matrix[n + grid.n_branch :]
        parts, branches = [], {}
        for side, sign, word in ((0, -1, "min"), (1, 1, "max")):
            for kind, letter in enumerate("pq"):
                k = branches[f"mu_{letter}_{word}"] = np.flatnonzero(moved[side, kind])
                parts.append(Rows(sign * flows[kind][k], sign * box[side, kind, k]))
        plain = np.ones(sum(map(len, branches.values())))

        usable = np.isfinite(box).all(axis=(0, 1)) & (ranges[0, _ends(grid)[0]] > 0)
        k = np.flatnonzero(usable & moved.any(axis=(0, 1)))
        (low, high), bus = box[..., k], _ends(grid)[0][k]
        secant = sum(scale_rows((low + high)[kind], flows[kind][k]) for kind in (0, 1))
        w, scale = ranges[:, bus] ** 2, 1 / abs(grid.y_ft[k]).clip(1.0)
        least = (np.clip(0.0, low, high) ** 2).sum(axis=0) / w[1]
        most = np.maximum(low**2, high**2).sum(axis=0) / w[0]
        for word, at_w, at_l in (("min", w[0], least), ("max", w[1], most)):
            tangent = scale_rows(at_w, self._squared_current[k]) + scale_rows(
                at_l, self.matrix[bus]
            )
            right = at_w * at_l - (low * high).sum(axis=0)
            parts.append(Rows(scale_rows(scale, tangent - secant), scale * right))
            branches[f"mu_secant_{word}"] = k
        room = np.r_[0 * plain, _ROOM / scale, _ROOM / scale]
        return RangeRows(joined(*parts), room, branches, np.r_[plain, scale, scale])


def _ends(grid: Grid) -> tuple[Array, Array]:
    return grid.topology.f_bus, grid.topology.t_bus
