"""Check that an operating point satisfies the AC equations and every limit.

This uses Ohm's and Kirchhoff's laws on complex voltages, and no code of the solvers.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import lru_cache
from numbers import Real
from typing import Any

import numpy as np
from scipy import sparse

from dcp_jax.errors import DcpError
from dcp_jax.grid.changes import Changes, changed_grid, check_changes
from dcp_jax.grid.invariants import checked_grid, require_valid
from dcp_jax.grid.model import Array, Cost, Grid
from dcp_jax.grid.topology import Topology
from dcp_jax.primal import Primal
from dcp_jax.verify.unrounding import candidates

TOLERANCE = 1e-6  # per unit, and radians


class Violation(float):
    """By how much a constraint fails, per unit or in radians. `where` names the part."""

    where: str

    def __new__(cls, amount: float, where: str = "") -> "Violation":
        violation = super().__new__(cls, amount)
        violation.where = where
        return violation

    def __repr__(self) -> str:
        return f"{self:.3g} at {self.where}"


@dataclass(frozen=True)
class DispatchCheck:
    """The verdict on an operating point. For a batch, each number is an array over the instances,
    which names no part, and `violations` has the kinds that fail in any of them."""

    ok: Any
    cost: Any  # $/h; a cost of the problem only if `ok`
    violations: dict[str, Any]  # each kind of constraint that fails, the worst kind first
    worst: dict[str, Any]  # each kind that the grid has, failing or not; 0 if it is slack
    mean: dict[str, Any] = field(default_factory=dict)  # over each kind's constraints, likewise


@np.errstate(all="ignore")  # a number that overflows fails its check
def verify_dispatch(
    grid: Grid,
    voltage: Array,
    pg: Array,
    qg: Array,
    pd: Array,
    qd: Array,
    *,
    p_dc: Array | None = None,
    q_dc_fr: Array | None = None,
    q_dc_to: Array | None = None,
    tolerance: float = TOLERANCE,
    rounding: float = 0.0,
    changes: Changes | None = None,
) -> DispatchCheck:
    """Check a dispatch, and compute its cost. Everything is per unit.

    If `voltage` has a batch first, so has each other array that is not the same for all.

    Args:
        grid: the grid, changed or not.
        voltage: (buses,) complex.
        pg, qg: (generators,).
        pd, qd: (buses,) the load.
        p_dc, q_dc_fr, q_dc_to: (DC lines,) the power drawn at the from bus, and the reactive power
            injected at each end. Without them, the flows that best balance the buses are taken.
        tolerance: the violation that is allowed.
        rounding: the relative error with which magnitudes, angles and powers were stored, such as
            2**-24 for float32. The result is then `ok` if a point that passes is found within it.
        changes: applied to the grid.
    """
    grid = checked_grid(grid, widen=True)
    check_tolerances(tolerance, rounding)
    voltage = _numbers(grid, "voltage", voltage)
    batch = voltage.shape[:1] if voltage.ndim == 2 else ()
    given = {"voltage": voltage, "pg": pg, "qg": qg, "pd": pd, "qd": qd}
    flows = {"p_dc": p_dc, "q_dc_fr": q_dc_fr, "q_dc_to": q_dc_to}
    given |= flows if any(x is not None for x in flows.values()) else {}
    arrays = [_read(grid, name, x, batch) for name, x in given.items()]
    checked = check_changes(grid, changes, *batch)

    def check(row: Any) -> DispatchCheck:
        changed = changed_grid(grid, checked.take(row))
        if checked.given:
            require_valid(changed)
        voltage, pg, qg, pd, qd, *dc = (x[row] for x in arrays)
        point = Primal.at(
            voltage, pg, qg, *dc or balancing_dc_flows(changed, voltage, pg, qg, pd, qd)
        )
        return examine(changed, point, pd, qd, tolerance, rounding)

    return _stacked([check(row) for row in range(*batch)]) if batch else check(...)


def _stacked(checks: list[DispatchCheck]) -> DispatchCheck:
    kinds = checks[0].worst if checks else {}
    worst = {kind: np.array([x.worst[kind] for x in checks]) for kind in kinds}
    mean = {kind: np.array([x.mean[kind] for x in checks]) for kind in kinds}
    failing = [kind for kind in kinds if any(kind in x.violations for x in checks)]
    failed = {kind: worst[kind] for kind in sorted(failing, key=lambda kind: -worst[kind].max())}
    ok, cost = np.array([x.ok for x in checks], bool), np.array([x.cost for x in checks])
    return DispatchCheck(ok, cost, failed, worst, mean)


def check_tolerances(tolerance: float, rounding: float) -> None:
    for name, value in (("tolerance", tolerance), ("rounding", rounding)):
        if not (isinstance(value, Real) and 0 <= value < 1):
            raise DcpError(f"{name} must be at least 0 and below 1, not {value!r}")


@np.errstate(all="ignore")
def examine(
    grid: Grid, x: Any, pd: Array, qd: Array, tolerance: float = TOLERANCE, rounding: float = 0.0
) -> DispatchCheck:
    """`verify_dispatch` without its checks of the input; `x` has a `Primal`'s fields."""
    exact = _verdict(grid, x, pd + 1j * qd, tolerance, 0.0)
    if exact.ok or not rounding:
        return exact
    # What no rounding can excuse names the fault better than the noise beside stiff branches does.
    if not (excused := _verdict(grid, x, pd + 1j * qd, tolerance, rounding)).ok:
        return excused
    across = _angle_differences(grid, x.voltage)
    nearby = candidates(grid, x, pd + 1j * qd, across, tolerance, rounding)
    found = any(_verdict(grid, *candidate, tolerance, 0.0).ok for candidate in nearby)
    return excused if found else exact


