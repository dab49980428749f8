"""A few instances, and the best that is known of each. Only what has been checked is written."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import jax
import numpy as np

from dcp_jax.completion import complete_concrete
from dcp_jax.dispatch.effort import Effort
from dcp_jax.dispatch.prices import Flows
from dcp_jax.dispatch.result import DispatchResult, served
from dcp_jax.dispatch.shedding import with_shedding
from dcp_jax.duals import Dual, DualPrediction
from dcp_jax.gaps import proven_gap, scale
from dcp_jax.grid.changes import changed_columns
from dcp_jax.grid.model import Array, Grid
from dcp_jax.loads.batch import Batch
from dcp_jax.primal import POINT, Primal
from dcp_jax.proofs import Proof, Step, laid_out
from dcp_jax.verify.dispatch import examine_all
from dcp_jax.xla.batching import batch_of_one

_TRACE = 2e-7  # per unit; so little is left by the barrier, and is paid for but not shed
_POOR = 20.0  # %, of a gap
_CHEAPER = 1e-6  # relative; a dispatch that gains less is the same optimum again


class Worksheet:
    """The grids, the loads and whatever is offered have a trailing batch axis."""

    def __init__(self, grid: Grid, price: float, batch: Batch, effort: Effort) -> None:
        """`price` is a typical one, in $/h per unit."""
        self.intact, self.price, self.batch, self.effort = grid, price, batch, effort
        self.pd, self.qd = np.ascontiguousarray(batch.pd.T), np.ascontiguousarray(batch.qd.T)
        self.grid = changed_columns(grid, batch.changes)
        self.result = DispatchResult.blank(grid, len(batch.pd))
        self.seconds = np.full(len(batch.pd), effort.seconds(grid))  # that are left

    @cached_property
    def posed(self) -> Grid:
        """What the solvers get."""
        shed = self.effort.shed
        return self.grid if shed is None else with_shedding(self.grid, self.pd, self.qd, shed)

    def posed_point(self, point: Primal) -> Primal:
        """A point of the grid, with the instances first, as one of `posed` that sheds nothing."""
        point, more = jax.tree.map(np.transpose, point), self.posed.n_gen - self.grid.n_gen
        pg, qg = (np.pad(x, ((0, more), (0, 0))) for x in (point.pg, point.qg))
        return replace(point, pg=pg, qg=qg)

    def take(self, rows: Array) -> "Worksheet":
        """A copy of some rows."""
        sheet = Worksheet(self.intact, self.price, self.batch.take(rows), self.effort)
        sheet.result, sheet.seconds = self.result.take(rows), self.seconds[rows]
        return sheet

    def put(self, rows: Array, sheet: "Worksheet") -> None:
        self.seconds[rows] = sheet.seconds
        self._write(rows, **vars(sheet.result))

    def _write(self, rows: Any, **fields: Any) -> None:
        for name, values in fields.items():
            getattr(self.result, name)[rows] = values

    def offer_points(self, point: Primal, y: DualPrediction, path: str, usable: Any = True) -> None:
        """Points of `posed`, with their multipliers. Where the relaxation is exact, those prove the
        point optimal."""
        with np.errstate(all="ignore"):
            shed, cut = self._shed(point.pg), point.pg[self.grid.n_gen :].clip(0).sum(axis=0)
            point = self._own_units(point)
            check = examine_all(self.grid, point, *served(self.pd, self.qd, shed))
            cost = check.cost + (self.effort.shed or 0.0) * self.grid.base_mva * cut
            better = usable & check.ok & ~(self.result.cost <= cost + _CHEAPER * scale(cost))
            if not better.any():
                return
            flows = Flows(self.grid, point.voltage)
            # The rows that are left out would only lengthen the completion's search.
            y = jax.tree.map(lambda x: np.where(better, x, 0.0), flows.binding(y, self.price))
            arrays = flows.fields(point, y, self.offer_multipliers(y), self.price)
        arrays |= {name: getattr(point, name) for name in POINT} | {"shed": shed, "cost": cost}
        rows = slice(None) if better.all() else better
        self._write(rows, status="solved", path=path, **{k: x.T[rows] for k, x in arrays.items()})

    def _shed(self, pg: Array) -> Array:
        shed, own = np.zeros(self.pd.shape), self.grid.n_gen
        shed[self.posed.topology.gen_bus[own:]] = np.where(pg[own:] > _TRACE, pg[own:], 0.0)
        return np.minimum(shed, self.pd.clip(0))

    def _own_units(self, point: Primal) -> Primal:
        return replace(point, pg=point.pg[: self.grid.n_gen], qg=point.qg[: self.grid.n_gen])

    def offer_multipliers(self, y: DualPrediction) -> Dual:
        self.offer_dual(dual := complete_concrete(self.posed, y, self.pd, self.qd))
        return dual

    def offer_one_price(self) -> None:
        """The bound of a grid with no congestion, where nothing better is known."""
        if (self.gap() < _POOR).all():
            return
        local = self.grid.base_mva * np.median(self.result.price, axis=1)
        buses, zero = np.zeros(self.pd.shape), np.zeros((self.grid.n_branch, len(local)))
        price = buses + np.where(np.isnan(local), self.price, local)
        self.offer_multipliers(DualPrediction(price, buses, zero, zero, zero, zero, buses))

    def offer_dual(self, dual: Dual) -> None:
        """A completed one of `posed`."""
        if (rows := np.flatnonzero(dual.bound > self.result.bound)).size:
            multipliers = laid_out(self.intact, vars(dual) | {"mu_w": dual.mu_w})
            for row in rows.tolist():
                self.result.proof[row] = Proof.of(
                    Step.BOUND, multipliers[row], self.effort.shed_price
                )
            self.result.bound[rows] = dual.bound[rows]

    def offer_proof(self, bound: float, proof: Proof) -> None:
        """For a sheet of one row, as is the next method."""
        if bound > self.result.bound[0]:
            self._write(0, bound=bound, proof=proof)

    def rule_out(self, ray: Dual, path: str, reason: str) -> None:
        """With a verified ray."""
        multipliers = laid_out(self.intact, batch_of_one(vars(ray) | {"mu_w": ray.mu_w}))
        self.offer_proof(np.inf, Proof.of(Step.RAY, multipliers[0], self.effort.shed_price))
        self._write(0, status="infeasible", path=path, reason=reason)

    def gap(self) -> Array:
        """In %; NaN without a dispatch."""
        return proven_gap(self.result.bound, self.result.cost)

    def finished(self) -> DispatchResult:
        # Within the tolerance of feasibility a point can be a trace cheaper than the optimum.
        bound = np.fmin(self.result.bound, self.result.cost)
        return replace(self.result, gap_percent=self.gap(), bound=bound)
