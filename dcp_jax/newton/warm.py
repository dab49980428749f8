"""Starts for the AC method, from a point or a dual solution. Arrays have a trailing batch axis.

Where the relaxation is exact, the optimal voltages satisfy S V = 0, and each unit makes its best
response to the prices. A dual near the optimum therefore gives a primal point near it too.
"""

import numpy as np

from dcp_jax.completion.factorization.compiled import solve_hermitian
from dcp_jax.duals import Dual, DualPrediction
from dcp_jax.formulation.units import stacked
from dcp_jax.grid.islands import unwrapped_angles
from dcp_jax.grid.model import Array, Grid
from dcp_jax.limits.bus_currents import secant, stars_at
from dcp_jax.newton.ac import AcNewton, AcStart
from dcp_jax.operators import Hermitian, with_bus_currents
from dcp_jax.primal import Primal
from dcp_jax.xla.batching import instance_of
from dcp_jax.xla.indexing import add_rows

_BLEND = 1e-3  # of the Laplacian: enough to choose among near-null vectors, too little to bend one


@np.errstate(all="ignore")  # a start that is not finite only fails
def start_from_dual(newton: AcNewton, dual: Dual, pd: Array, qd: Array) -> AcStart:
    grid, price, first = newton.grid, newton.price, newton.references
    mu, prices = dual.mu_w, dual.lam_p + 1j * dual.lam_q
    if dual.rho_bus is not None:  # a part of mu only offsets the limit on a bus's current
        mu = mu - secant(grid, dual.rho_bus, pd, qd)[1]
    voltage = _null_vector(grid, dual, np.exp(1j * newton.flat), price)
    size, angle = np.log(abs(voltage)), _unwrapped(newton, voltage)
    # That leaves each island's scale open. The voltage limits that bind settle it.
    binding = np.log(np.where(mu >= 0, grid.vmax, np.maximum(grid.vmin, grid.vmax / 2)))
    weight, island = abs(mu) + 1e-9 * price, first * mu.shape[1] + np.arange(mu.shape[1])
    moved, total = (
        np.bincount(island.ravel(), x.ravel()) for x in (weight * (binding - size), weight)
    )
    size += moved[island] / total[island]

    square = np.exp(2 * size)
    if dual.rho_bus is not None:  # near the load, a price on a bus's |I|^2 acts as one on its power
        prices -= 2 * dual.rho_bus * (pd + 1j * qd) / square
    on_ends = _on_ends(grid, dual.prediction, square)
    return AcStart(size + 1j * angle, prices, None, 2 * square * mu, on_ends)


@np.errstate(all="ignore")
def start_from_point(newton: AcNewton, point: Primal, y: DualPrediction | None = None) -> AcStart:
    grid, voltage = newton.grid, point.voltage
    size = abs(voltage).clip(1e-3)
    log_voltage = np.log(size) + 1j * _unwrapped(newton, voltage)
    outputs = newton.units.outputs(point)
    if y is None:
        return AcStart(log_voltage, np.full(size.shape, newton.price + 0j), outputs)
    on_voltages = 0.0 if y.mu_w is None else 2 * size**2 * y.mu_w
    return AcStart(
        log_voltage, y.lam_p + 1j * y.lam_q, outputs, on_voltages, _on_ends(grid, y, size**2)
    )


def _on_ends(grid: Grid, y: DualPrediction, square: Array) -> Array:
    def both(*names: str) -> Array:
        values = (getattr(y, name) for name in names)
        return stacked(*(0 * y.nu_p_fr if x is None else x for x in values))

    smax, imax = (stacked(x, x).clip(1e-9, 1e9) for x in (grid.smax, grid.current_limits))
    power, twice = (
        np.hypot(both("nu_p_fr", "nu_p_to"), both("nu_q_fr", "nu_q_to")),
        2 / square[_near(grid)],
    )
    # Where a rating binds, a limit on |I|^2 has the same gradient as one on |S|, up to a factor.
    power += twice * both("rho_fr", "rho_to") / smax
    current = twice * both("mu_current_fr", "mu_current_to") * imax
    return np.array([both("mu_angle_max", "mu_angle_min"), power, current])


def _near(grid: Grid) -> Array:
    return np.concatenate([grid.topology.f_bus, grid.topology.t_bus])


def _null_vector(grid: Grid, dual: Dual, flat: Array, price: float) -> Array:
    """One step of inverse iteration from the flat start.

    Where the relaxation is not exact, S has several vectors that it nearly annihilates. Adding a
    little of the Laplacian whose null vector is the flat start picks a smooth one.
    """
    at, tie = grid.topology, _BLEND * price * abs(grid.y_ft)
    diagonal = dual.s_diag + add_rows(
        np.full((grid.n_bus, tie.shape[1]), 1e-9 * price), _near(grid), stacked(tie, tie)
    )
    across = dual.s_branch - tie * flat[at.f_bus] * flat[at.t_bus].conj()
    matrix = Hermitian(diagonal, across.real, across.imag)
    if dual.rho_bus is not None:
        stars = stars_at(at, np.flatnonzero(dual.rho_bus.any(axis=1)))
        at, matrix = stars.links, with_bus_currents(grid, matrix, stars, dual.rho_bus)
    return solve_hermitian(at, matrix, flat)


def _unwrapped(newton: AcNewton, voltage: Array) -> Array:
    """Angles with no jump of a full turn across a branch."""
    grid, flat, first = newton.grid, newton.flat, newton.references
    turn = voltage * np.exp(-1j * flat)
    deviation = np.angle(turn * np.take_along_axis(turn, first, axis=0).conj())
    angle = flat + deviation
    for k in np.flatnonzero(abs(deviation).max(axis=0) > 3):  # it may have gone past half a turn
        angle[:, k] = unwrapped_angles(instance_of(grid, k), voltage[:, k])
    return angle