@np.errstate(all="ignore")
def examine_all(
    grid: Grid, x: Any, pd: Array, qd: Array, tolerance: float = TOLERANCE
) -> DispatchCheck:
    """`examine` where all arrays have a trailing batch axis. It takes no means."""
    worst = {}
    for kind, _, excess, _ in _constraints(grid, x, pd + 1j * qd, 0.0):
        if len(excess):
            worst[kind] = np.nan_to_num(excess.max(axis=0).clip(0), nan=np.inf, posinf=np.inf)
    failed = {kind: amount for kind, amount in worst.items() if (amount > tolerance).any()}
    cost = _cost(grid.gen.cost, x.pg) + _cost(grid.dcline.cost, x.p_dc)
    return DispatchCheck(np.max([*worst.values()], axis=0) <= tolerance, cost, failed, worst)


def _verdict(grid: Grid, x: Any, load: Array, tolerance: float, rounding: float) -> DispatchCheck:
    """With `rounding`, each constraint by itself is allowed what that can cause in it."""
    worst, failed, mean = {}, {}, {}
    for kind, part, excess, allowance in _constraints(grid, x, load, rounding):
        if not excess.size:
            continue
        # argmax stops at a NaN, which fails every comparison below.
        fails = ~(excess <= tolerance + allowance)
        k = (np.where(fails, excess, -np.inf) if (bad := fails.any()) else excess).argmax()
        amount = np.inf if np.isnan(excess[k]) else max(excess[k], 0.0)
        worst[kind] = Violation(amount, f"{part} {(ids := grid.ids(part))[k % len(ids)]}")
        mean[kind] = np.inf if amount == np.inf else float(np.maximum(excess, 0.0).mean())
        if bad:
            failed[kind] = worst[kind]
    cost = _cost(grid.gen.cost, x.pg) + _cost(grid.dcline.cost, x.p_dc)
    ordered = dict(sorted(failed.items(), key=lambda item: -item[1]))
    return DispatchCheck(not failed, float(cost), ordered, worst, mean)


