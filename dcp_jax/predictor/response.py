"""How prices respond around the buses where an instance is unusual.

More load at a bus raises the losses on the way to it, and so the prices along that way. An outage
moves prices much as two opposite loads at the branch's ends would. There are as many such patterns
as buses and branches, far more than the head's rank, but they all come from one Laplacian solve.
"""

from dataclasses import dataclass, field

import jax
import jax.numpy as jnp

from dcp_jax.grid.model import Array
from dcp_jax.predictor.laplacian import Laplacian, half_solve
from dcp_jax.xla.indexing import add_rows, take_rows


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Response:
    """A linear map from the network's inputs to the first outputs: lam_p, lam_q and mu_w."""

    inputs: Array  # (entries,) positions among the network's inputs
    outputs: Array  # (entries,) where each becomes a source
    weights: Array  # (entries,)
    gains: Array  # (3 buses,) between the solve's halves; on a tree, each belongs to one branch
    factor: Laplacian = field(metadata={"static": True})  # of 3 buses rows

    def __call__(self, inputs: Array) -> Array:
        """(inputs, batch) -> (3 buses, batch)"""
        entries = self.weights[:, None] * take_rows(inputs, self.inputs)
        sources = add_rows(jnp.zeros((len(self.gains), inputs.shape[1])), self.outputs, entries)
        flows = half_solve(self.factor, sources, False)
        return half_solve(self.factor, self.gains[:, None] * flows, True)
