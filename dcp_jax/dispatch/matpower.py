"""A dispatch as a solved MATPOWER case, which a power flow reproduces."""

import io
import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from dcp_jax.cases import columns
from dcp_jax.dispatch.certificate import Dispatched
from dcp_jax.dispatch.result import served
from dcp_jax.dispatch.tables import delivered
from dcp_jax.errors import DcpError
from dcp_jax.grid.changes import Changes, changed_grid, check_changes
from dcp_jax.grid.islands import islands, joining_branches, phase_shifts, unwrapped_angles
from dcp_jax.grid.model import Array, Cost, Grid
from dcp_jax.io.files import atomic_write
from dcp_jax.loads import check_loads

_WRITTEN = ("branch_status", "gen_status", "pmin", "pmax", "cost_factor", "smax", "vmin", "vmax")
_PQ, _PV, _REFERENCE = 1, 2, 3
_NOT_ZERO = 1e-9  # MATPOWER reads a rating or an angle limit of 0 as no limit


def solved_case(
    grid: Grid, result: Dispatched, pd: Array, qd: Array, changes: Changes | None = None
) -> dict[str, Any]:
    """One instance's dispatch as a PYPOWER case: a dict of MATPOWER's tables, in MW and degrees.

    It has a row for each part of the grid, in order. A plain power flow ignores DC lines, so each
    of their ends follows the generators as a generator with a fixed output.

    Args:
        grid: the grid without `changes`, which become statuses, limits and costs.
        result: a `DispatchResult` or a `Certificate`.
    """
    pd, qd = check_loads(grid, pd, qd)
    if np.shape(result.voltage) != pd.shape or pd.ndim != 1:
        raise DcpError("a case holds one instance: pass result.take(k), pd[k] and qd[k]")
    if not np.isfinite(result.voltage).all():
        raise DcpError("this instance has no dispatch to write")
    if priced := getattr(result, "shed", None) is not None:
        pd, qd = served(pd, qd, vars(result)["shed"])
    (changes := check_changes(grid, changes)).require_only(_WRITTEN, "a solved case")
    changed, base, given = changed_grid(grid, changes), grid.base_mva, changes.given
    gen, at = _generators(changed, result, given.get("gen_status", True))
    rated = replace(grid, smax=given.get("smax", grid.smax))  # a branch that is out keeps its data
    branch, shunt = _branches(rated, result.voltage, joining_branches(changed))

    kind, island = np.full(grid.n_bus, _PQ), islands(changed)
    running = np.flatnonzero(gen["GEN_STATUS"])
    kind[at[running]] = _PV
    # Each island's reference is its generator with the widest range.
    widest = running[np.argsort(gen["PMIN"][running] - gen["PMAX"][running], kind="stable")]
    kind[at[widest[np.unique(island[at[widest]], return_index=True)[1]]]] = _REFERENCE
    kind[~np.isin(island, island[at[running]])] = columns.ISOLATED
    first = np.unique(island, return_index=True)[1][island]
    known = len(grid.origin.base_kv or ()) == grid.n_bus
    base_kv = np.array(grid.origin.base_kv if known else 0.0)
    bus = {
        "BUS_I": bus_numbers(grid),
        "BUS_TYPE": kind,
        "PD": base * pd,
        "QD": base * qd,
        "GS": base * shunt.real,
        "BS": base * shunt.imag,
        "BUS_AREA": 1 if len(grid.origin.areas or ()) != grid.n_bus else grid.origin.areas,
        "VM": np.abs(result.voltage),
        "VA": np.degrees(
            unwrapped_angles(changed, result.voltage) + np.angle(result.voltage[first])
        ),
        "BASE_KV": np.where(base_kv > 0, base_kv, 1.0),  # pandapower divides by it
        "ZONE": 1,
        "VMAX": changed.vmax,
        "VMIN": changed.vmin,
        "LAM_P": getattr(result, "price", 0.0),
        "LAM_Q": getattr(result, "reactive_price", 0.0),
    }
    units = changed.gen, grid.dcline
    costs = [
        _cost_row(x.cost, k, x.pmin[k], x.pmax[k], base) for x in units for k in range(len(x.pmin))
    ]
    for row in costs[grid.n_gen :]:  # a from end generates minus the line's flow
        _mirror(row)
    costs += [[columns.POLYNOMIAL, 0, 0, 2, 0, 0]] * grid.n_dcline  # the to ends are free
    width = max(map(len, costs), default=6)
    if priced:
        bus, gen, branch = (
            a | b for a, b in zip((bus, gen, branch), _multipliers(grid, result), strict=True)
        )
    return {
        "version": "2",
        "baseMVA": base,
        "bus": _table(columns.BUS[: 17 if priced else 15 if hasattr(result, "price") else 13], bus),
        "gen": _table(columns.GEN[: 25 if priced else 21], gen),
        "branch": _table(columns.BRANCH[: 21 if priced else 17], branch),
        "gencost": np.array([[*row, *[0] * (width - len(row))] for row in costs], float),
    }


