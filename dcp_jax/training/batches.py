"""Where a training's instances come from."""

from dataclasses import dataclass, replace

import numpy as np

from dcp_jax.errors import DcpError
from dcp_jax.grid import Array, Changes, Grid
from dcp_jax.grid.reach import without_far_outputs
from dcp_jax.loads import LoadSet, Variation, bridges, changes_of
from dcp_jax.loads.batch import Batch, as_batch
from dcp_jax.proxy.envelope import ChangeEnvelope

_ENOUGH = 4000  # instances; a smaller set is stretched, or the network would memorize it
_RANGE_SAMPLE = 1000  # drawn changes that show their range
# The share of instances that keep the grid's own limits and costs, without and with outages.
# Random factors never come near 1 for all generators at once, yet that is where users ask most.
_OWN_MARKET = 0.1, 0.5


@dataclass(frozen=True, eq=False)
class BatchSource:
    """Loads with their own changes, if they have any, and with those that `variation` draws."""

    grid: Grid
    loads: LoadSet
    variation: Variation | None = None

    def sample(self, most: int) -> Batch:
        """Up to `most` instances from all over the set, which may be sorted. Always the same."""
        rows = np.linspace(0, len(self.loads) - 1, min(len(self.loads), most)).astype(int)
        return self._changed(*self.loads.take(rows), rows, np.random.default_rng(0))

    def draw(self, count: int, rng: np.random.Generator) -> Batch:
        """`count` random instances. No labels are needed, so new ones can be made up.

        A made-up instance keeps one instance's level of demand and its changes, and takes each
        bus's share of the demand from another instance.
        """
        rows = rng.integers(len(self.loads), size=count)
        pd, qd = self.loads.take(rows)
        if len(self.loads) < _ENOUGH:
            level = abs(pd).sum(axis=1, keepdims=True) + 1e-12
            made_up = rng.random((count, 1)) < 0.9 * (1 - len(self.loads) / _ENOUGH)
            pd, qd = (
                np.where(made_up, level * rng.permuted(x / level, axis=0), x) for x in (pd, qd)
            )
        return self._changed(pd, qd, rows, rng)

    def change_envelope(self) -> ChangeEnvelope:
        own = changes_of(self.loads, np.arange(len(self.loads))) or Changes()
        own = without_far_outputs(self.grid, own)
        if self.variation is None:
            return ChangeEnvelope.of(self.grid, own)
        drawn = self._drawn(self.variation, _RANGE_SAMPLE, np.random.default_rng(0))
        envelope = ChangeEnvelope.of(self.grid, replace(drawn, **own.given))
        if drawn.branch_status is None:
            return envelope
        # On a large grid the sample misses most of the outages that training draws.
        return replace(
            envelope, may_fail=np.r_[~bridges(self.grid), np.ones(self.grid.n_gen, bool)]
        )

    def _drawn(self, variation: Variation, count: int, rng: np.random.Generator) -> Changes:
        # No share is drawn for outages alone: an unfinished run must get the batches it would have.
        share = _OWN_MARKET["outages" in variation.kinds] * (variation.kinds != ("outages",))
        return variation.draw(self.grid, count, rng, share)

    def _changed(self, pd: Array, qd: Array, rows: Array, rng: np.random.Generator) -> Batch:
        changes = changes_of(self.loads, rows) or Changes()
        if self.variation is not None:
            drawn = self._drawn(self.variation, len(rows), rng)
            if both := drawn.given.keys() & changes.given.keys():
                raise DcpError(
                    f"the loads bring their own {min(both)}, so --vary cannot draw it too"
                )
            changes = replace(drawn, **changes.given)
        if changes.given:
            changes = as_batch(self.grid, pd, qd, changes)[0].changes
        return Batch(pd, qd, without_far_outputs(self.grid, changes))
