"""NNX modules as `PureModule`s. Importing NNX loads Optax, so only their users do."""

from typing import Any

import jax
import jax.numpy as jnp
from flax import nnx

from dcp_jax.errors import DcpError
from dcp_jax.grid.model import Array
from dcp_jax.predictor.modules import Inputs, PureModule


class _Nnx(PureModule):
    def _init(self, key: Array, inputs: Inputs) -> tuple[Any, Any]:
        _, weights, _, statistics = self._split(self.module)
        return weights, statistics

    def _apply(
        self, weights: Any, statistics: Any, inputs: Inputs, key: Array, training: bool
    ) -> tuple[Any, Any]:
        structure, _, streams, _ = self._split(self.module)
        leaves, tree = jax.tree.leaves(streams), jax.tree.structure(streams)
        own, *keys = jax.random.split(key, 1 + len(leaves))
        # Like the batch, random numbers depend on the seed and the step alone.
        leaves = [
            jax.random.split(k, x.shape) if x.dtype == k.dtype else jnp.zeros_like(x)
            for x, k in zip(leaves, keys, strict=True)
        ]
        module = nnx.merge(
            structure, weights, jax.tree.unflatten(tree, leaves), statistics, copy=True
        )
        (module.train if training else module.eval)()
        args, named = self._arguments(inputs, training, rngs=nnx.Rngs(own))
        return module(*args, **named), self._split(module)[3]

    @staticmethod
    def _split(module: nnx.Module) -> Any:
        return nnx.split(module, nnx.Param, nnx.RngState, nnx.Not(nnx.Intermediate))


def from_nnx(given: Any, features: int, seed: int) -> PureModule | None:
    """Of a module, or of what makes one. None for anything else."""
    if not isinstance(given, nnx.Module):
        try:
            given = given(features, rngs=nnx.Rngs(seed))
        except TypeError as error:
            raise DcpError(
                f"network is no Flax module, and fails as network(features, rngs=...): {error}"
            ) from error
    return _Nnx(nnx.clone(given)) if isinstance(given, nnx.Module) and callable(given) else None
