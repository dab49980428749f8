"""A `Program` by our own interior-point method: native/conic/."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse

from dcp_jax import native
from dcp_jax.formulation.network import scale_rows
from dcp_jax.formulation.program import ACCURACY, OUT_OF_TIME, ConicPoint, Program
from dcp_jax.formulation.units import select
from dcp_jax.grid.model import Array, Grid
from dcp_jax.io.clock import Clock
from dcp_jax.native.tables import Handle, struct, struct_of_tables, succeed, table
from dcp_jax.newton.blocks import Blocks

_MOST_STEPS = 150
_PATIENCE = 4  # steps with no better bound, once rounding is what holds them back
_UNDER_WAY, _HOPELESS = 60, 0.1  # steps, by which the gap must be under this share of its first
_LOSS = 2.0  # per unit at each bus, by which the start lies inside the blocks' cones
_LEAST_RATING = 1e-3  # a disc is scaled as if it were no smaller


class _Progress(NamedTuple):
    """`ConicProgress` of newton.h."""

    cost: float
    lagrangian: float
    gap: float
    violation: float
    slope: float

    @property
    def bound(self) -> float:
        """The Lagrangian's least value, if no variable moves by more than 1."""
        return self.lagrangian - self.slope

    @property
    def error(self) -> float:
        gap = max(self.gap, abs(self.cost - self.lagrangian), self.slope / 8)
        return max(gap / (abs(self.cost) + 1e-2), self.violation / 10)


class ConicNewton:
    """It solves one program at a time, and may do so again for other linear costs."""

    def __init__(self, grid: Grid, blocks: Blocks, program: Program, voltage: Array) -> None:
        """The nearer `voltage` (buses,) is to the optimum, the fewer steps it takes."""
        self._size, self._limits = size, _ = len(program.linear), len(program.limits.right)
        equations = program.equations.matrix.tocoo()
        equations.eliminate_zeros()
        self._place, node_starts = blocks.order(program.buses, equations)
        place, order = self._place, np.argsort(self._place)
        linear = np.append(program.linear, program.equations.right)
        quadratic = np.append(program.quadratic, 0 * program.equations.right)
        self._unknowns = table([order >= size], linear[order], quadratic[order])
        self._scale = 1 / program.discs.right.clip(_LEAST_RATING)
        tables = struct_of_tables(
            node_starts.astype(np.int32),
            self._unknowns,
            table([place[size + equations.row], place[equations.col]], equations.data),
            *self._rows(program),
            blocks.orders,
            place[blocks.variables].astype(np.int32),
        )
        self._handle = Handle(native.solvers(), "dcp_conic", tables)
        ends = np.r_[grid.topology.f_bus, grid.topology.t_bus]
        admittance = np.bincount(ends, np.tile(abs(grid.y_ft), 2), grid.n_bus).clip(10.0)
        self._start = np.append(blocks.at(voltage, _LOSS / admittance), program.start)

    def _rows(self, program: Program) -> tuple[Array, Array, Array]:
        """The limits, the discs and the parabolas, as g . x + |(p + j q) . x|^2 / 2 <= limit."""
        size, (squared, above) = self._size, program.parabolas
        discs = scale_rows(self._scale, program.discs.matrix)
        parabolas = select(squared, size, 1j) - select(above, size)
        rows = sparse.vstack([program.limits.matrix, discs, parabolas], format="csr", dtype=complex)
        shape = rows.shape[0], len(self._place)
        rows = sparse.csr_array((rows.data, self._place[rows.indices], rows.indptr), shape)
        rows.eliminate_zeros()
        rows.sort_indices()
        radii = self._scale * program.discs.right
        limits = np.concatenate([program.limits.right, radii**2 / 2, 0.0 * above])
        # In the order in which the factorization reads them.
        order = np.argsort(np.append(rows.indices, 0)[rows.indptr[:-1]], kind="stable")
        rows, self._row_place = rows[order], np.argsort(order)
        is_disc = (order >= self._limits) & (order < self._limits + len(radii))
        g = np.where(np.repeat(is_disc, np.diff(rows.indptr)), 0.0, rows.data.real)
        return rows.indptr.astype(np.int32), table([rows.indices], g, rows.data - g), limits[order]

    def solve(
        self,
        clock: Clock,
        linear: Array | None = None,
        enough: Callable[[ConicPoint], bool] | None = None,
        accuracy: float = ACCURACY,
    ) -> ConicPoint:
        """The step with the best bound. `enough` sees each such step, and may end the work."""
        if linear is not None:
            self._unknowns.view(float)[self._place[: self._size], 1] = linear
        x, z, raw = np.zeros(len(self._place)), np.zeros((len(self._row_place), 3)), np.zeros(5)
        x[self._place[: self._size]] = self._start
        state, library = struct([a.ctypes.data for a in (x, z, raw)], (x, z, raw)), native.solvers()
        running = succeed(library.dcp_conic_start(self._handle, state))
        best, message, idle = (_Progress(*raw)._replace(slope=np.inf), x.copy(), z.copy()), "", 0
        first_gap = best[0].gap
        for steps in range(1, _MOST_STEPS + 1):
            running = running and succeed(library.dcp_conic_step(self._handle, state))
            if not (running and np.isfinite(raw).all()):
                break
            now, idle = _Progress(*raw.tolist()), idle + 1
            if now.bound > best[0].bound or now.error <= accuracy:
                best, idle = (now, x.copy(), z.copy()), 0
            if now.error <= accuracy or (enough and not idle and enough(self._point(*best, ""))):
                message = f"converged in {steps} steps"
            elif clock.left() <= 0:
                message = OUT_OF_TIME
            rounding = idle > _PATIENCE and best[0].gap < 3e-3 * abs(best[0].cost)
            if message or rounding or (steps > _UNDER_WAY and now.gap > _HOPELESS * first_gap):
                break
        return self._point(*best, message or "stalled")

    def _point(self, at: _Progress, x: Array, z: Array, message: str) -> ConicPoint:
        status = ("optimal", "inaccurate", "failed")[np.searchsorted([1, 100], at.error / ACCURACY)]
        z = z[self._row_place]
        discs = z[self._limits : self._limits + len(self._scale)]
        on_discs = -self._scale * (discs[:, 1] + 1j * discs[:, 2])
        x, prices = np.split(x[self._place], [self._size])
        return ConicPoint(
            status, message, at.bound, at.violation, x, prices, z[: self._limits, 0], on_discs
        )
