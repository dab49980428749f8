"""Solved duals as cuts. Feasibility does not depend on the load, so each bounds every load."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import jax
import numpy as np
from numpy.typing import ArrayLike

from dcp_jax.completion import complete_concrete
from dcp_jax.duals import Dual, DualPrediction
from dcp_jax.errors import DcpError
from dcp_jax.grid import Array, Changes, Grid, apply_changes
from dcp_jax.grid.invariants import checked_grid
from dcp_jax.limits.bus_currents import WIDENING, secant
from dcp_jax.loads.batch import as_batch
from dcp_jax.proxy.frozen import fingerprint, frozen, frozen_grid, refuse_edit
from dcp_jax.verify import verify_dual
from dcp_jax.verify.check import TOLERANCE
from dcp_jax.xla.batching import batch_of_one


@dataclass(frozen=True, eq=False)
class Cuts:
    """The baseline with no network: the best of a few lower bounds, each affine in the load.

    A dual with `rho_bus` gives a concave one instead. `bound` uses it, and its `intercept` is -inf.
    Nothing in it can be edited but the grid's nominal load.
    """

    grid: Grid
    lam_p: Array  # (cuts, buses)
    lam_q: Array
    intercept: Array  # (cuts,) each dual's bound at zero load, $/h
    # `dataclasses.replace` copies these along, which is how a swapped grid is noticed.
    _made_for: str | None = field(default=None, repr=False)
    _predictions: tuple[DualPrediction, ...] = field(default=(), repr=False)
    _concave: tuple[tuple, ...] = field(default=(), repr=False)  # prices, rho, mu and the rest

    def __post_init__(self) -> None:
        grid = checked_grid(self.grid, widen=True)
        if self._made_for not in (None, made_for := fingerprint(grid)):
            raise refuse_edit("the grid of Cuts")
        arrays = {name: frozen(getattr(self, name)) for name in ("lam_p", "lam_q", "intercept")}
        vars(self).update(arrays, grid=frozen_grid(grid), _made_for=made_for)

    def __reduce__(self) -> tuple:
        """A copy is frozen too."""
        return Cuts, tuple(vars(self).values())

    @classmethod
    def from_duals(cls, grid: Grid, duals: Sequence[Dual]) -> "Cuts":
        """Verify the duals, whatever loads they were completed for, and keep their cuts."""
        grid = checked_grid(grid, widen=True)
        duals = [duals] if isinstance(duals, Dual) else list(duals)
        if not duals:
            raise DcpError("cuts need at least one dual")
        zero, intercepts = np.zeros(grid.n_bus), []
        for index, dual in enumerate(duals):
            if not isinstance(dual, Dual):
                advice = "pass a solution's `dual`, and leave out those that have none"
                found = (
                    "None, as after an infeasible solve" if dual is None else type(dual).__name__
                )
                raise DcpError(f"dual {index} is not a Dual but {found}; {advice}")
            # The dual's own bound is for another load, so claim none.
            check = verify_dual(grid, replace(dual, bound=-1e300), zero, zero)
            if not check.ok:
                raise DcpError(f"dual {index} is not feasible for {grid.name}: {check.violations}")
            intercepts.append(check.bound)
        lam_p, lam_q = np.array([(dual.lam_p, dual.lam_q) for dual in duals]).swapaxes(0, 1)
        predictions = tuple(jax.tree.map(np.array, dual.prediction) for dual in duals)
        concave = []
        for index, y in enumerate(predictions):
            if y.rho_bus is not None and y.rho_bus.any():
                paid = _voltage_charge(grid, y.rho_bus, y.mu_w, zero[None], zero[None], -1)[0]
                concave.append((y.lam_p, y.lam_q, y.rho_bus, y.mu_w, intercepts[index] + paid))
                intercepts[index] = -np.inf
        return cls(grid, lam_p, lam_q, np.array(intercepts), None, predictions, tuple(concave))

    def bound(self, pd: ArrayLike, qd: ArrayLike, changes: Changes | None = None) -> Array:
        """$/h: (buses,) -> scalar, (batch, buses) -> (batch,).

        Under changes a cut no longer holds, so every dual is completed again for each instance.
        """
        (pd, qd, changes), single = as_batch(self.grid, pd, qd, changes)
        if changes.given:
            best = np.array(
                [self._completed(pd[k], qd[k], changes.take(k)) for k in range(len(pd))]
            )
        else:
            values = [_affine(pd, qd, self.lam_p, self.lam_q, self.intercept)]
            for lam_p, lam_q, rho, mu, intercept in self._concave:
                charge = _voltage_charge(self.grid, rho, mu, pd, qd)[:, None]
                values.append(_affine(pd, qd, lam_p[None], lam_q[None], intercept - charge))
            every = np.hstack(values)
            best = np.where(np.isfinite(every), every, -np.inf).max(axis=-1)
        return best[0] if single else best

    def _completed(self, pd: Array, qd: Array, changes: Changes) -> float:
        if not self._predictions:
            raise DcpError("only cuts made by Cuts.from_duals can bound a changed grid")
        grid = apply_changes(self.grid, changes)
        return max(float(complete_concrete(grid, y, pd, qd).bound) for y in self._predictions)


def _doubt(buses: int) -> float:
    """The verifier may have moved the prices within its tolerance, and the sums are rounded."""
    return 3 * TOLERANCE + (buses + 4) * float(np.finfo(float).eps)


def _voltage_charge(
    grid: Grid, rho: Array, mu: Array, pd: Array, qd: Array, side: int = 1
) -> Array:
    """(batch,) at least what mu and rho_bus take from the bound; for side -1, at most that."""
    constant, slope = secant(batch_of_one(grid), rho[:, None], pd.T, qd.T, side * WIDENING)
    low, high = ((mu[:, None] - slope) * v[:, None] ** 2 for v in (grid.vmin, grid.vmax))
    size = constant + abs(low) + abs(high)
    return (constant + np.maximum(low, high) + side * _doubt(grid.n_bus) * size).sum(axis=0)


def _affine(pd: Array, qd: Array, lam_p: Array, lam_q: Array, intercept: Array) -> Array:
    """(batch, cuts) at most the exact values."""
    size = (abs(pd) + abs(qd)) @ (abs(lam_p.T) + abs(lam_q.T)) + abs(intercept)
    return pd @ lam_p.T + qd @ lam_q.T + intercept - _doubt(pd.shape[1]) * size
