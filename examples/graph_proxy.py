"""A graph network as the proxy, trained by our recipe: python examples/graph_proxy.py [CASE]."""

import sys

import flax.linen as nn
import jax
import jax.numpy as jnp

import dcp_jax as dcp
from dcp_jax.evaluation import EvalConfig, evaluate
from dcp_jax.training import Graph


class GraphNetwork(nn.Module):
    """Messages along the branches. Every array is (batch, buses or branches, features)."""

    width: int = 24
    rounds: int = 2

    @nn.compact
    def __call__(self, graph: Graph) -> tuple[jax.Array, jax.Array]:
        f, t = graph.f_bus, graph.t_bus
        bus, branch = nn.Dense(self.width)(graph.bus), nn.Dense(self.width)(graph.branch)
        # The buses and branches are the same in every instance, so each can learn who it is.
        bus += self.param("buses", nn.initializers.normal(0.5), bus.shape[1:], jnp.float32)
        for _ in range(self.rounds):
            ends = nn.Dense(self.width)(bus)[:, f] + nn.Dense(self.width)(bus)[:, t]
            branch = nn.silu(branch + ends)
            received = jnp.zeros_like(bus).at[:, f].add(branch).at[:, t].add(branch)
            # Prices depend on loads many branches away, so every bus also hears the whole grid.
            whole = nn.Dense(self.width)(bus.reshape(len(bus), 1, -1))
            bus += nn.silu(nn.Dense(self.width)(jnp.concatenate([bus, received], -1)) + whole)
        return bus, branch


def main(case: str = "ieee118", steps: int = 3000) -> dcp.Proxy:
    """Later, `dcp.load_proxy(out, network=GraphNetwork())` opens the run again."""
    grid, config = dcp.load_case(case, "linear"), dcp.TrainConfig(steps=steps)
    out = f"runs/{grid.name}-graph"
    return dcp.train(grid, config, out, network=GraphNetwork(), resume=True).proxy


if __name__ == "__main__":
    found = evaluate(main(*sys.argv[1:2]), EvalConfig(baselines=(), dispatch=0))
    print(f"geometric-mean gap on test loads: {found.gaps['proxy'].geometric_mean:.4f}%")
