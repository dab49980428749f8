"""Choose how far to raise each line's rating, by differentiating through the AC optimum."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np

import dcp_jax as dcp

LOADS = np.array([0.9, 0.95, 1.0])  # equally likely multiples of the nominal load
BUILDING = 5e4  # $/h for each line, times the square of the rating added in per unit


def main(steps: int = 30) -> tuple[float, float, np.ndarray]:
    """The expected cost in $/h without and with the upgrades, and the MVA added to each line."""
    jax.config.update("jax_enable_x64", True)
    grid = dcp.load_case("ieee30")

    def total_cost(added: jax.Array) -> jax.Array:
        upgraded = replace(grid, smax=grid.smax + added)
        points = jax.vmap(lambda k: dcp.optimal_point(upgraded, k * grid.pd, k * grid.qd))(LOADS)
        return points.cost.mean() + BUILDING * jnp.sum(added**2)

    cost_and_slope = jax.jit(jax.value_and_grad(total_cost))
    added, costs = np.zeros(grid.n_branch), []
    for _ in range(steps):
        cost, slope = cost_and_slope(added)
        added = np.maximum(added - np.asarray(slope) / (4 * BUILDING), 0.0)
        costs.append(float(cost))
    return costs[0], costs[-1], grid.base_mva * added


if __name__ == "__main__":
    before, after, added = main()
    print(f"{before:.2f} $/h as it is, and {after:.2f} with the upgrades and their cost")
    for line in np.flatnonzero(added > 0.1):
        print(f"branch {line + 1}: {added[line]:.1f} MVA more")