def _constraints(
    grid: Grid, x: Any, load: Array, rounding: float
) -> Iterator[tuple[str, str, Array, Any]]:
    """(kind, kind of part, by how much each constraint is exceeded, its allowance for rounding)."""
    at, gen, dc, size = grid.topology, grid.gen, grid.dcline, np.abs(x.voltage)

    def within(kind: str, part: str, low: Array, value: Array, high: Array) -> tuple:
        allowance = rounding and rounding * np.nan_to_num(np.abs(value), posinf=0.0)
        return kind, part, np.maximum(low - value, value - high), allowance

    yield within("voltage", "bus", grid.vmin, size, grid.vmax)
    yield within("active_output", "generator", gen.pmin, x.pg, gen.pmax)
    yield within("reactive_output", "generator", gen.qmin, x.qg, gen.qmax)
    if (lines := gen.capability) is not None:
        low, high = lines.low + lines.low_slope * x.pg, lines.high + lines.high_slope * x.pg
        yield within("capability", "generator", low, x.qg, high)
    shortfall, current, power = _shortfall(grid, x.voltage, x.pg, x.qg, load)
    if grid.n_dcline:
        yield within("dc_flow", "DC line", dc.pmin, x.p_dc, dc.pmax)
        low, high = np.r_[dc.qmin_fr, dc.qmin_to], np.r_[dc.qmax_fr, dc.qmax_to]
        yield within("dc_reactive", "DC line", low, np.r_[x.q_dc_fr, x.q_dc_to], high)
        np.add.at(shortfall, at.dc_f_bus, x.p_dc - 1j * x.q_dc_fr)
        np.add.at(shortfall, at.dc_t_bus, dc.loss0 - (1 - dc.loss1) * x.p_dc - 1j * x.q_dc_to)
    at_buses, at_ends = _rounding_errors(grid, x, load, rounding) if rounding else (0.0, 0.0)
    yield "active_balance", "bus", np.abs(shortfall.real), at_buses
    yield "reactive_balance", "bus", np.abs(shortfall.imag), at_buses
    yield "thermal", "branch", np.abs(power) - np.r_[grid.smax, grid.smax], at_ends
    if grid.imax is not None:
        yield "current", "branch", np.abs(current) - np.r_[grid.imax, grid.imax], at_ends
    angle = _angle_differences(grid, x.voltage)
    yield "angle", "branch", np.maximum(grid.angmin - angle, angle - grid.angmax), 7 * rounding


def _shortfall(
    grid: Grid, voltage: Array, pg: Array, qg: Array, load: Array
) -> tuple[Array, Array, Array]:
    """What each bus lacks without the DC lines; the current and power into each branch end."""
    f, t = grid.topology.f_bus, grid.topology.t_bus
    v_f, v_t = voltage[f], voltage[t]
    current = np.concatenate([grid.y_ff * v_f + grid.y_ft * v_t, grid.y_tf * v_f + grid.y_tt * v_t])
    power = np.concatenate([v_f, v_t]) * current.conj()
    ends, generators = _incidence(grid.topology)
    taken = load + voltage * np.conj(grid.y_shunt * voltage) + ends @ power
    return taken - generators @ (pg + 1j * qg), current, power


@lru_cache(maxsize=8)
def _incidence(at: Topology) -> list[sparse.csr_array]:
    """The matrices that sum over each bus's branch ends, and over its generators."""
    buses = np.r_[at.f_bus, at.t_bus], at.gen_bus
    return [sparse.eye_array(at.n_bus, format="csr")[bus].T.tocsr() for bus in buses]


def _angle_differences(grid: Grid, voltage: Array) -> Array:
    """Voltages give an angle only up to whole turns. Take the one nearest the middle of the
    branch's limits or, if it lacks one, nearest the angle at which it carries no current."""
    idle = np.clip(np.angle(-grid.y_tt * grid.y_tf.conj()), grid.angmin, grid.angmax)
    middle = (grid.angmin + grid.angmax) / 2
    centre = np.where(np.isfinite(middle), middle, idle)
    angle = np.angle(voltage[grid.topology.f_bus] * voltage[grid.topology.t_bus].conj())
    return angle + 2 * np.pi * np.rint((centre - angle) / (2 * np.pi))