def _multipliers(grid: Grid, result: Any) -> list[dict[str, Array]]:
    """The MU columns of the buses, the generators and the branches."""

    def sides(name: str, signed: Array) -> dict[str, Array]:
        return {f"MU_{name}MAX": signed.clip(0), f"MU_{name}MIN": (-signed).clip(0)}

    active, reactive = (
        np.pad(x, (0, 2 * grid.n_dcline)) for x in (result.pg_price, result.qg_price)
    )
    at_to = result.congestion_price_to
    ratings = {"MU_SF": result.congestion_price - at_to, "MU_ST": at_to}
    angles = sides("ANG", np.radians(result.angle_price))
    return [
        sides("V", result.voltage_price),
        sides("P", active) | sides("Q", reactive),
        ratings | angles,
    ]


def bus_numbers(grid: Grid) -> Array:
    """MATPOWER's numbers start at 1, so those of a grid with a bus 0 are all raised by 1."""
    return grid.bus_ids + max(0, 1 - grid.bus_ids.min())


def _table(names: tuple[str, ...], values: dict[str, Any]) -> Array:
    return np.column_stack(np.broadcast_arrays(*(values.get(name, 0.0) for name in names))) + 0.0


def _generators(grid: Grid, result: Dispatched, running: Array) -> tuple[dict[str, Any], Array]:
    """The table's columns, and the position of each row's bus."""
    gen, dc, topology = grid.gen, grid.dcline, grid.topology
    at = np.r_[topology.gen_bus, topology.dc_f_bus, topology.dc_t_bus]
    ends = np.r_[-result.p_dc, delivered(grid, result.p_dc)]
    powers = {
        "PG": (result.pg, ends),
        "QG": (result.qg, result.q_dc_fr, result.q_dc_to),
        "QMAX": (gen.qmax, dc.qmax_fr, dc.qmax_to),
        "QMIN": (gen.qmin, dc.qmin_fr, dc.qmin_to),
        "PMAX": (gen.pmax, ends),
        "PMIN": (gen.pmin, ends),
    }
    # PYPOWER shares a bus's reactive power in proportion to the ranges, which must be finite.
    table = {k: np.clip(grid.base_mva * np.concatenate(x), -1e9, 1e9) for k, x in powers.items()}
    status = np.r_[np.broadcast_to(running, grid.n_gen), np.ones(len(ends))]
    table |= {"GEN_BUS": bus_numbers(grid)[at], "VG": np.abs(result.voltage[at])}
    return table | {"MBASE": grid.base_mva, "GEN_STATUS": status}, at


