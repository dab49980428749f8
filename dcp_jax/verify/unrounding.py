"""The search for a feasible point among those that round to a stored one.

Each constraint alone can often be met within the rounding where no point meets all: a voltage's
error moves power from one bus to the next, and does nothing for their total. Nothing here is
trusted, but that every candidate lies within the rounding. The caller checks the rest.
"""

from collections.abc import Iterator

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from dcp_jax.grid.model import Array, Grid
from dcp_jax.primal import Primal

_STEPS, _TO_BOUNDARY = 40, 0.95


def candidates(
    grid: Grid, x: Primal, load: Array, across: Array, tolerance: float, rounding: float
) -> Iterator[tuple[Primal, Array]]:
    """(point, complex load) after each of Dikin's steps; `across` is each branch's angle."""
    gen, dc, angle = grid.gen, grid.dcline, np.angle(x.voltage)
    parts = abs(x.voltage), angle, x.pg, x.qg, load.real, load.imag, x.p_dc, x.q_dc_fr, x.q_dc_to
    given, cuts = np.concatenate(parts), np.cumsum([len(part) for part in parts])
    # An angle that was stored as a real and an imaginary part is off by up to sin(2 angle).
    reach = np.concatenate([parts[0], np.maximum(abs(angle), abs(np.sin(2 * angle))), *parts[2:]])
    free, lines = np.full(grid.n_bus, np.inf), gen.capability
    none = np.full(2 * grid.n_branch, -np.inf)
    # The variables' limits, and then those of `_rows`.
    low, high = (
        np.concatenate(side)
        for side in zip(
            *((grid.vmin, grid.vmax), (-free, free), (gen.pmin, gen.pmax), (gen.qmin, gen.qmax)),
            *((-free, free), (-free, free), (dc.pmin, dc.pmax)),
            *((dc.qmin_fr, dc.qmax_fr), (dc.qmin_to, dc.qmax_to), np.zeros((2, 2 * grid.n_bus))),
            *((none, np.tile(rating, 2)) for rating in (grid.smax, grid.current_limits)),
            (grid.angmin - across, grid.angmax - across),
            *([(lines.low, np.inf + x.pg), (-np.inf + x.pg, lines.high)] if lines else []),
            strict=True,
        )
    )
    count, low, high = len(given), low - 0.9 * tolerance, high + 0.9 * tolerance
    low[:count] = np.maximum(low[:count], given - rounding * abs(reach))
    high[:count] = np.minimum(high[:count], given + rounding * abs(reach))
    if not (low <= high).all():
        return
    # Each row's value is a variable too. All start, and stay, inside their ranges.
    z = np.concatenate([given, _rows(grid, angle, *np.split(given, cuts[:-1]))[0]])
    inset = np.minimum((high - low) / 2, np.r_[np.full(count, np.inf), rounding + 0 * z[count:]])
    z = np.clip(z, low + inset, high - inset)
    for _ in range(_STEPS):
        vm, va, pg, qg, pd, qd, *flows = now = np.split(z, cuts)[:-1]
        yield Primal.at(vm * np.exp(1j * va), pg, qg, *flows), pd + 1j * qd
        values, slope = _rows(grid, angle, *now)
        slope = sparse.hstack([slope, -sparse.eye_array(len(values))], format="csr")
        room = np.minimum(np.minimum(z - low, high - z), 1.0) ** 2
        normal = slope @ sparse.diags_array(room) @ slope.T
        normal += sparse.diags_array(1e-15 * normal.diagonal() + 1e-40)
        try:
            step = room * (slope.T @ splu(normal.tocsc()).solve(z[count:] - values))
        except RuntimeError:  # singular
            return
        used = np.nan_to_num(abs(step) / np.where(step > 0, high - z, z - low)).max()
        z = np.clip(z + step * _TO_BOUNDARY / max(used, _TO_BOUNDARY), low, high)


def _rows(grid: Grid, given_angle: Array, *variables: Array) -> tuple[Array, sparse.csr_array]:
    """Balances, flows, currents, changes of angle and capability lines; and their Jacobian."""
    vm, va, *_ = variables
    at, lines, diagonal = grid.topology, grid.gen.capability, sparse.diags_array
    z, cuts = np.concatenate(variables), np.cumsum([len(x) for x in variables])[:-1]
    every = sparse.eye_array(len(z), format="csr")
    d_vm, d_va, pg, qg, pd, qd, p_dc, q_fr, q_to = (
        every[rows] for rows in np.split(np.arange(len(z)), cuts)
    )
    bus, near, far = (
        every[: len(vm), : len(vm)],
        np.r_[at.f_bus, at.t_bus],
        np.r_[at.t_bus, at.f_bus],
    )
    v = vm * np.exp(1j * va)
    d_v = diagonal(np.exp(1j * va)) @ d_vm + diagonal(1j * v) @ d_va
    y = diagonal(np.r_[grid.y_ff, grid.y_tt]) @ bus[near]
    y += diagonal(np.r_[grid.y_ft, grid.y_tf]) @ bus[far]
    current, d_current = y @ v, y @ d_v
    power = v[near] * current.conj()
    d_power = diagonal(current.conj()) @ d_v[near] + diagonal(v[near]) @ d_current.conj()

    taken = (
        pd + 1j * qd - bus[at.gen_bus].T @ (pg + 1j * qg) + bus[at.dc_f_bus].T @ (p_dc - 1j * q_fr)
    )
    taken -= bus[at.dc_t_bus].T @ (diagonal(1 - grid.dcline.loss1) @ p_dc + 1j * q_to)
    shunt = grid.y_shunt.conj() * vm
    balance = taken @ z + bus[near].T @ power + shunt * vm + bus[at.dc_t_bus].T @ grid.dcline.loss0
    d_balance = taken + bus[near].T @ d_power + diagonal(2 * shunt) @ d_vm
    rows = [(balance.real, d_balance.real), (balance.imag, d_balance.imag)]
    for flow, slope in ((power, d_power), (current, d_current)):
        rows.append((abs(flow), (diagonal(np.exp(-1j * np.angle(flow))) @ slope).real))
    turn = bus[at.f_bus] - bus[at.t_bus]
    rows.append((turn @ (va - given_angle), turn @ d_va))
    for slope in (lines.low_slope, lines.high_slope) if lines else ():
        rows.append(((line := qg - diagonal(slope) @ pg) @ z, line))
    return np.concatenate([x for x, _ in rows]), sparse.vstack([x for _, x in rows])
