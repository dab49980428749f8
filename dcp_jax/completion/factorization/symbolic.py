"""The storage and the stages of `sweeps`: NumPy, once per topology.

A Hermitian matrix H is stored as the real matrix T = Re H + Im H, whose symmetric part is Re H
and whose skew part is Im H. That needs no complex arithmetic and no conjugation flags.

The columns are grouped into a few stages. A stage is one `scan` whose steps each eliminate the
same number of independent columns, padded to the same width, so the compiled program grows with
the number of stages and not with the depth of the elimination tree.
"""

import heapq
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from dcp_jax.completion.factorization.fill import find_fill
from dcp_jax.grid.topology import Indices, Topology

_WIDTHS = (2, 4, 6, 10, 16, 32, 64, 128, 256, 512)
_ROWS_PER_STEP = 128  # enough work to hide a step's overhead, little enough to stay in cache

Rows = NDArray[np.int32]


@dataclass(frozen=True, eq=False)
class Stage:
    """Columns stored from row `start` on, each as [T_kk, T_ik for i below, T_ki for i below]."""

    start: int
    buses: Rows  # (steps, columns) the bus eliminated; 0 in padding
    targets: Rows  # (steps, columns, width, width) the rows that each column updates

    @property
    def height(self) -> int:
        """Rows per column."""
        return 1 + 2 * self.targets.shape[-1]


@dataclass(frozen=True, eq=False)
class SweepSchedule:
    """Where every entry of the filled matrix is stored, and the order of elimination."""

    stages: tuple[Stage, ...]
    roots: Rows  # (islands,) the last bus of each island
    position: Rows  # (buses,) each bus's place among all stages' columns, followed by the roots
    diagonal: Rows  # (buses,) row of T_kk
    forward: Rows  # (branches,) row of T_ft
    backward: Rows  # (branches,) row of T_tf
    rows: int  # the last row absorbs the padding's updates


def _schedule(columns: list[list[int]], rank: list[int]) -> list[tuple[int, Rows]]:
    """Group the columns into stages of (width, buses), with -1 for padding; deepest first."""
    depth = [0] * len(columns)
    waiting = [0] * len(columns)
    for bus in np.argsort(rank)[::-1].tolist():
        if columns[bus]:
            depth[bus] = depth[columns[bus][0]] + 1
            waiting[columns[bus][0]] += 1
    widest = max(map(len, columns))
    deferred = [bus for bus, column in enumerate(columns) if column and not waiting[bus]]
    stages = []
    for width in [w for w in _WIDTHS if 1.3 * w < widest] + [widest]:
        ready = sorted((-depth[bus], bus) for bus in deferred if len(columns[bus]) <= width)
        deferred = [bus for bus in deferred if len(columns[bus]) > width]
        size = max(1, min(_ROWS_PER_STEP // max(width, 1) ** 2, len(ready) // 2))
        steps = []
        # A nearly empty step is dearer than padding its columns in the next stage.
        while ready and (width == widest or 4 * len(ready) >= size):
            step = [heapq.heappop(ready)[1] for _ in range(min(size, len(ready)))]
            steps.append(step + [-1] * (size - len(step)))
            for parent in (columns[bus][0] for bus in step):
                waiting[parent] -= 1
                if not waiting[parent] and len(columns[parent]) > width:
                    deferred.append(parent)
                elif not waiting[parent] and columns[parent]:
                    heapq.heappush(ready, (-depth[parent], parent))
        deferred += [bus for _, bus in ready]
        if steps:
            stages.append((width, np.array(steps, dtype=np.int32)))
    return stages


def _padded(columns: list[list[int]], buses: Rows, width: int) -> Indices:
    """(columns, width) the buses below each diagonal, with -1 for padding."""
    below = np.full((buses.size, width), -1)
    for row, bus in zip(below, buses.ravel().tolist(), strict=True):
        if bus >= 0:
            row[: len(columns[bus])] = columns[bus]
    return below


@lru_cache(maxsize=16)
def analyze(topology: Topology) -> SweepSchedule:
    """Schedule and lay out the factorization of matrices with this sparsity."""
    n, fill = topology.n_bus, find_fill(topology)
    columns, roots = fill.columns, fill.roots.astype(np.int32)

    layout, keys, order, start = [], [], [], 0
    for width, buses in _schedule(columns, fill.rank):
        below, bus = _padded(columns, buses, width), buses.reshape(-1, 1).astype(np.int64)
        block = np.hstack([bus * n + bus, below * n + bus, bus * n + below])
        keys.append(np.where(np.hstack([bus, below, below]) < 0, -1, block).ravel())
        order.append(buses.ravel())
        layout.append((start, buses, below))
        start += block.size
    key_of_row = np.concatenate([*keys, roots.astype(np.int64) * (n + 1), [-1]])
    by_key = np.argsort(key_of_row).astype(np.int32)
    sorted_keys = key_of_row[by_key]

    def row_of(i: Indices, j: Indices) -> Rows:
        found = by_key[np.searchsorted(sorted_keys, i * n + j)]
        return np.where((i < 0) | (j < 0), np.int32(len(by_key) - 1), found)

    def stage(start: int, buses: Rows, below: Indices) -> Stage:
        below = below.reshape(*buses.shape, -1)
        return Stage(start, np.maximum(buses, 0), row_of(below[..., None], below[..., None, :]))

    return SweepSchedule(
        stages=tuple(stage(*entry) for entry in layout),
        roots=roots,
        position=np.argsort(np.concatenate([*order, roots]))[-n:].astype(np.int32),
        diagonal=row_of(np.arange(n), np.arange(n)),
        forward=row_of(topology.f_bus, topology.t_bus),
        backward=row_of(topology.t_bus, topology.f_bus),
        rows=len(by_key),
    )