def _rounding_errors(grid: Grid, x: Any, load: Array, rounding: float) -> tuple[Array, Array]:
    """To first order, the most that rounded input can add to a bus's and a branch end's power."""
    f, t = grid.topology.f_bus, grid.topology.t_bus
    size = np.minimum(np.abs(x.voltage), grid.vmax)
    error = rounding * size * np.hypot(1, np.angle(x.voltage))  # of each complex voltage
    near, far = np.r_[f, t], np.r_[t, f]
    current = np.abs(np.r_[grid.y_ff, grid.y_tt]) * error[near]
    current += np.abs(np.r_[grid.y_ft, grid.y_tf]) * error[far]
    at_ends = current * np.maximum(size[near], 1)
    at_buses = rounding * np.abs(load) + np.bincount(near, at_ends, grid.n_bus)
    np.add.at(at_buses, grid.topology.gen_bus, rounding * np.hypot(x.pg, x.qg))
    return np.nan_to_num(at_buses, posinf=0.0), np.nan_to_num(at_ends)


def balancing_dc_flows(
    grid: Grid, voltage: Array, pg: Array, qg: Array, pd: Array, qd: Array
) -> list[Array]:
    """(p_dc, q_dc_fr, q_dc_to) within their limits that leave the least imbalance."""
    at, dc, lines = grid.topology, grid.dcline, grid.n_dcline
    with np.errstate(all="ignore"):
        lacking = _shortfall(grid, voltage, pg, qg, pd + 1j * qd)[0]
    if not (lines and (np.abs(lacking) < 1e100).all()):
        return list(np.zeros((3, lines)))
    from scipy.optimize import lsq_linear

    np.add.at(lacking, at.dc_t_bus, dc.loss0)
    buses = np.union1d(at.dc_f_bus, at.dc_t_bus)
    at_fr, at_to = (1.0 * (buses[:, None] == end) for end in (at.dc_f_bus, at.dc_t_bus))
    given = np.hstack([(1 - dc.loss1) * at_to - at_fr, 1j * at_fr, 1j * at_to])
    low, high = np.r_[dc.pmin, dc.qmin_fr, dc.qmin_to], np.r_[dc.pmax, dc.qmax_fr, dc.qmax_to]
    wanted = np.r_[lacking[buses].real, lacking[buses].imag]
    limits = low, np.nextafter(high, np.inf)  # SciPy wants each range to be wider than a point
    best = lsq_linear(np.vstack([given.real, given.imag]), wanted, limits, method="bvls")
    return np.split(np.clip(best.x, low, high), 3)


def _cost(cost: Cost, p: Array) -> Array:
    kinks = cost.kink * np.maximum(p[:, None] - cost.knot, 0.0)
    return (cost.c0 + (cost.c1 + cost.c2 * p) * p + kinks.sum(axis=1)).sum(axis=0)


def _numbers(grid: Grid, name: str, given: Array) -> Array:
    try:
        return np.asarray(given)
    except (TypeError, ValueError) as error:
        raise DcpError(f"{grid.name}: {name} is not an array of numbers: {error}") from error


def _read(grid: Grid, name: str, given: Array, batch: tuple[int, ...]) -> Array:
    kinds, number = ("fiuc", "complex") if name == "voltage" else ("fiu", "real")
    size = grid.n_dcline if "_dc" in name else grid.n_gen if name in ("pg", "qg") else grid.n_bus
    values, shape = _numbers(grid, name, given), (*batch, size)
    if values.shape not in (shape, (size,)) or values.dtype.kind not in kinds:
        raise DcpError(
            f"{grid.name}: verify_dispatch takes {'a batch' if batch else 'one instance'} here, "
            f"whose {name} holds {number} numbers of shape {shape}; got {values.dtype} of shape "
            f"{values.shape}"
        )
    return np.broadcast_to(values.astype(complex if name == "voltage" else float), shape)
