"""What every dataset's reader gives."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple, Protocol, TypeAlias

import numpy as np

from dcp_jax.errors import DcpError
from dcp_jax.grid import Changes, Cost, DcLines, Generators, Grid, Origin, Topology
from dcp_jax.grid.invariants import require_valid

Columns: TypeAlias = Mapping[str, np.ndarray]
TOLERANCE = 1e-9  # relative; a dataset's admittances were computed by other code


class Instances(NamedTuple):
    """Arrays are per unit, with the batch first. Loads and changes are not yet checked."""

    path: Path  # to name in messages
    ids: tuple[str, ...]
    pd: np.ndarray
    qd: np.ndarray
    changes: Changes
    objectives: Columns  # $/h of those of "ac", "soc" and "sdp" that are stored; NaN if unsolved
    solution: Callable[[], tuple[np.ndarray, ...]]  # reads voltage, pg and qg; NaN if unsolved


class Dataset(Protocol):
    def grid(self, left_out: list[str]) -> Grid:
        """The dataset's own grid. It may add notes on parts that are out of service."""
        ...

    def read(self, grid: Grid) -> Instances:
        """The instances, for the parts of `grid`; an error if that is not the dataset's case."""
        ...


def other_case(path: Path, grid: Grid, what: str) -> DcpError:
    return DcpError(
        f"{path}: the dataset's own case differs from the grid {grid.name} in {what}; train with "
        "the dataset as the case"
    )


def zero_for_no_limit(branch: Columns) -> Columns:
    """The branches with the limits opened that a MATPOWER case would not impose."""
    smax, low, high = branch["smax"], branch["angmin"], branch["angmax"]
    return dict(
        branch,
        smax=np.where(smax == 0, np.inf, smax),
        angmin=np.where((low == 0) | (low <= -2 * np.pi), -np.inf, low),
        angmax=np.where((high == 0) | (high >= 2 * np.pi), np.inf, high),
    )


def assemble_grid(name: str, base_mva: float, bus: Columns, branch: Columns, gen: Columns) -> Grid:
    """A checked grid from columns named like its fields, with each part's own number as "ids"."""
    if not 1e-9 <= base_mva <= 1e9:
        raise DcpError(f"the base power is {base_mva} MVA")
    for part, table, ends in (("branch", branch, ("f_bus", "t_bus")), ("generator", gen, ("bus",))):
        linked = np.isin([table[end] for end in ends], np.arange(len(bus["ids"]))).all(axis=0)
        if not linked.all():
            number = table["ids"][linked.argmin()]
            raise DcpError(f"{part} {number:.0f} is linked to a bus that does not exist")
    kv = bus.get("base_kv")
    none: Any = np.zeros(0)
    limits: Any = {key: np.array(gen[key]) for key in ("pmin", "pmax", "qmin", "qmax")}
    grid = Grid(
        **{key: np.array(bus[key]) for key in ("pd", "qd", "y_shunt", "vmin", "vmax")},
        **{key: np.array(branch[key]) for key in ("y_ff", "y_ft", "y_tf", "y_tt")},
        **{key: np.array(branch[key]) for key in ("smax", "angmin", "angmax")},
        gen=Generators(**limits, cost=_cost(gen["c0"], gen["c1"], gen["c2"])),
        dcline=DcLines(none, none, none, none, none, none, none, none, _cost(none, none, none)),
        topology=Topology(bus["ids"], branch["f_bus"], branch["t_bus"], gen["bus"], none, none),
        base_mva=float(base_mva),
        name=name,
        origin=Origin(
            branch_rows=tuple(map(int, branch["ids"])),
            gen_rows=tuple(map(int, gen["ids"])),
            dcline_rows=(),
            base_kv=None if kv is None else tuple(kv.clip(0).tolist()),
        ),
    )
    require_valid(grid)
    return grid


def _cost(c0: np.ndarray, c1: np.ndarray, c2: np.ndarray) -> Cost:
    return Cost(np.array(c0), np.array(c1), np.array(c2), *np.zeros((2, len(c0), 0)))
