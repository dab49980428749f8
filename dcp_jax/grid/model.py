"""The data of an AC optimal power flow problem: per unit, radians and $/h.

An array is float64 or complex128: NumPy's in a loaded grid, and a tracer when the grid is traced.
"""

import warnings
from dataclasses import dataclass, field

import jax
import numpy as np

from dcp_jax.errors import DcpError
from dcp_jax.grid.topology import Topology
from dcp_jax.xla import Array as Array


@dataclass(frozen=True, eq=False)
class Origin:
    """What a grid remembers of the file that it was read from. No bound depends on it.

    Any two are equal, so grids that differ only in origin are the same pytree to JAX.
    A grid that comes out of a compiled function may therefore carry another grid's origin.
    """

    warnings: tuple[str, ...] = ()  # where the grid may differ from what its author meant
    # The file's own number for each part in service: a MATPOWER row from 1. None if unknown.
    branch_rows: tuple[int, ...] | None = None
    gen_rows: tuple[int, ...] | None = None
    dcline_rows: tuple[int, ...] | None = None
    areas: tuple[int, ...] | None = None  # of each bus
    merged: tuple[tuple[int, int], ...] = ()  # (a bus number that was merged away, its new one)
    # (bus number, pd, qd) per unit for each member of a merged bus, the surviving one included
    merged_loads: tuple[tuple[int, float, float], ...] = ()
    # The grid was stored without its origin. Unlike a grid built by a program, it did come from a
    # file, whose row numbers are not its positions if any row was out of service.
    lost: bool = False
    base_kv: tuple[float, ...] | None = None  # of each bus; 0 where the file gives none
    # The file's own name for each part in service, or "". None if it names none of that kind.
    bus_names: tuple[str, ...] | None = None
    branch_names: tuple[str, ...] | None = None
    gen_names: tuple[str, ...] | None = None
    # ("bus", "branch" or "generator", number, name) of those out of service or merged away
    other_names: tuple[tuple[str, int, str], ...] = ()

    def require_rows(self) -> None:
        """Call this before taking a user's number as a branch's, generator's or DC line's row."""
        if self.lost:
            raise DcpError(
                "this run was stored without the row numbers of its case file, so branches and "
                "generators cannot be named by row; train a new run on the case"
            )

    def __hash__(self) -> int:
        return 0

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Origin)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Cost:
    """Convex costs: c0 + c1 p + c2 p^2 + sum over k of kink[k] max(0, p - knot[k]).

    A unit has a quadratic term or kinks, never both. Unused columns have kink = knot = 0.
    """

    c0: Array  # (units,)
    c1: Array  # (units,)
    c2: Array  # (units,) >= 0
    knot: Array  # (units, most kinks) finite; no columns when no cost is piecewise linear
    kink: Array  # (units, most kinks) >= 0, the rise in slope at the knot


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Capability:
    """Sloped limits on reactive power: low + low_slope p <= q <= high + high_slope p.

    They describe a capability curve or, where the two lines coincide, a constant power factor.
    An absent line has an infinite offset and slope 0. A unit with a line has finite box limits.
    """

    low: Array  # (generators,)
    low_slope: Array
    high: Array
    high_slope: Array


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Generators:
    """Generators in service. Any limit may be infinite."""

    pmin: Array  # (generators,)
    pmax: Array
    qmin: Array
    qmax: Array
    cost: Cost
    capability: Capability | None = None


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class DcLines:
    """A DC line draws p at its from bus and delivers p - loss0 - loss1 p at its to bus.

    Each end also injects reactive power within its own limits, which may be infinite.
    """

    pmin: Array  # (DC lines,) finite
    pmax: Array  # finite
    loss0: Array
    loss1: Array
    qmin_fr: Array
    qmax_fr: Array
    qmin_to: Array
    qmax_to: Array
    cost: Cost  # of p


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Grid:
    """A power grid. Components keep the file's order, less those out of service.

    The flow into a branch at its from end is conj(y_ff) |V_f|^2 + conj(y_ft) V_f conj(V_t),
    and likewise at its to end.
    """

    pd: Array  # (buses,) nominal load
    qd: Array
    y_shunt: Array  # (buses,) complex
    vmin: Array  # (buses,) >= 0
    vmax: Array  # (buses,) finite
    y_ff: Array  # (branches,) complex
    y_ft: Array
    y_tf: Array
    y_tt: Array
    smax: Array  # (branches,) inf where unlimited
    angmin: Array  # (branches,) limits on angle(V_f) - angle(V_t); -inf and inf where absent
    angmax: Array
    gen: Generators
    dcline: DcLines
    topology: Topology = field(metadata={"static": True})
    base_mva: float = field(metadata={"static": True})
    name: str = field(metadata={"static": True})  # PGLib's full name, or the file's stem
    imax: Array | None = None  # (branches,) limit on the current at both ends; inf where absent
    origin: Origin = field(default=Origin(), metadata={"static": True})

    @property
    def n_bus(self) -> int:
        return self.topology.n_bus

    @property
    def n_branch(self) -> int:
        return len(self.topology.f_bus)

    @property
    def n_gen(self) -> int:
        return len(self.topology.gen_bus)

    @property
    def n_dcline(self) -> int:
        return len(self.topology.dc_f_bus)

    @property
    def bus_ids(self) -> Array:
        return self.topology.bus_ids

    @property
    def branch_ids(self) -> Array:
        """(branches,) the case file's own numbers; positions from 1 where those are unknown."""
        return self._numbers(self.origin.branch_rows, self.n_branch)

    @property
    def gen_ids(self) -> Array:
        return self._numbers(self.origin.gen_rows, self.n_gen)

    @property
    def dcline_ids(self) -> Array:
        return self._numbers(self.origin.dcline_rows, self.n_dcline)

    def ids(self, part: str) -> Array:
        """The case file's numbers of every "bus", "branch", "generator" or "DC line"."""
        return getattr(self, {"generator": "gen", "DC line": "dcline"}.get(part, part) + "_ids")

    def names(self, part: str) -> Array | None:
        """The case file's names of every "bus", "branch" or "generator", if it gives any."""
        given = getattr(self.origin, {"generator": "gen"}.get(part, part) + "_names", None)
        return np.array(given, object) if given and len(given) == len(self.ids(part)) else None

    def labels(self, part: str) -> list[str]:
        """For people: "bus 7", or "bus 7 (ABEL)" where the file names it."""
        names = self.names(part)
        return [
            f"{part} {number}" + (f" ({names[k]})" if names is not None and names[k] else "")
            for k, number in enumerate(self.ids(part))
        ]

    @property
    def current_limits(self) -> Array:
        """(branches,) `imax`, or inf everywhere if the grid has none."""
        return np.full(self.smax.shape, np.inf) if self.imax is None else self.imax

    @property
    def convex_angle_limits(self) -> Array:
        """(branches,) where the angle limits span at most 180 degrees.

        Only there are they two half-planes in V_f conj(V_t); relaxations leave the others out.
        """
        return self.angmax - self.angmin <= 3.141592653589793

    def _numbers(self, rows: tuple[int, ...] | None, count: int) -> Array:
        if self.origin.lost:
            message = (
                "this run was stored without its case file's row numbers, so branches and "
                "generators are numbered among those in service"
            )
            warnings.warn(message, stacklevel=1)  # from one place, so that it is shown once
        # A program may have built a grid with other parts from this one, keeping its origin.
        known = rows is not None and len(rows) == count
        return np.array(rows, np.int64) if known else np.arange(1, count + 1)