def _branches(grid: Grid, voltage: Array, live: Array) -> tuple[dict[str, Any], Array]:
    """The table's columns, and each bus's shunt with what MATPOWER's branch model cannot hold."""
    f, t, base, joins = (
        grid.topology.f_bus,
        grid.topology.t_bus,
        grid.base_mva,
        joining_branches(grid),
    )
    if (uneven := ~np.isclose(abs(grid.y_ft), abs(grid.y_tf), 1e-9, 0)).any():
        raise DcpError(
            f"{grid.name}: the impedance of branch {grid.branch_ids[uneven.argmax()]} depends on "
            "the direction, which a MATPOWER case cannot hold"
        )
    usable = (grid.y_ff != 0) & (grid.y_tt != 0)
    ratio = np.sqrt(np.abs(np.where(usable, grid.y_tt, 1) / np.where(usable, grid.y_ff, 1)))
    shift = phase_shifts(grid)
    series = np.where(joins, -grid.y_tf * ratio * np.exp(1j * shift), -1j)
    charging = (grid.y_tt - series).imag * joins
    own, shunt = series + 1j * charging, np.array(grid.y_shunt)
    np.add.at(shunt, f, live * (grid.y_ff - own / ratio**2))
    np.add.at(shunt, t, live * (grid.y_tt - own))
    into_from = live * voltage[f] * np.conj(own / ratio**2 * voltage[f] + grid.y_ft * voltage[t])
    into_to = live * voltage[t] * np.conj(grid.y_tf * voltage[f] + own * voltage[t])

    def degrees(limit: Array, sign: int) -> Array:
        return np.where(limit == 0, sign * _NOT_ZERO, np.clip(np.degrees(limit), -360, 360))

    table = {
        "F_BUS": bus_numbers(grid)[f],
        "T_BUS": bus_numbers(grid)[t],
        "BR_R": _without_dust((1 / series).real, 1 / series),
        "BR_X": _without_dust((1 / series).imag, 1 / series),
        "BR_B": 2 * _without_dust(charging, series),
        "RATE_A": np.where(np.isfinite(grid.smax), np.maximum(base * grid.smax, _NOT_ZERO), 0.0),
        "TAP": np.where((abs(ratio - 1) < 1e-14) & (abs(shift) < 1e-14), 0.0, ratio),
        "SHIFT": np.degrees(_without_dust(shift, 1.0)),
        "BR_STATUS": live,
        "ANGMIN": degrees(grid.angmin, -1),
        "ANGMAX": degrees(grid.angmax, 1),
    }
    flows = (into_from.real, into_from.imag, into_to.real, into_to.imag)
    table |= {name: base * flow for name, flow in zip(("PF", "QF", "PT", "QT"), flows, strict=True)}
    size = np.bincount(np.r_[f, t], np.tile(abs(series), 2), grid.n_bus)
    return table, _without_dust(shunt.real, size) + 1j * _without_dust(shunt.imag, size)


def _without_dust(values: Array, beside: Array) -> Array:
    """Zero what is only the rounding error of undoing the admittances."""
    return np.where(np.abs(values) < 1e-14 * np.abs(beside), 0.0, values)


def _cost_row(cost: Cost, k: int, low: float, high: float, base: float) -> list[float]:
    """MATPOWER's row: the model, start-up and shut-down costs, a count, and then either c2, c1 and
    c0 or the pairs (MW, $/h)."""
    knots = cost.knot[k][cost.kink[k] > 0]
    if not len(knots):
        return [columns.POLYNOMIAL, 0, 0, 3, cost.c2[k] / base**2, cost.c1[k] / base, cost.c0[k]]
    first = low if -np.inf < low < knots.min() else knots.min() - 1
    last = high if knots.max() < high < np.inf else knots.max() + 1
    p = np.unique([first, *knots, last])
    value = cost.c0[k] + cost.c1[k] * p + np.maximum(p[:, None] - cost.knot[k], 0) @ cost.kink[k]
    return [columns.PW_LINEAR, 0, 0, len(p), *np.column_stack([base * p, value]).ravel()]


def _mirror(row: list[float]) -> None:
    """Turn a `_cost_row` of p into one of -p."""
    if row[0] == columns.POLYNOMIAL:
        row[5] = -row[5]
    else:
        row[4:] = (np.reshape(row[4:], (-1, 2))[::-1] * [-1, 1]).ravel()


def write_case(path: Path, case: dict[str, Any]) -> None:
    """Write a MATLAB .mat file if the path ends so, and otherwise MATPOWER's text."""
    with atomic_write(path) as stream:
        if path.suffix.lower() == ".mat":
            from scipy.io import savemat

            savemat(stream, {"mpc": case})
            return
        text, name = io.StringIO(), re.sub(r"[^A-Za-z0-9]", "_", path.stem)
        text.write(f"function mpc = {name if name[:1].isalpha() else f'case_{name}'}\n")
        text.write(f"mpc.version = '2';\nmpc.baseMVA = {float(case['baseMVA'])!r};\n")
        headers = {"bus": columns.BUS, "gen": columns.GEN, "branch": columns.BRANCH}
        for field, names in (headers | {"gencost": columns.COST}).items():
            text.write("\n%\t" + "\t".join(names[: case[field].shape[-1]]) + f"\nmpc.{field} = [\n")
            for row in case[field].tolist():
                text.write("".join(f"\t{x!r}".removesuffix(".0") for x in row) + ";\n")
            text.write("];\n")
        stream.write(text.getvalue().encode())
