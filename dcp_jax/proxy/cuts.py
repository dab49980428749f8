"""Solved duals as cuts. Feasibility does not depend on the load, so each bounds every load."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import jax
import numpy as np
from numpy.typing import ArrayLike

from dcp_jax.completion import complete_dual
from dcp_jax.duals import Dual, DualPrediction
from dcp_jax.errors import DcpError
from dcp_jax.grid.changes import Changes, apply_changes
from dcp_jax.grid.invariants import checked_grid
from dcp_jax.grid.model import Array, Grid
from dcp_jax.proxy.batch import as_batch
from dcp_jax.proxy.frozen import fingerprint, frozen, frozen_grid, refuse_edit
from dcp_jax.verify import verify_dual
from dcp_jax.verify.check import TOLERANCE


@dataclass(frozen=True, eq=False)
class Cuts:
    """The baseline with no network: the best of a few affine lower bounds.

    Nothing in it can be edited but the grid's nominal load.
    """

    grid: Grid
    lam_p: Array  # (cuts, buses)
    lam_q: Array
    intercept: Array  # (cuts,) each dual's bound at zero load, $/h
    # `dataclasses.replace` copies these two along, which is how a swapped grid is noticed.
    _made_for: str | None = field(default=None, repr=False)
    _predictions: tuple[DualPrediction, ...] = field(default=(), repr=False)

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
        return cls(grid, lam_p, lam_q, np.array(intercepts), None, predictions)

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
            values = pd @ self.lam_p.T + qd @ self.lam_q.T + self.intercept
            prices = abs(self.lam_p.T) + abs(self.lam_q.T)
            size = (abs(pd) + abs(qd)) @ prices + abs(self.intercept)
            # The verifier may have moved the prices within its tolerance, and the sums are rounded.
            values -= (3 * TOLERANCE + (self.grid.n_bus + 4) * np.finfo(float).eps) * size
            best = np.where(np.isfinite(values), values, -np.inf).max(axis=-1)
        return best[0] if single else best

    def _completed(self, pd: Array, qd: Array, changes: Changes) -> float:
        if not self._predictions:
            raise DcpError("only cuts made by Cuts.from_duals can bound a changed grid")
        complete = partial(complete_dual, apply_changes(self.grid, changes), pd=pd, qd=qd)
        with jax.enable_x64(True):
            return max(float(complete(y).bound) for y in self._predictions)
