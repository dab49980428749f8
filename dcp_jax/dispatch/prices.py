"""What an operating point and its multipliers say: flows, and the price of each limit that binds.

Arrays have a trailing batch axis.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from dcp_jax.duals import DualPrediction
from dcp_jax.grid.model import Array, Grid
from dcp_jax.primal import Primal
from dcp_jax.verify.dispatch import TOLERANCE


class Flows:
    """Of each branch, at its from end and at its to end."""

    def __init__(self, grid: Grid, voltage: Array) -> None:
        self._grid, self._size = grid, abs(voltage)
        v_f, v_t = voltage[grid.topology.f_bus], voltage[grid.topology.t_bus]
        currents = grid.y_ff * v_f + grid.y_ft * v_t, grid.y_tf * v_f + grid.y_tt * v_t
        self._power = v_f * currents[0].conj(), v_t * currents[1].conj()
        self._apparent, self._across = [abs(x) for x in self._power], v_f * v_t.conj()
        self._current = [] if grid.imax is None else [abs(x) for x in currents]

    def binding(self, y: DualPrediction, price: float) -> DualPrediction:
        """An interior method leaves a trace of a multiplier on every limit. This keeps those that
        exceed their limit's slack, in units of a typical price."""
        grid, kept = self._grid, dict[str, Array]()
        for end, apparent in zip(("fr", "to"), self._apparent, strict=True):
            nu = {name: getattr(y, name) for name in (f"nu_p_{end}", f"nu_q_{end}")}
            binds = sum(map(abs, nu.values())) > price * (grid.smax - apparent)
            kept |= {name: np.where(binds, x, 0.0) for name, x in nu.items()}
        slacks = {
            f"mu_current_{end}": grid.imax - x
            for end, x in zip(("fr", "to"), self._current, strict=False)
        }
        for name, limit, sign in (
            ("mu_angle_min", grid.angmin, 1),
            ("mu_angle_max", grid.angmax, -1),
        ):
            slack = (
                sign * (self._across * np.exp(-1j * np.nan_to_num(limit, posinf=0, neginf=0))).imag
            )
            slacks[name] = np.where(np.isfinite(limit), abs(slack), np.inf)
        for name, slack in slacks.items():
            kept[name] = np.where(getattr(y, name) > price * slack, getattr(y, name), 0.0)
        return replace(y, **kept)

    def fields(self, point: Primal, y: Any, dual: Any, price: float) -> dict[str, Array]:
        """Those of `DispatchResult`, from `binding` multipliers and their completion."""
        grid, base, gen, dc = self._grid, self._grid.base_mva, self._grid.gen, self._grid.dcline
        loading = np.maximum(*self._apparent) / grid.smax.clip(1e-9)
        at_from, at_to = np.hypot(y.nu_p_fr, y.nu_q_fr), np.hypot(y.nu_p_to, y.nu_q_to)
        if grid.imax is not None:
            loading = np.maximum(loading, np.maximum(*self._current) / grid.imax.clip(1e-9))
            at_from = at_from + 2 * y.mu_current_fr * self._current[0]
            at_to = at_to + 2 * y.mu_current_to * self._current[1]

        def at_limit(worth: Array, low: Array, value: Array, high: Array) -> Array:
            slack = np.where(worth > 0, high - value, value - low).clip(TOLERANCE)
            return np.where(abs(worth) > price * slack, worth, 0.0)

        own = slice(grid.n_gen)
        found = {
            "pg_price": at_limit(
                (dual.mu_pg_max - dual.mu_pg_min)[own], gen.pmin, point.pg, gen.pmax
            ),
            "qg_price": at_limit(
                (dual.mu_qg_max - dual.mu_qg_min)[own], gen.qmin, point.qg, gen.qmax
            ),
            "capability_price": 0 * point.qg,
            "dc_price": at_limit(_dc_profit(grid, y, point.p_dc), dc.pmin, point.p_dc, dc.pmax),
            "congestion_price": at_from + at_to,
            "congestion_price_to": at_to,
            "price": y.lam_p,
            "reactive_price": y.lam_q,
        }
        if (lines := gen.capability) is not None:
            low, high = (
                lines.low + lines.low_slope * point.pg,
                lines.high + lines.high_slope * point.pg,
            )
            worth = (dual.mu_capability_max - dual.mu_capability_min)[own]
            found["capability_price"] = at_limit(worth, low, point.qg, high)
        return {name: x / base for name, x in found.items()} | {
            "angle_price": (y.mu_angle_max - y.mu_angle_min) * abs(self._across),
            "voltage_price": at_limit(2 * self._size * y.mu_w, grid.vmin, self._size, grid.vmax),
            "flow_fr": self._power[0],
            "flow_to": self._power[1],
            "loading": loading,
        }


def _dc_profit(grid: Grid, y: DualPrediction, flow: Array) -> Array:
    dc, at = grid.dcline, grid.topology
    kinks = (dc.cost.kink * (flow[:, None] > dc.cost.knot)).sum(axis=1)
    earned = (1 - dc.loss1) * y.lam_p[at.dc_t_bus] - y.lam_p[at.dc_f_bus]
    return earned - dc.cost.c1 - 2 * dc.cost.c2 * flow - kinks
