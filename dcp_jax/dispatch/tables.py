"""Dispatches in the units and numbers of the case file."""

from collections.abc import Sequence

import numpy as np

from dcp_jax.dispatch.certificate import Dispatched
from dcp_jax.dispatch.result import DispatchResult
from dcp_jax.grid.model import Array, Grid


def dispatch_tables(
    grid: Grid, result: Dispatched, pd: Array, qd: Array, ids: Sequence[str] | None = None
) -> dict[str, dict[str, Array]]:
    """The columns of "buses", "generators" and, if the grid has any, "dclines".

    Each has a row per part and instance; instances without a dispatch are left out.

    Args:
        result: a `DispatchResult` or a `Certificate`, of one instance or a batch.
        pd, qd: its loads, per unit.
        ids: the instances' names; by default they are numbered from 1.
    """
    voltage, at, base = np.atleast_2d(result.voltage), grid.topology, grid.base_mva
    kept = np.flatnonzero(np.isfinite(voltage).all(axis=1))
    names = np.array([str(k + 1) if ids is None else ids[k] for k in kept.tolist()], "O")

    def table(**columns: Array) -> dict[str, Array]:
        parts = next(iter(columns.values())).shape[-1]
        full = {k: np.broadcast_to(x, (len(voltage), parts))[kept] for k, x in columns.items()}
        return {"id": names.repeat(parts)} | {name: x.ravel() for name, x in full.items()}

    prices = {}
    if isinstance(result, DispatchResult):
        prices = {"price_per_mwh": result.price, "price_per_mvarh": result.reactive_price}
    tables = {
        "buses": table(
            bus=grid.bus_ids,
            vm_pu=np.abs(voltage),
            va_degrees=np.angle(voltage, deg=True),
            pd_mw=base * np.asarray(pd),
            qd_mvar=base * np.asarray(qd),
            **prices,
        ),
        "generators": table(
            generator=grid.gen_ids,
            bus=grid.bus_ids[at.gen_bus],
            pg_mw=base * result.pg,
            qg_mvar=base * result.qg,
        ),
    }
    if grid.n_dcline:
        tables["dclines"] = table(
            dcline=grid.dcline_ids,
            from_bus=grid.bus_ids[at.dc_f_bus],
            to_bus=grid.bus_ids[at.dc_t_bus],
            drawn_mw=base * result.p_dc,
            delivered_mw=base * delivered(grid, result.p_dc),
            q_from_mvar=base * result.q_dc_fr,
            q_to_mvar=base * result.q_dc_to,
        )
    return tables


def delivered(grid: Grid, p_dc: Array) -> Array:
    """What each DC line puts into its to bus."""
    return (1 - grid.dcline.loss1) * p_dc - grid.dcline.loss0
