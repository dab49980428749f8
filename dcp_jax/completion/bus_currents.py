"""The completion of mu_w where buses have multipliers on their currents."""

from collections.abc import Callable
from dataclasses import replace

from dcp_jax.duals import DualPrediction
from dcp_jax.grid.model import Array, Grid
from dcp_jax.limits.bus_currents import secant, stars_at
from dcp_jax.operators import Hermitian, with_bus_currents
from dcp_jax.xla.indexing import sum_rows
from dcp_jax.xla.staging import xp

# Makes the matrix plus diag(mu) semidefinite, and returns (mu, its price). Of the grid it may read
# only the topology and the voltage limits.
Repair = Callable[[Grid, Hermitian, Array], tuple[Array, Array]]


def complete_voltages(
    repair: Repair,
    grid: Grid,
    matrix: Hermitian,
    y: DualPrediction,
    load: tuple[Array, Array],
    buses: Array | None = None,
) -> tuple[Array, Array]:
    """(mu, its price) for a projected `y`, whose rho_bus is 0 outside `buses` if they are given."""
    mu = xp.zeros_like(y.lam_p) if y.mu_w is None else y.mu_w
    if y.rho_bus is None:
        return repair(grid, matrix, mu)
    stars = stars_at(grid.topology, buses)
    matrix = with_bus_currents(grid, matrix, stars, y.rho_bus)
    # The secant's slope acts as a part of mu, which leaves the usual charge on the rest.
    constant, slope = secant(grid, y.rho_bus, *load)
    matrix = matrix._replace(diagonal=matrix.diagonal + slope)
    mu, price = repair(replace(grid, topology=stars.links), matrix, mu - slope)
    return mu + slope, price + sum_rows(constant)
