"""A start for Newton's method, read off a dual solution.

Where the relaxation is exact, the optimal voltages satisfy S V = 0, and each unit makes its best
response to the prices. A dual near the optimum therefore gives a primal point near it too.
"""

import numpy as np

from dcp_jax.dispatch.ldl import Ldl
from dcp_jax.dispatch.newton import PrimalDual
from dcp_jax.dispatch.problem import Problem
from dcp_jax.duals import Dual
from dcp_jax.grid.islands import no_load_angles, unwrapped_angles
from dcp_jax.grid.model import Array, Grid
from dcp_jax.limits.bus_currents import secant, stars_at
from dcp_jax.operators import Hermitian, with_bus_currents

# The product of each limit's slack and multiplier at the start: the more is known, the smaller.
_WARM, _NEAR, _COLD = 3e-4, 3e-3, 1.0
_LEAST_SLACK = 0.05  # a smaller one would cut the first steps short
_BLEND = 1e-3  # of the Laplacian: enough to choose among near-null vectors, too little to bend one


class NullVector:
    """Finds the voltages that S comes nearest to annihilating, for grids with one topology."""

    def __init__(self, grid: Grid) -> None:
        self._stars = stars_at(grid.topology)
        f, t, parts = self._stars.links.f_bus, self._stars.links.t_bus, np.arange(2 * grid.n_bus)
        # S acts on the real and imaginary part of each voltage in turn.
        rows = np.concatenate([parts, 2 * f, 2 * f + 1, 2 * f + 1, 2 * f])
        columns = np.concatenate([parts, 2 * t, 2 * t + 1, 2 * t, 2 * t + 1])
        self._system = Ldl(rows, columns, parts // 2)
        self.flat = no_load_angles(grid)

    def __call__(self, problem: Problem, load: Array, dual: Dual) -> Array:
        """(buses,) log V, by one step of inverse iteration from the flat start."""
        grid, island, flat = problem.grid, problem.island, np.exp(1j * self.flat)
        f, t = grid.topology.f_bus, grid.topology.t_bus
        # Where the relaxation is not exact, S has several vectors that it nearly annihilates.
        # Adding a little of the Laplacian whose null vector is the flat start picks a smooth one.
        tie = _BLEND * np.abs(grid.y_ft)
        diagonal = np.bincount(problem.near, np.concatenate([tie, tie]), grid.n_bus) + 1e-9
        diagonal += dual.s_diag / problem.price
        across = dual.s_branch / problem.price - tie * flat[f] * flat[t].conj()
        rho = np.zeros(grid.n_bus) if dual.rho_bus is None else dual.rho_bus / problem.price
        matrix = Hermitian(diagonal, across.real, across.imag)
        diagonal, real, imag = with_bus_currents(grid, matrix, self._stars, rho)
        self._system.factor(np.concatenate([diagonal.repeat(2), real, real, imag, -imag]))
        voltage = self._system.solve(flat.view(float)).view(complex)
        size, angle = np.log(np.abs(voltage)), self.angles(problem, voltage)
        # That leaves each island's scale open. The voltage limits that bind settle it.
        mu = _on_voltage_limits(grid, load, dual)
        weight = np.abs(mu) + 1e-9 * problem.price
        binding = np.log(np.where(mu >= 0, grid.vmax, np.maximum(grid.vmin, grid.vmax / 2)))
        level = np.bincount(island, weight * (binding - size)) / np.bincount(island, weight)
        return size + level[island] + 1j * angle

    def angles(self, problem: Problem, voltage: Array) -> Array:
        """With no jump of a full turn across a branch, and 0 at the first bus of each island."""
        first, turn = problem.references[problem.island], voltage * np.exp(-1j * self.flat)
        deviation = np.angle(turn * turn[first].conj())
        if np.abs(deviation).max() > np.pi / 2:
            return unwrapped_angles(problem.grid, voltage)  # slower
        return self.flat - self.flat[first] + deviation


def from_dual(problem: Problem, load: Array, dual: Dual, log_voltage: Array) -> PrimalDual:
    square = np.exp(2 * log_voltage.real)
    y = np.zeros(problem.rows)
    prices = dual.lam_p + 1j * dual.lam_q
    if dual.rho_bus is not None:  # near the load, a price on a bus's |I|^2 acts as one on its power
        prices -= 2 * dual.rho_bus * load / square
    y[: problem.balances] = prices.view(float)
    y[problem.angles] = np.concatenate([dual.mu_angle_max, dual.mu_angle_min])
    # Where a rating binds, a limit on |I|^2 has the same gradient as one on |S|, up to a factor.
    on_ratings, at_end = y[problem.ratings].reshape(problem.rated.shape), square[problem.near]
    on_ratings[0] = np.concatenate([dual.nu_s_fr, dual.nu_s_to])
    if dual.rho_fr is not None:
        on_ratings[0] += 2 * np.concatenate([dual.rho_fr, dual.rho_to]) / problem.rating[0] / at_end
    if dual.mu_current_fr is not None and problem.grid.imax is not None:
        on_current = np.concatenate([dual.mu_current_fr, dual.mu_current_to])
        on_ratings[1] = 2 * on_current * problem.rating[1] / at_end
    on_logs = 2 * square * _on_voltage_limits(problem.grid, load, dual) / problem.price
    return _responding(problem, load, log_voltage, y / problem.price, on_logs, _WARM)


def _on_voltage_limits(grid: Grid, load: Array, dual: Dual) -> Array:
    """mu_w, less the part that only offsets the limit on a bus's current."""
    if dual.rho_bus is None:
        return dual.mu_w
    return dual.mu_w - secant(grid, dual.rho_bus, load.real, load.imag)[1]


def flat_start(problem: Problem, load: Array, angles: Array) -> PrimalDual:
    """A start that needs no dual: one price everywhere, and voltages near 1."""
    grid, y = problem.grid, np.zeros(problem.rows)
    y[: problem.balances : 2] = 1.0
    margin = (grid.vmax - grid.vmin) / 10
    size = np.log(np.clip(1.0, grid.vmin + margin, grid.vmax - margin))
    angles = angles - angles[problem.references[problem.island]]
    return _responding(problem, load, size + 1j * angles, y, np.zeros(grid.n_bus), _COLD)


def near_point(problem: Problem, load: Array, x: Array) -> PrimalDual:
    """A start at x, with no multipliers known."""
    x = np.where(problem.fixed, problem.lower, x)
    return _centred(problem, load, x, np.zeros(problem.rows), _NEAR)


def _responding(
    problem: Problem, load: Array, log_voltage: Array, y: Array, on_logs: Array, barrier: float
) -> PrimalDual:
    """Add each unit's response to the prices in y, and the multipliers of the variables' limits."""
    units, n = problem.units, problem.balances
    hinges = slice(problem.size - len(units.knot), problem.size)
    y[problem.hinges] = problem.linear[hinges] / 2
    slope, curvature = (problem.linear + problem.linear_pull(y))[n:], problem.quadratic[n:]

    # An infinite or huge limit is drawn in, to the size of the whole load.
    reach = 1 + np.abs(load).sum()
    low, high = (np.minimum(np.maximum(x, units.lower), units.upper) for x in (-reach, reach))
    middle, half = (low + high) / 2, (high - low) / 2
    # This minimizes a linear cost less the earnings, plus a logarithmic barrier at both limits.
    tilt = slope * half / barrier
    output = middle - half * tilt / (1 + np.hypot(1, tilt))
    if (curved := curvature > 0).any():
        vertex = -slope / np.where(curved, 2 * curvature, 1.0)
        output = np.where(curved, np.clip(vertex, low + half / 50, high - half / 50), output)
    x = np.concatenate([log_voltage.view(float), output])
    if len(units.knot):
        x[hinges] = 0.0
        x[hinges] = np.maximum(units.hinge @ x[n:] - units.knot, 0.0)
    y[problem.uppers] = np.concatenate([on_logs, -slope - 2 * curvature * output])
    y[problem.lowers] = -y[problem.uppers]
    return _centred(problem, load, np.where(problem.fixed, problem.lower, x), y, barrier)


def _centred(problem: Problem, load: Array, x: Array, y: Array, barrier: float) -> PrimalDual:
    """Give each limit a slack and a multiplier whose product is at least `barrier`."""
    n, ratings = problem.balances, problem.ratings
    y[n:] *= problem.present
    slack = -problem.flows(x, load).rows
    # The flows of approximate voltages say less about what binds than the multipliers do.
    room = np.maximum(slack[ratings], problem.rating.ravel() / 10)
    slack[ratings] = np.minimum(room, barrier / (y[ratings] + 1e-30))
    slack = np.maximum(slack[n:], _LEAST_SLACK)
    y[n:] = np.maximum(y[n:], barrier / slack)
    return PrimalDual(x, y, slack)
