"""A training loop of your own, from our recipe's parts: python examples/own_network.py [CASE]."""

import sys

import jax
import numpy as np
import optax
from flax import nnx

import dcp_jax as dcp
from dcp_jax.training import TrainingKit, soap


def main(case: str | dcp.Grid = "ieee14", steps: int = 2000) -> dcp.Proxy:
    jax.config.update("jax_enable_x64", True)
    kit, rngs = TrainingKit(case, dcp.TrainConfig(steps=steps)), nnx.Rngs(0)
    network = nnx.Sequential(
        nnx.Linear(kit.n_features, 64, rngs=rngs),
        nnx.silu,
        nnx.Linear(64, 32, rngs=rngs),
        nnx.silu,
        nnx.Linear(32, kit.n_outputs, kernel_init=nnx.initializers.zeros, rngs=rngs),
    )
    optimizer = nnx.Optimizer(network, soap(optax.linear_schedule(1e-2, 0, steps)), wrt=nnx.Param)

    @nnx.jit
    def step(network: nnx.Module, optimizer: nnx.Optimizer, batch: tuple, done: float) -> None:
        def loss(network: nnx.Module) -> jax.Array:
            return kit.loss(network(kit.features(*batch)), *batch, done)

        optimizer.update(network, nnx.grad(loss)(network))

    rng = np.random.default_rng(0)
    for k in range(steps):
        step(network, optimizer, kit.draw(32, rng), k / steps)

    @jax.jit
    def predict(pd: jax.Array, qd: jax.Array, changes: dcp.Changes) -> dcp.DualPrediction:
        return kit.prediction(network(kit.features(pd, qd, changes)), pd, qd)

    return dcp.Proxy.from_function(case, predict, data=kit.data)


if __name__ == "__main__":
    proxy = main(*sys.argv[1:2])
    load = proxy.grid.pd, proxy.grid.qd
    print(
        f"at nominal load: bound {proxy.bound(*load):.2f}, cost {proxy.solve(*load).cost:.2f} $/h"
    )
