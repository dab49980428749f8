"""Train a network to predict dispatches, on labels and on the AC residuals, and certify them."""

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax

import dcp_jax as dcp
from dcp_jax.dispatch import Certificate
from dcp_jax.loads import sample_splits
from dcp_jax.verify import DispatchCheck


def main(steps: int = 3000, count: int = 1000) -> tuple[DispatchCheck, Certificate]:
    """The check and the certificates of the predictions for ten loads that it never saw."""
    jax.config.update("jax_enable_x64", True)
    grid = dcp.load_case("ieee14")
    splits = sample_splits(grid)
    pd, qd = splits.train.take(np.arange(count))
    solved = dcp.optimize(grid, pd, qd, gap=np.inf)
    labels = np.hstack([solved.voltage.real, solved.voltage.imag, solved.pg, solved.qg])
    mean, spread = labels.mean(axis=0), labels.std(axis=0)
    network = nn.Sequential([nn.Dense(32), nn.silu, nn.Dense(len(mean))])

    def predict(weights: optax.Params, pd: jax.Array, qd: jax.Array) -> tuple[jax.Array, tuple]:
        x = mean + spread * network.apply(weights, 10 * jnp.append(pd - grid.pd, qd - grid.qd))
        real, imag, pg, qg = jnp.split(x, np.cumsum([grid.n_bus, grid.n_bus, grid.n_gen]))
        return x, (real + 1j * imag, pg, qg)

    def loss(weights: optax.Params, pd: jax.Array, qd: jax.Array, label: jax.Array) -> jax.Array:
        x, point = predict(weights, pd, qd)
        residuals = dcp.ac_residuals(grid, *point, pd, qd).values()
        return sum((r**2).sum() for r in (x - label, *residuals))

    def step(state: tuple, rows: jax.Array) -> tuple[tuple, None]:
        weights, moments = state
        batch = (jnp.asarray(x)[rows] for x in (pd, qd, labels))
        slope = jax.grad(lambda w: jax.vmap(loss, (None, 0, 0, 0))(w, *batch).mean())(weights)
        updates, moments = optimizer.update(slope, moments)
        return (optax.apply_updates(weights, updates), moments), None

    @jax.jit
    def train_and_predict(batches: jax.Array, pd: jax.Array, qd: jax.Array) -> tuple:
        weights = network.init(jax.random.key(0), np.zeros(2 * grid.n_bus))
        (weights, _), _ = jax.lax.scan(step, (weights, optimizer.init(weights)), batches)
        return jax.vmap(predict, (None, 0, 0))(weights, pd, qd)[1]

    optimizer = optax.adam(optax.cosine_decay_schedule(2e-2, steps))
    loads = splits.test.take(np.arange(10))
    points = train_and_predict(np.random.default_rng(0).integers(count, size=(steps, 32)), *loads)
    return dcp.verify_dispatch(grid, *points, *loads), dcp.certify(grid, *points, *loads)


if __name__ == "__main__":
    check, certificate = main()
    print(f"mean imbalance of a bus: {check.mean['active_balance'].mean():.1e} per unit")
    print(f"feasible as predicted: {check.ok.sum()} of {len(check.ok)}")
    gap = 100 * (1 - certificate.bound / certificate.repaired_cost)
    print(f"repaired, they are proved within {np.nanmax(gap):.3f}% of the optimum")
