"""What the network reads of a changed grid."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp

from dcp_jax.grid import Array, Changes
from dcp_jax.predictor.network import REACH
from dcp_jax.xla.staging import array_module

LOSSES = 1.02  # generation per unit of demand
BISECTIONS = 12


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class ChangeFeatures:
    """The outages, and a standardized merit-order dispatch of the changed generators.

    Prices follow the marginal unit, which a network is slow to find from limits and costs alone.
    In the merit order a unit's output rises linearly between two prices.
    """

    branches: Array  # positions of those that were out in training
    generators: Array
    pmin: Array  # (generators,) finite, per unit, unchanged
    pmax: Array
    start: Array  # (generators,) the price at which a unit leaves pmin
    end: Array  # and reaches pmax
    blur: Array  # () widens both, so that the price is continuous in the demand
    ceiling: Array  # () per unit; stands in for larger limits
    varying: Array  # positions among the columns of `market`
    mean: Array  # (varying,)
    scale: Array  # (varying,) 1 / standard deviation
    weight: Array  # (varying,)

    @property
    def size(self) -> int:
        return len(self.branches) + len(self.generators) + len(self.varying)

    def __call__(self, pd: Array, changes: Changes) -> Array:
        """(batch, size) from (batch, buses) loads and their changes."""
        out = [
            jnp.zeros((len(pd), len(parts))) if status is None else status[:, parts] == 0
            for status, parts in (
                (changes.branch_status, self.branches),
                (changes.gen_status, self.generators),
            )
        ]
        standard = (self.market(pd, changes)[:, self.varying] - self.mean) * self.scale
        market = jnp.clip(standard, -REACH, REACH) * self.weight
        return jnp.hstack([x.astype(jnp.float32) for x in (*out, market)])

    def market(self, pd: Array, changes: Changes) -> Array:
        """(batch, 1 + 4 generators) the price; then each output, pmin, pmax and cost factor."""
        xp, shape = array_module(self, pd, changes), (len(pd), len(self.pmin))

        def changed(given: Array | None, otherwise: Array) -> Array:
            return xp.broadcast_to(otherwise if given is None else given, shape)

        pmin = changed(changes.pmin, self.pmin).clip(-self.ceiling, self.ceiling)
        pmax = changed(changes.pmax, self.pmax).clip(-self.ceiling, self.ceiling)
        factor, running = changed(changes.cost_factor, 1.0), changed(changes.gen_status, True)
        least, room = pmin * running, (pmax - pmin) * running
        start, end = self.start * factor - self.blur, self.end * factor + self.blur
        needed, steepness = LOSSES * pd.sum(axis=1) - least.sum(axis=1), 1 / (end - start)

        def above_least(price: Array) -> Array:
            return room * ((price[:, None] - start) * steepness).clip(0, 1)

        price, step = start.min(axis=1), end.max(axis=1) - start.min(axis=1)
        for _ in range(BISECTIONS):
            step = step / 2
            price = xp.where(above_least(price + step).sum(axis=1) < needed, price + step, price)
        return xp.hstack([price[:, None], least + above_least(price), pmin, pmax, factor])
