"""Sets of load instances, and their split into training, validation and test."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Protocol, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from dcp_jax.grid import Changes

Floats: TypeAlias = NDArray[np.float64]

_VALUES_PER_CHUNK = 2**20


class LoadSet(Protocol):
    """Load instances that can be read in any order."""

    def __len__(self) -> int: ...

    def take(self, indices: ArrayLike) -> tuple[Floats, Floats]:
        """Return pd and qd, per unit, each (len(indices), buses)."""
        ...


@dataclass(frozen=True, eq=False)
class Loads:
    """Instances held in memory, as read from a file."""

    pd: Floats  # (instances, buses), per unit
    qd: Floats
    ids: tuple[str, ...]  # (instances,)
    cost: Floats | None = None  # (instances,) $/h of a feasible dispatch; NaN where unknown
    # Stored objectives of relaxations, like `cost`, under the keys "soc" and "sdp".
    relaxations: dict[str, Floats] = field(default_factory=dict)
    changes: Changes | None = None  # of the grid, with the batch first; None if it never changes
    time_columns: tuple[str, ...] = ()  # the names of a table's columns that were joined as `ids`

    def __len__(self) -> int:
        return len(self.pd)

    def take(self, indices: ArrayLike) -> tuple[Floats, Floats]:
        rows = row_numbers(indices, len(self))
        return self.pd[rows], self.qd[rows]

    def subset(self, indices: ArrayLike) -> "Loads":
        """The given instances, with their ids, costs and changes."""
        rows = row_numbers(indices, len(self))
        return Loads(
            self.pd[rows],
            self.qd[rows],
            tuple(self.ids[row] for row in rows),
            None if self.cost is None else self.cost[rows],
            {model: objective[rows] for model, objective in self.relaxations.items()},
            changes_of(self, rows),
            self.time_columns,
        )


@dataclass(frozen=True, eq=False)
class Solutions:
    """Instances with the dispatches that a dataset stores for them: per unit, NaN if unsolved."""

    loads: Loads
    voltage: NDArray[np.complex128]  # (instances, buses)
    pg: NDArray[np.floating]  # (instances, generators) as precise as stored; 0 if out of service
    qg: NDArray[np.floating]

    @property
    def rounding(self) -> float:
        """The relative error with which the numbers were stored; 0 for double precision."""
        return 0.0 if self.pg.dtype == np.float64 else float(np.finfo(self.pg.dtype).eps) / 2


@dataclass(frozen=True, eq=False)
class Splits:
    """Disjoint sets of instances."""

    train: LoadSet
    validation: LoadSet
    test: LoadSet


def changes_of(loads: LoadSet, indices: ArrayLike) -> Changes | None:
    """The changes that go with `loads.take(indices)`; None if the set has none."""
    changes = getattr(loads, "changes", None)
    return None if changes is None else changes.take(row_numbers(indices, len(loads)))


def held_out(instances: int) -> int:
    """The size of the validation split, and of the test split: 5%, and never empty."""
    return max(1, instances // 20)


def numbered(instances: int) -> tuple[str, ...]:
    """The ids of instances that have none: "1", "2", ..."""
    return tuple(map(str, range(1, instances + 1)))


def row_numbers(indices: ArrayLike, size: int) -> NDArray[np.int64]:
    """Check `indices`: one past the end of a sampled split would read the next split."""
    rows = np.asarray(indices)
    if rows.ndim != 1 or (rows.size and rows.dtype.kind not in "iu"):
        raise IndexError("indices must be a one-dimensional sequence of integers")
    if rows.size and (rows.min() < 0 or rows.max() >= size):
        raise IndexError(f"indices must lie between 0 and {size - 1}")
    return rows.astype(np.int64)


def chunks(loads: LoadSet) -> Iterator[tuple[Floats, Floats]]:
    """Yield (pd, qd) of all instances in order, a few megabytes at a time."""
    buses = loads.take([])[0].shape[1]
    step = max(1, _VALUES_PER_CHUNK // buses)
    for start in range(0, len(loads), step):
        yield loads.take(np.arange(start, min(start + step, len(loads))))
