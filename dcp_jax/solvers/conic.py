"""The SOC and chordal SDP relaxations, by Clarabel."""

import time
from typing import Any

import clarabel
import numpy as np
from scipy import sparse

from dcp_jax.duals import DualPrediction
from dcp_jax.errors import DcpError
from dcp_jax.formulation.cliques import chordal_cliques, small_cliques
from dcp_jax.formulation.inequalities import inequalities
from dcp_jax.formulation.lifting import Lifting, block_order, joined_pairs, stiffness
from dcp_jax.formulation.network import (
    assemble_prediction,
    build_network,
    compact,
    scale_rows,
    spread,
)
from dcp_jax.formulation.units import build_units, read_primal, select
from dcp_jax.grid.model import Array, Grid
from dcp_jax.io.interrupts import interruptible
from dcp_jax.solvers.options import OUT_OF_TIME, SMALL_BLOCK, is_accurate
from dcp_jax.solvers.solution import Model, Solution, Status

# "PrimalInfeasible" counts as failed until its certificate, the multipliers, has been checked.
STATUS: dict[str, Status] = {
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

_FAR_VOLTAGE = 100.0  # per unit; a higher limit stands for none, and would spoil the scaling

Rows = tuple[sparse.csr_array, Array]  # (rows, offset): offset + rows @ x lies in a cone


class ConicSolver:
    """Minimizes over x = (lifted voltages, units)."""

    def __init__(
        self, grid: Grid, model: Model, time_limit: float | None = None, block: int | None = None
    ) -> None:
        self._grid, self._time_limit = grid, time_limit
        cliques, self.block = choose_cliques(grid, joined_pairs(grid), model, block)
        self._lifting = Lifting(grid, cliques)
        self._units = build_units(grid)
        self._price = self._units.typical_price
        lifted, size = self._lifting.size, self._lifting.size + self._units.size
        self._voltages = select(np.arange(lifted), size)
        self._outputs = select(np.arange(lifted, size), size)
        self._cross = self._lifting.branch_products() @ self._voltages
        self._network = build_network(grid, self._voltages[: grid.n_bus], self._cross)
        self._inequalities = inequalities(grid, model)
        # Clarabel equilibrates rows but not offsets, and some ratings are huge stand-ins.
        self._thermal_scale = 1 / np.maximum(self._network.smax, 1.0)

        blocks = self._constraints()
        self._where: dict[str, slice] = {}
        offsets, start = [], 0
        for name, (rows, offset) in blocks.items():
            self._where[name] = slice(start, start := start + rows.shape[0])
            offsets.append(np.broadcast_to(offset, rows.shape[:1]))
        self._rows = sparse.vstack([rows for rows, _ in blocks.values()], format="csr")
        self._offset = np.concatenate(offsets)
        self._clarabel = self._build()

    def _constraints(self) -> dict[str, Rows]:
        """In the order of `_cones`."""
        grid, units, outputs = self._grid, self._units, self._outputs
        w = self._voltages[: grid.n_bus]
        boxed = sparse.vstack([w, outputs, units.sloped @ outputs], format="csr")
        lower = np.r_[grid.vmin**2, units.lower, units.sloped_lower]
        highest = np.where(grid.vmax > _FAR_VOLTAGE, np.inf, grid.vmax)
        upper = np.r_[highest**2, units.upper, units.sloped_upper]
        fixed = lower == upper  # two inequalities would leave no interior
        above, below = np.isfinite(lower) & ~fixed, np.isfinite(upper) & ~fixed
        return {
            "balance": (units.injection @ outputs - self._network.withdrawal, 0.0),
            "fixed": (boxed[fixed], -lower[fixed]),
            "lower": (boxed[above], -lower[above]),
            "upper": (-boxed[below], upper[below]),
            **{
                name: (-family.rows(grid, w, self._cross), family.scale * family.limit)
                for name, family in self._inequalities.items()
            },
            "hinge": (-units.hinge @ outputs, units.knot),
            "thermal": self._thermal_limits(),
            "cliques": (self._lifting.cones() @ self._voltages, 0.0),
        }

    def _thermal_limits(self) -> Rows:
        network, scale = self._network, self._thermal_scale
        flows = [scale_rows(scale, network.p), scale_rows(scale, network.q)]
        rows = sparse.vstack([sparse.csr_array(network.p.shape), *flows], format="csr")
        by_end = np.arange(rows.shape[0]).reshape(3, -1).T.ravel()
        return rows[by_end], np.outer(scale * network.smax, [1.0, 0.0, 0.0]).ravel()

    def _cones(self) -> list[Any]:
        equalities, linear = self._where["fixed"].stop, self._where["hinge"].stop
        return [
            clarabel.ZeroConeT(equalities),
            clarabel.NonnegativeConeT(linear - equalities),
            *(clarabel.SecondOrderConeT(3) for _ in self._network.limited),
            *(
                clarabel.PSDTriangleConeT(block_order(k)) if k > 2 else clarabel.SecondOrderConeT(4)
                for k in map(len, self._lifting.cliques)
            ),
        ]

    def _build(self) -> Any:
        largest = max(map(len, self._lifting.cliques), default=0)
        settings = clarabel.DefaultSettings()
        settings.verbose = False
        settings.max_threads = 1
        settings.direct_solve_method = "faer" if largest >= SUPERNODAL else "qdldl"
        if largest > 2:
            settings.static_regularization_constant = REGULARIZATION
        # Either of these would forbid changing the load of a problem that is set up.
        settings.presolve_enable = settings.chordal_decomposition_enable = False
        outputs, units = self._outputs, self._units
        hessian = outputs.T @ scale_rows(2 * units.quadratic / self._price, outputs)
        gradient = outputs.T @ units.linear / self._price
        return clarabel.DefaultSolver(
            compact(hessian), gradient, compact(-self._rows), self._offset, self._cones(), settings
        )

    def __call__(self, pd: Array, qd: Array) -> Solution:
        offset = self._offset.copy()
        offset[self._where["balance"]] = -np.r_[pd, qd] - self._units.standing_loss
        self._clarabel.update(b=offset)
        if self._time_limit:
            end = time.process_time() + self._time_limit
            self._clarabel.set_termination_callback(lambda _: time.process_time() > end)
        began = time.perf_counter()
        try:
            with interruptible():
                result = self._clarabel.solve()
        except BaseException as error:  # a panic in Rust is no Exception, and has no public class
            if type(error).__name__ != "PanicException":
                raise
            self._clarabel = self._build()
            return Solution("failed", time.perf_counter() - began, str(error))
        seconds = time.perf_counter() - began
        status, word = STATUS.get(str(result.status), "failed"), str(result.status)
        message = word.replace("CallbackTerminated", OUT_OF_TIME)
        if self.block is not None:
            message += f", with blocks of at most {self.block} buses"
        errors = result.obj_val, result.obj_val_dual, result.r_prim, result.r_dual
        if status == "inaccurate" and is_accurate(*errors):
            status = "optimal"
        if status == "unbounded":
            return Solution(status, seconds, message)
        prediction = self._prediction(self._price * np.array(result.z))
        if status == "failed":
            return Solution(status, seconds, message, prediction=prediction)
        lifted, u = np.split(np.array(result.x), [self._lifting.size])
        primal = read_primal(self._grid, u, lifted[: self._grid.n_bus])
        return Solution(status, seconds, message, self._units.cost(u), primal, prediction)

    def _prediction(self, z: Array) -> DualPrediction:
        grid, where = self._grid, self._where
        limits = slice(where["fixed"].start, where["upper"].stop)
        _, nu_p, nu_q = z[where["thermal"]].reshape(-1, 3).T * self._thermal_scale
        return assemble_prediction(
            z[where["balance"]],
            spread(nu_p + 1j * nu_q, self._network.limited, 2 * grid.n_branch),
            -(self._rows[limits].T @ z[limits])[: grid.n_bus],
            **{
                k: family.multipliers(grid, z[where[k]]) for k, family in self._inequalities.items()
            },
        )


def choose_cliques(
    grid: Grid, pairs: Array, model: Model, block: int | None
) -> tuple[list[list[int]], int | None]:
    """Blocks that hold the (pairs, 2) buses, and the size at which they were split, if any."""
    if model == "soc":
        return pairs.tolist(), None
    if block is not None:
        cliques = small_cliques(grid.n_bus, pairs, 1 / stiffness(grid, *pairs.T), block)
    else:
        cliques = chordal_cliques(grid.n_bus, pairs)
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
