"""The Flax MLP, and the standardized loads that it reads."""

from dataclasses import dataclass
from typing import NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp

from dcp_jax.grid.model import Array

REACH = 4.0  # standard deviations; beyond it the network sees no change, so it cannot run wild


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Features:
    """Standardization of the total demand, then of the entries of [pd, qd] that vary.

    The part of an entry that follows the total is taken out, or every input would repeat the total.
    """

    varying: Array  # (inputs - 1,) positions in [pd, qd]
    mean: Array  # (inputs,)
    slope: Array  # (inputs,) of the regression on the total; 0 for the total itself
    scale: Array  # (inputs,) 1 / standard deviation of what is left

    def __call__(self, pd: Array, qd: Array) -> Array:
        """(buses,) loads -> (inputs,). Together, the single loads weigh as much as the total."""
        raw = jnp.concatenate([pd.sum(keepdims=True), jnp.concatenate([pd, qd])[self.varying]])
        centred = raw - self.mean
        standard = jnp.clip((centred - self.slope * centred[0]) * self.scale, -REACH, REACH)
        weight = jnp.full(len(raw), max(1, len(self.varying)) ** -0.5).at[0].set(1)
        return (standard * weight).astype(jnp.float32)


class Codes(NamedTuple):
    """What a network returns. Linear heads turn the codes, of any lengths, into multipliers."""

    code: Array | None = None  # (batch, any)
    bus: Array | None = None  # (batch, buses, any)
    branch: Array | None = None  # (batch, branches, any)
    logits: Array | None = None  # (batch, anchors) added to those of the anchors' mixture

    @property
    def widths(self) -> tuple[int, int]:
        """Of `code`, and of a bus's and a branch's together."""
        flat, bus, branch = (0 if x is None else x.shape[-1] for x in self[:3])
        return flat, bus + branch


class Affine(nn.Module):
    """A dense layer with its bias as the kernel's last row, which matrix optimizers prefer."""

    width: int
    variance: float  # of the initial weights

    @nn.compact
    def __call__(self, x: Array) -> Array:
        def initial(key: Array) -> Array:
            shape = x.shape[-1], self.width
            kernel = self.variance**0.5 * jax.random.normal(key, shape, jnp.float32)
            return jnp.pad(kernel, ((0, 1), (0, 0)))

        kernel = self.param("kernel", initial)
        return x @ kernel[:-1] + kernel[-1]


class Mlp(nn.Module):
    """The default network, and the only one that the C++ path runs."""

    width: int
    depth: int
    rank: int  # the code's length; 0 gives a plain MLP whose code is its last hidden layer
    anchors: int = 0

    @nn.compact
    def __call__(self, x: Array, anchors: Array) -> Codes:
        x = jnp.hstack([x, anchors])
        hidden = nn.silu(Affine(self.width, 0.5, name="input")(x))
        for layer in range(1, self.depth):
            change = nn.silu(Affine(self.width, 1 / self.width, name=f"hidden{layer}")(hidden))
            hidden = hidden + change if self.rank else change
        logits = Affine(self.anchors, 0.0, name="logits")(hidden) if self.anchors else None
        if not self.rank:
            return Codes(hidden, logits=logits)
        code = Affine(self.rank, 1 / self.width, name="code")(hidden)
        # Prices rise a hundredfold near voltage collapse, which a linear code is slow to reach.
        return Codes(code * (1 + 0.5 * abs(code)), logits=logits)
