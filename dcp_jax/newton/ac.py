"""AC optimal power flow by our own interior-point method: native/ac/, on a batch of instances."""

import threading
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dcp_jax import native
from dcp_jax.duals import DualPrediction
from dcp_jax.formulation.network import from_polar
from dcp_jax.formulation.units import AIM_WEIGHT, UnitModel, build_units, read_primal
from dcp_jax.grid.islands import island_references, no_load_angles
from dcp_jax.grid.model import Array, Grid
from dcp_jax.io.clock import Clock
from dcp_jax.native.tables import Handle, rows, struct, struct_of_tables, succeed
from dcp_jax.newton.ac_tables import AcTables
from dcp_jax.primal import Primal
from dcp_jax.xla.batching import batch_of_one

STATUSES = np.array(
    ["running", "converged", "step limit reached", "stalled", "diverged", "time limit reached"]
)


@dataclass(frozen=True)
class AcSettings:
    """The defaults are for a flat start."""

    most_steps: int = 200
    # To stop, the violation must be half of what the verifier allows. The sum of slacks times
    # multipliers, and the Lagrangian's slope, count relative to the cost.
    violation: float = 5e-7
    gap: float = 1e-6
    slope: float = 1e-6
    barrier: float = 1.0  # a slack times its multiplier at the start: the more is known, the less
    least_kept: float = 0.0  # the share of the gap that a step aims to keep, at least
    longest: float = np.inf  # the most that a step may change a magnitude or a branch's angle
    lead: float = 1.5  # the most that the prices' step may be, as a multiple of the voltages'
    damping: float = 0.0  # the least that is added where the Hessian leads uphill; 0 never checks
    sharpenings: int = 0  # times that the gap is then cut a hundredfold, for as long as that works


FLAT = AcSettings()
WARM = AcSettings(most_steps=40, barrier=3e-4)
NEAR = AcSettings(most_steps=100, barrier=3e-3)  # from a point with no multipliers
CAREFUL = AcSettings(most_steps=300, least_kept=0.1, longest=0.3, lead=1.0, damping=1e-4)


class AcStart(NamedTuple):
    """Arrays have a trailing batch axis. Multipliers are in $/h, for the limits of network.h."""

    log_voltage: Array  # (buses,) complex, with no jump of a full turn across a branch
    prices: Array  # (buses,) complex
    outputs: Array | None = None  # (variables,) of the units; None lets each respond to the prices
    on_voltages: Array = 0.0  # (buses,) positive at the upper limit
    on_ends: Array = 0.0  # (3, ends) of the angles, the powers and the currents


class AcBatch(NamedTuple):
    """Where the method stopped. Arrays have a trailing batch axis."""

    status: Array  # among `STATUSES`
    steps: Array
    seconds: Array  # of CPU time
    point: Primal
    prediction: DualPrediction
    outputs: Array  # (variables,) of the units


class AcAnalysis:
    """What a grid's instances share, whatever their loads and changes."""

    def __init__(self, grid: Grid) -> None:
        self.tables, self.price = AcTables(grid), build_units(grid).marginal_price(grid.pd.sum())
        self.flat = no_load_angles(grid)[:, None]
        self._threads = threading.local()

    def workspace(self) -> Handle:
        """This thread's."""
        if not hasattr(self._threads, "workspace"):
            slots = struct_of_tables(self.tables.slots.table)
            self._threads.workspace = Handle(native.solvers(), "dcp_ac", slots)
        return self._threads.workspace


