"""A `Program` by Clarabel."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import clarabel
import numpy as np
from scipy import sparse

from dcp_jax.errors import DcpError
from dcp_jax.formulation import Model
from dcp_jax.formulation.cliques import chordal_cliques, small_cliques
from dcp_jax.formulation.lifting import Lifting, block_order
from dcp_jax.formulation.network import compact, scale_rows
from dcp_jax.formulation.program import OUT_OF_TIME, ConicPoint, Program, Rows, joined
from dcp_jax.formulation.units import select
from dcp_jax.grid.model import Array, Grid
from dcp_jax.io.clock import Clock
from dcp_jax.io.interrupts import interruptible
from dcp_jax.solvers.options import SMALL_BLOCK, is_accurate

# "PrimalInfeasible" counts as failed until its certificate, the multipliers, has been checked.
STATUS = {
    "Solved": "optimal",
    "AlmostSolved": "inaccurate",
    "DualInfeasible": "unbounded",
    "AlmostDualInfeasible": "unbounded",
}

# The solver keeps a dense matrix per block. At about 90 bytes an entry, this many take 9 GB.
MOST_ENTRIES = 1e8

# From this many buses in a clique, the supernodal factorization beats the simple one.
SUPERNODAL = 9

# With Clarabel's own 1e-8 the last steps of an SDP lose their accuracy, and some solves stall.
# Iterative refinement must stay on with this much, or the multipliers keep a residual that costs
# the certified bound of a grid with stiff branches up to 0.1%.
REGULARIZATION = 5e-7


class ConicSolver:
    """Clarabel, with the interface of `ConicNewton`. It takes neither a start nor a target."""

    def __init__(self, lifting: Lifting, program: Program) -> None:
        self._program, self._cliques = program, lifting.cliques
        size, (squared, above) = len(program.linear), program.parabolas
        # Clarabel equilibrates rows but not offsets, and some ratings are huge stand-ins.
        self._scale = 1 / np.maximum(program.discs.right, 1.0)
        discs, top = scale_rows(self._scale, program.discs.matrix), select(above, size)
        self._rows = joined(  # right - matrix x lies in the cones
            program.equations,
            program.limits,
            _triples(
                [0 * discs.real, discs.real, discs.imag], self._scale * program.discs.right, 0
            ),
            _triples([top, top, select(squared, size)], 0.5 + 0 * above, -0.5),
            Rows(-lifting.cones, np.zeros(lifting.cones.shape[0])),
        )

    def _cones(self) -> list[Any]:
        program = self._program
        return [
            clarabel.ZeroConeT(len(program.equations.right)),
            clarabel.NonnegativeConeT(len(program.limits.right)),
            *[clarabel.SecondOrderConeT(3)] * (len(self._scale) + program.parabolas.shape[1]),
            *(
                clarabel.PSDTriangleConeT(block_order(k)) if k > 2 else clarabel.SecondOrderConeT(4)
                for k in map(len, self._cliques)
            ),
        ]

    def _build(self) -> Any:
        largest, program = max(map(len, self._cliques), default=0), self._program
        settings = clarabel.DefaultSettings()
        settings.verbose = False
        settings.max_threads = 1
        settings.direct_solve_method = "faer" if largest >= SUPERNODAL else "qdldl"
        if largest > 2:
            settings.static_regularization_constant = REGULARIZATION
        settings.presolve_enable = settings.chordal_decomposition_enable = False
        hessian, (matrix, right) = sparse.diags_array(2 * program.quadratic), self._rows
        return clarabel.DefaultSolver(
            compact(hessian), program.linear, compact(matrix), right, self._cones(), settings
        )

    def solve(
        self,
        clock: Clock,
        linear: Array | None = None,
        enough: Callable[[ConicPoint], bool] | None = None,
        accuracy: float = 0.0,
    ) -> ConicPoint:
        if linear is not None:
            self._program = replace(self._program, linear=linear)
        solver = self._build()
        solver.set_termination_callback(lambda _: clock.is_up())
        try:
            with interruptible():
                result = solver.solve()
        except BaseException as error:  # a panic in Rust is no Exception, and has no public class
            if type(error).__name__ != "PanicException":
                raise
            x, z = (np.zeros(size) for size in self._rows.matrix.shape[::-1])
            return ConicPoint("failed", str(error), -np.inf, np.inf, x, *self._multipliers(z))
        status, word = STATUS.get(str(result.status), "failed"), str(result.status)
        errors = result.obj_val, result.obj_val_dual, result.r_prim, result.r_dual
        if status == "inaccurate" and is_accurate(*errors):
            status = "optimal"
        bound = np.inf if "PrimalInfeasible" in word else result.obj_val_dual
        message, z = word.replace("CallbackTerminated", OUT_OF_TIME), np.array(result.z)
        return ConicPoint(
            status, message, bound, result.r_prim, np.array(result.x), *self._multipliers(z)
        )

    def _multipliers(self, z: Array) -> tuple[Array, Array, Array]:
        counts = len(self._program.equations[1]), len(self._program.limits[1]), 3 * len(self._scale)
        prices, on_limits, on_discs, _ = np.split(z, np.cumsum(counts))
        return -prices, on_limits, self._scale * (on_discs[1::3] + 1j * on_discs[2::3])


def _triples(maps: list[sparse.csr_array], first: Array, second: float) -> Rows:
    """The cones of (first, second, 0) plus the three maps of x."""
    by_cone = np.arange(3 * len(first)).reshape(3, -1).T.ravel()
    right = np.c_[first, second + 0 * first, 0 * first].ravel()
    return Rows(-sparse.vstack(maps, format="csr")[by_cone], right)


def choose_cliques(
    grid: Grid, pairs: Array, model: Model, block: int | None
) -> tuple[list[list[int]], int | None]:
    """Blocks that hold the (pairs, 2) buses, and the size at which they were split, if any."""
    if model == "soc":
        return pairs.tolist(), None
    cliques = (
        chordal_cliques(grid.n_bus, pairs) if block is None else small_cliques(grid, pairs, block)
    )
    entries = sum((len(clique) * block_order(len(clique))) ** 2 for clique in cliques)
    if entries <= MOST_ENTRIES:
        return cliques, block
    if model == "sdp+" and block is None:  # it is asked for its bound, and `sdp` for its optimum
        return choose_cliques(grid, pairs, model, SMALL_BLOCK)
    raise DcpError(
        f"{grid.name}: the SDP is too large: with cliques of up to {max(map(len, cliques))} "
        f"buses it has {entries:.1e} dense entries, and the limit is {MOST_ENTRIES:.0e}; "
        f"split them (--block {SMALL_BLOCK}, or block={SMALL_BLOCK}), or solve the soc model"
    )
