"""Dispatches in the units and numbers of the case file."""

from collections.abc import Sequence

import numpy as np

from dcp_jax.dispatch.certificate import Dispatched
from dcp_jax.dispatch.result import DispatchResult
from dcp_jax.grid.model import Array, Grid


def dispatch_tables(
    grid: Grid, result: Dispatched, pd: Array, qd: Array, ids: Sequence[str] | None = None
) -> dict[str, dict[str, Array]]:
    """The columns of "buses", "generators", "dclines" if the grid has any, and "branches".

    A `Certificate` has no prices and no branches. Each table has a row per part and instance;
    instances without a dispatch are left out. Names come last, where the case has them.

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

    def known(scale: float = 1.0, **fields: str) -> dict[str, Array]:
        found = {column: getattr(result, name, None) for column, name in fields.items()}
        return {column: scale * x for column, x in found.items() if x is not None}

    def named(part: str, **positions: Array) -> dict[str, Array]:
        own = grid.names(part)
        return {} if own is None else {column: own[k] for column, k in positions.items()}

    tables = {
        "buses": table(
            bus=grid.bus_ids,
            vm_pu=np.abs(voltage),
            va_degrees=np.angle(voltage, deg=True),
            pd_mw=base * np.asarray(pd),
            qd_mvar=base * np.asarray(qd),
            **known(price_per_mwh="price", price_per_mvarh="reactive_price"),
            **known(voltage_price_per_pu="voltage_price"),
            **known(base, shed_mw="shed"),
            **named("bus", name=slice(None)),
        ),
        "generators": table(
            generator=grid.gen_ids,
            bus=grid.bus_ids[at.gen_bus],
            pg_mw=base * result.pg,
            qg_mvar=base * result.qg,
            **known(pg_price_per_mwh="pg_price", qg_price_per_mvarh="qg_price"),
            **known(capability_price_per_mvarh="capability_price"),
            **named("generator", name=slice(None)),
            **named("bus", bus_name=at.gen_bus),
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
            **known(limit_price_per_mwh="dc_price"),
            **named("bus", from_bus_name=at.dc_f_bus, to_bus_name=at.dc_t_bus),
        )
    if isinstance(result, DispatchResult) and result.flow_fr is not None:
        tables["branches"] = table(
            branch=grid.branch_ids,
            from_bus=grid.bus_ids[at.f_bus],
            to_bus=grid.bus_ids[at.t_bus],
            p_from_mw=base * result.flow_fr.real,
            q_from_mvar=base * result.flow_fr.imag,
            p_to_mw=base * result.flow_to.real,
            q_to_mvar=base * result.flow_to.imag,
            loss_mw=base * result.losses,
            loading_percent=100 * result.loading,
            congestion_price_per_mvah=result.congestion_price,
            angle_price_per_degree=np.radians(result.angle_price),
            **named("branch", name=slice(None)),
            **named("bus", from_bus_name=at.f_bus, to_bus_name=at.t_bus),
        )
    return tables


def delivered(grid: Grid, p_dc: Array) -> Array:
    """What each DC line puts into its to bus."""
    return (1 - grid.dcline.loss1) * p_dc - grid.dcline.loss0