class AcNewton:
    """The method for a changed grid that has a trailing batch axis. Threads may share it."""

    def __init__(
        self,
        analysis: AcAnalysis,
        grid: Grid,
        units: UnitModel | None = None,
        aim: Array | None = None,
    ) -> None:
        """`units` replaces the grid's own, which must be its first variables, with prices of about
        1. With `aim` (buses, batch) the cost also has AIM_WEIGHT |log V - aim|^2."""
        self.grid, self.units = grid, units or build_units(grid)
        self.price = analysis.price if units is None else 1.0
        self._analysis, self._tables = analysis, analysis.tables
        tables, of_units = analysis.tables, analysis.tables.of_units(grid, self.units, self.price)
        self._posed = (
            tables.of_buses(grid, aim, 2 * AIM_WEIGHT),
            tables.of_branches(grid),
            *of_units,
        )
        self.references, self.flat = island_references(grid), analysis.flat

    def solve(
        self,
        pd: Array,
        qd: Array,
        settings: AcSettings = FLAT,
        start: AcStart | None = None,
        seconds: Array = np.inf,
        poll: Callable[[], object] = lambda: None,
    ) -> AcBatch:
        """The loads are (buses, batch), and `seconds` is the CPU time allowed for each instance.

        `poll` is called ten times a second, so that it can end the work by raising an error.
        """
        (n, count), m, units = pd.shape, self.grid.n_branch, self.units
        load = np.ascontiguousarray((pd + units.standing_loss + 1j * qd)[self._tables.buses].T)
        outcome = np.zeros(count, [("status", "i8"), ("steps", "i8"), ("seconds", "f8")])
        outcome["seconds"] = allowed = np.minimum(seconds, 1e6)
        x, u, z = (np.zeros((count, size)) for size in (4 * n, units.size, 2 * n + 6 * m))
        if start is not None:
            self._write_start(start, x, u, z)
        kind = 0 if start is None else 1 if start.outputs is None else 2  # `AcStart` of job.h
        options, arrays = (
            np.array([*vars(settings).values()], float),
            (load, *self._posed, outcome, x, u, z),
        )
        words = [0, kind, options.ctypes.data, count, n, m, units.size, len(units.low)]
        job = struct(words + rows(*arrays), (options, arrays))
        while succeed(native.solvers().dcp_ac_advance(self._analysis.workspace(), job)):
            poll()
        status, spent = STATUSES[outcome["status"]], allowed - outcome["seconds"]
        return AcBatch(status, outcome["steps"], spent, *self._read(x, u, z), u.T)

    def _write_start(self, start: AcStart, x: Array, u: Array, z: Array) -> None:
        buses, ends, count = self._tables.buses, self._tables.ends, len(x)
        pairs = x.view(complex).reshape(count, -1, 2)
        pairs[..., 0], pairs[..., 1] = (
            start.log_voltage[buses].T,
            start.prices[buses].T / self.price,
        )
        u[:] = 0.0 if start.outputs is None else start.outputs.T
        signed = np.broadcast_to(start.on_voltages, (len(buses), count))[buses].T / self.price
        z[:, : 2 * len(buses)] = np.stack([signed, -signed], axis=2).reshape(count, -1).clip(0)
        on_ends = np.broadcast_to(start.on_ends, (3, ends.size, count))[:, ends.T.ravel()]
        z[:, 2 * len(buses) :] = on_ends.reshape(-1, count).T / self.price

    @np.errstate(all="ignore")  # after a divergence
    def _read(self, x: Array, u: Array, z: Array) -> tuple[Primal, DualPrediction]:
        grid = self.grid
        n, m, place = grid.n_bus, grid.n_branch, self._tables.place
        log_voltage, prices = x.view(complex).reshape(len(x), n, 2).T[:, place]
        first = np.take_along_axis(log_voltage.imag, self.references, axis=0)
        voltage, z = np.exp(log_voltage - 1j * first), self.price * z.T
        size = abs(voltage)
        angle, power, current = z[2 * n :].reshape(3, 2 * m, -1)[:, self._tables.end_place]
        near = np.r_[grid.topology.f_bus, grid.topology.t_bus]
        smax, imax = (np.tile(2 * x.clip(1e-9), (2, 1)) for x in (grid.smax, grid.current_limits))
        prediction = from_polar(
            grid,
            voltage,
            self.price * np.concatenate([prices.real, prices.imag]),
            power / smax,
            current / imax * size[near] ** 2,
            (z[: 2 * n : 2] - z[1 : 2 * n : 2])[place] / size,
            angle[:m] - angle[m:],
        )
        return read_primal(grid, u.T, size**2, voltage), prediction


def starting_voltage(
    grid: Grid, load: tuple[Array, Array] | None = None, clock: Clock | None = None
) -> Array:
    """(buses,) a local optimum's if one is found for the load, and otherwise the flat start's."""
    newton, clock = AcNewton(AcAnalysis(grid), batch_of_one(grid)), clock or Clock()
    pd, qd = batch_of_one(load or (grid.pd, grid.qd))
    found = load and newton.solve(pd, qd, FLAT, None, clock.left(), clock.left)
    if not found or found.status[0] != "converged":
        found = newton.solve(pd, qd, AcSettings(most_steps=0))
    return found.point.voltage[:, 0]
