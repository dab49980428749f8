"""The instances that a proxy is tested on."""

from dataclasses import replace

import jax
import numpy as np

from dcp_jax.errors import DcpError
from dcp_jax.grid import Grid
from dcp_jax.loads import Loads, LoadSet, Variation, changes_of
from dcp_jax.loads.sets import numbered

_TEST_STREAM = 0x7E57  # keeps these draws apart from training's, whatever the seeds


def first_instances(loads: LoadSet, count: int) -> Loads:
    """At most `count` instances, with any ids, changes and stored objectives."""
    rows = np.arange(min(count, len(loads)))
    if isinstance(loads, Loads):
        return loads.subset(rows)
    return Loads(*loads.take(rows), numbered(len(rows)), changes=changes_of(loads, rows))


def has_costs(loads: LoadSet) -> bool:
    cost = loads.cost if isinstance(loads, Loads) else None
    return cost is not None and bool(np.isfinite(cost).any())


def varied(grid: Grid, loads: Loads, variation: Variation | None, seed: int) -> Loads:
    """The loads with random changes, and without the stored objectives, which no longer apply.

    Each instance has a generator of its own, so the first 100 of 1,000 are those of 100.
    """
    if variation is None:
        return loads
    generators = (np.random.default_rng([seed, _TEST_STREAM, row]) for row in range(len(loads)))
    each = [variation.draw(grid, 1, generator) for generator in generators]
    drawn = jax.tree.map(lambda *rows: np.concatenate(rows), *each)
    own = {} if loads.changes is None else loads.changes.given
    if both := own.keys() & drawn.given.keys():
        raise DcpError(f"the loads bring their own {min(both)}, so --vary cannot draw it too")
    return Loads(loads.pd, loads.qd, loads.ids, changes=replace(drawn, **own))
