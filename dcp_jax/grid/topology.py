"""What is connected to what: the static part of a grid."""

import hashlib
from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

Indices = NDArray[np.int64]


@dataclass(frozen=True, eq=False)
class Topology:
    """Bus positions (from 0) of every component. Hashable by value, so `jit` can key on it."""

    bus_ids: Indices  # (buses,) the case file's own bus numbers
    f_bus: Indices  # (branches,) never equal to t_bus
    t_bus: Indices  # (branches,)
    gen_bus: Indices  # (generators,)
    dc_f_bus: Indices  # (DC lines,)
    dc_t_bus: Indices  # (DC lines,)

    def __post_init__(self) -> None:
        for field in fields(self):
            # Compiled code and orderings are kept by topology, so an edit would go unnoticed.
            # Memory that is a `bytes` object cannot be made writable again.
            given = np.asarray(getattr(self, field.name), dtype=np.int64)
            indices = np.frombuffer(given.tobytes(), np.int64).reshape(given.shape)
            object.__setattr__(self, field.name, indices)

    def __reduce__(self) -> tuple:
        """A copy is read-only too."""
        return Topology, tuple(getattr(self, field.name) for field in fields(self))

    @property
    def n_bus(self) -> int:
        return len(self.bus_ids)

    @cached_property
    def island(self) -> Indices:
        """(buses,) the AC island of each bus, numbered from 0."""
        links = coo_array((np.ones(len(self.f_bus)), (self.f_bus, self.t_bus)), (self.n_bus,) * 2)
        return connected_components(links, directed=False)[1].astype(np.int64)

    @cached_property
    def _digest(self) -> bytes:
        parts = (hashlib.sha256(getattr(self, f.name).tobytes()).digest() for f in fields(self))
        return b"".join(parts)

    def __hash__(self) -> int:
        return hash(self._digest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Topology) and self._digest == other._digest
