"""What every bound assumes of a grid, stated once.

A grid need not be feasible: every bound holds for a problem that has no solution.
"""

import math
from collections.abc import Iterator
from functools import lru_cache
from numbers import Real
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from dcp_jax.errors import DcpError
from dcp_jax.grid.arrays import named_arrays, require_shapes, rows_of, with_arrays
from dcp_jax.grid.model import Array, Grid
from dcp_jax.grid.topology import Topology

_RANGES = (
    ("vmin", "vmax"),
    ("angmin", "angmax"),
    ("gen.pmin", "gen.pmax"),
    ("gen.qmin", "gen.qmax"),
    ("dcline.pmin", "dcline.pmax"),
    ("dcline.qmin_fr", "dcline.qmax_fr"),
    ("dcline.qmin_to", "dcline.qmax_to"),
)
# These limits may be absent, which is written -inf for a lower one and inf for an upper one.
_LOWER = {"angmin", "gen.pmin", "gen.qmin", "gen.capability.low"}
_LOWER |= {"dcline.qmin_fr", "dcline.qmin_to"}
_UPPER = {"angmax", "gen.pmax", "gen.qmax", "gen.capability.high"}
_UPPER |= {"dcline.qmax_fr", "dcline.qmax_to", "smax", "imax"}


class _Rule(NamedTuple):
    ok: Array  # a row for each part
    text: str
    paths: tuple[str, ...]  # the arrays that it reads


def _rules(x: dict[str, Array]) -> Iterator[_Rule]:
    """Every condition on a grid's numbers. NaN fails the first that reads it."""
    for path, values in x.items():
        if path in _LOWER:
            yield _Rule(values < np.inf, "must be a number or -inf", (path,))
        elif path in _UPPER:
            yield _Rule(values > -np.inf, "must be a number or inf", (path,))
        else:
            xp = jnp if _traced(values) else np
            yield _Rule(xp.isfinite(values), "must be finite", (path,))
    for path in ("vmin", "smax", "imax"):
        if path in x:
            yield _Rule(x[path] >= 0, "must not be negative", (path,))
    for low, high in _RANGES:
        yield _Rule(x[low] <= x[high], f"must not exceed {high}", (low, high))
    # The allowances for rounding count on angles and loss factors of ordinary size.
    yield _Rule(x["angmin"] <= 2 * np.pi, "is in radians, and at most 2 pi", ("angmin",))
    yield _Rule(x["angmax"] >= -2 * np.pi, "is in radians, and at least -2 pi", ("angmax",))
    yield _Rule(abs(x["dcline.loss1"]) <= 1, "is a share, at most 1 in size", ("dcline.loss1",))
    for units in ("gen", "dcline"):
        c2, kink = f"{units}.cost.c2", f"{units}.cost.kink"
        yield _Rule(x[c2] >= 0, "must not be negative, or the cost is not convex", (c2,))
        yield _Rule(x[kink] >= 0, "must not be negative, or the cost is not convex", (kink,))
        either = (x[c2] == 0) | (x[kink] == 0).all(axis=1)
        yield _Rule(either, "must be 0 where the cost is piecewise linear", (c2, kink))


def checked_grid(grid: Grid, widen: bool = False) -> Grid:
    """The grid with proper arrays, after `require_valid`. A proper grid is returned as it is.

    A single number stands for all its parts; lists and integers become float64 arrays. Arrays
    of 32 bits are refused, unless `widen` takes their numbers as exact.
    """
    _require_static(grid)
    grid = with_arrays(grid, widen)
    require_valid(grid)
    return grid


def require_valid(grid: Grid) -> None:
    """Raise a `DcpError` that names the field and the part, unless the grid is valid.

    Of traced arrays only the shapes and types are checked: `holds` checks their values.
    """
    arrays = _arrays(grid, may_be_batch=False)
    for rule in _rules(arrays):
        if not _traced(rule.ok) and not rule.ok.all():
            row, path = np.argwhere(~rule.ok)[0, 0], rule.paths[0]
            shown = " and ".join(f"{name} = {arrays[name][row]}" for name in rule.paths)
            raise DcpError(f"{grid.name}: {path} {rule.text}; {_part(grid, path, row)} has {shown}")


def holds(grid: Grid) -> Array:
    """Whether the grid is valid, as a traceable boolean. A wrong shape or type raises `DcpError`.

    If the arrays have a trailing batch axis (of length 1 where shared), so has the answer.
    It is a NumPy value unless an array is traced, so a grid that is closed over costs XLA nothing.
    """
    arrays = _arrays(grid, may_be_batch=True)
    verdict, batch_axes = np.True_, arrays["pd"].ndim - 1
    for rule in _rules(arrays):
        verdict = verdict & rule.ok.all(axis=tuple(range(rule.ok.ndim - batch_axes)))
    return verdict


def _traced(array: Any) -> bool:
    return isinstance(array, jax.core.Tracer)


def _arrays(grid: Grid, may_be_batch: bool) -> dict[str, Array]:
    """The arrays by path, with their shapes checked, and as NumPy's unless they are traced."""
    _require_static(grid)
    arrays, batch = named_arrays(grid), None
    if may_be_batch and np.ndim(grid.pd) == 2:
        batch = max(np.shape(array)[-1] for array in arrays.values() if np.ndim(array))
    require_shapes(grid, arrays, batch)
    return {path: x if _traced(x) else np.asarray(x) for path, x in arrays.items()}


def _part(grid: Grid, path: str, row: int) -> str:
    kind, _ = rows_of(grid, path)
    return f"{kind} {grid.ids(kind)[row]}"


def _require_static(grid: Grid) -> None:
    if not isinstance(grid, Grid):
        raise DcpError(f"a Grid is needed, as load_case returns, not {type(grid).__name__}")
    if not isinstance(grid.topology, Topology):
        got = type(grid.topology).__name__
        raise DcpError(f"{grid.name}: topology must be a Topology, not {got}")
    if not (isinstance(grid.base_mva, Real) and 0 < grid.base_mva < math.inf):
        raise DcpError(f"{grid.name}: base_mva must be a positive number, not {grid.base_mva!r}")
    if fault := _topology_fault(grid.topology):
        raise DcpError(f"{grid.name}: topology.{fault}")
    loops = np.flatnonzero(grid.topology.f_bus == grid.topology.t_bus)
    if len(loops):
        bus = grid.bus_ids[grid.topology.f_bus[loops[0]]]
        raise DcpError(f"{grid.name}: {_part(grid, 'smax', loops[0])} joins bus {bus} to itself")


def _topology_fault(at: Topology) -> str | None:
    """The kernels index without checking, so a position out of range would go unnoticed."""
    if at.bus_ids.ndim != 1 or not at.n_bus or _repeats(at):
        return "bus_ids must list at least one bus, and each number once"
    for name in ("f_bus", "t_bus", "gen_bus", "dc_f_bus", "dc_t_bus"):
        buses = getattr(at, name)
        if buses.ndim != 1:
            return f"{name} must be a vector, not of shape {buses.shape}"
        outside = np.flatnonzero((buses < 0) | (buses >= at.n_bus))
        if len(outside):
            row, last = outside[0], at.n_bus - 1
            return f"{name}[{row}] is {buses[row]}, but must be a position from 0 to {last}"
    for start, end in (("f_bus", "t_bus"), ("dc_f_bus", "dc_t_bus")):
        if len(getattr(at, start)) != len(getattr(at, end)):
            return f"{start} and {end} must have the same length"
    return None


@lru_cache(maxsize=8)
def _repeats(at: Topology) -> bool:
    return len(np.unique(at.bus_ids)) < at.n_bus
