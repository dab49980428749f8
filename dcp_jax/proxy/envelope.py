"""The range of changes that a proxy was trained on."""

from dataclasses import dataclass

import numpy as np

from dcp_jax.grid import Array, Grid
from dcp_jax.grid.changes import CHANGE_FIELDS, Changes

_TOLERANCE = 1e-6  # a value that went through text or float32 stays inside
_VALUES = ("pmin", "pmax", "cost_factor", "smax", "vmin", "vmax")


@dataclass(frozen=True, eq=False)
class ChangeEnvelope:
    """`ChangeEnvelope(**dataclasses.asdict(envelope))` is a copy."""

    may_fail: Array  # (branches + generators,) the parts whose outage training saw
    most_outages: Array  # () in one instance
    pmin: Array  # (2, generators) lowest and highest
    pmax: Array
    cost_factor: Array
    # A run that was stored without these three saw only the grid's own.
    smax: Array | None = None  # (2, branches)
    vmin: Array | None = None  # (2, buses)
    vmax: Array | None = None

    @classmethod
    def of(cls, grid: Grid, changes: Changes) -> "ChangeEnvelope":
        """The range of a sample, batch first. The fewer its instances, the more it is widened."""

        def extremes(name: str) -> Array:
            values = np.atleast_2d(_values(grid, changes, name))
            low, high = values.min(axis=0), values.max(axis=0)
            with np.errstate(invalid="ignore"):  # an infinite limit has no width
                slack = np.nan_to_num(high - low, posinf=0.0) * len(values) ** -0.5
            return np.array([low - slack, high + slack])

        out = np.atleast_2d(_outages(grid, changes))
        return cls(out.any(axis=0), out.sum(axis=1).max(), *map(extremes, _VALUES))

    def contains(self, grid: Grid, changes: Changes) -> Array:
        """For each instance, whether its changes are within the range."""
        out = _outages(grid, changes)
        inside = (out.sum(axis=-1) <= self.most_outages) & ~(out & ~self.may_fail).any(axis=-1)
        unused = {"branch": out[..., : grid.n_branch], "generator": out[..., grid.n_branch :]}
        for name in _VALUES:
            (part, _, usual), seen = CHANGE_FIELDS[name], getattr(self, name)
            low, high = [usual(grid)] * 2 if seen is None else seen
            values = _values(grid, changes, name)
            within = (values >= low - _TOLERANCE) & (values <= high + _TOLERANCE)
            inside = inside & (within | unused.get(part, False)).all(axis=-1)
        return inside


def _outages(grid: Grid, changes: Changes) -> Array:
    """(..., branches + generators) true where a part is out."""
    statuses = (changes.branch_status, grid.n_branch), (changes.gen_status, grid.n_gen)
    out = [np.zeros(count, bool) if status is None else status == 0 for status, count in statuses]
    batch = np.broadcast_shapes(*(x.shape[:-1] for x in out))
    return np.concatenate([np.broadcast_to(x, (*batch, x.shape[-1])) for x in out], axis=-1)


def _values(grid: Grid, changes: Changes, name: str) -> Array:
    return changes.given.get(name, CHANGE_FIELDS[name].usual(grid))
