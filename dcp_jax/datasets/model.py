"""What every dataset's reader gives."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from dcp_jax.errors import DcpError
from dcp_jax.grid import Changes, Cost, DcLines, Generators, Grid, Origin, Topology
from dcp_jax.grid.invariants import require_valid


@dataclass(frozen=True, eq=False)
class Instances:
    """Arrays are per unit, with the batch first, and follow the parts of the dataset's own grid."""

    grid: Grid  # has every part that is in service in any instance
    ids: tuple[str, ...]
    pd: np.ndarray
    qd: np.ndarray
    changes: Changes  # both statuses, pmin and pmax
    polynomials: np.ndarray  # (instances, generators, 3): c0, c1 and c2
    optimum: np.ndarray | None  # (instances,) $/h; None unless the solutions are optima
    solution: Mapping[str, np.ndarray]  # voltage, pg and qg; NaN where there is none


class Dataset(Protocol):
    def grid(self) -> Grid: ...

    def read(self) -> Instances: ...


def assemble_grid(
    path: Path,
    name: str,
    base_mva: float,
    bus: Mapping[str, np.ndarray],
    branch: Mapping[str, np.ndarray],
    gen: Mapping[str, np.ndarray],
) -> Grid:
    """A checked grid from columns named like its fields, with each part's own number as "ids"."""
    if not 0 < base_mva < np.inf:
        raise DcpError(f"{path}: the base power is {base_mva} MVA")
    for part, buses in (("branch", (branch["f_bus"], branch["t_bus"])), ("generator", gen["bus"])):
        if not np.isin(buses, np.arange(len(bus["ids"]))).all():
            raise DcpError(f"{path}: a {part} is linked to a bus that does not exist")
    if not (branch["smax"] >= 0).all():
        raise DcpError(f"{path}: a branch's rating is negative or not a number")
    none: Any = np.zeros(0)
    low, high = branch["angmin"], branch["angmax"]
    grid = Grid(
        **{key: np.array(bus[key]) for key in ("pd", "qd", "y_shunt", "vmin", "vmax")},
        **{key: np.array(branch[key]) for key in ("y_ff", "y_ft", "y_tf", "y_tt")},
        # As in a MATPOWER case, a zero means no limit.
        smax=np.where(branch["smax"] == 0, np.inf, branch["smax"]),
        angmin=np.where((low == 0) | (low <= -2 * np.pi), -np.inf, low),
        angmax=np.where((high == 0) | (high >= 2 * np.pi), np.inf, high),
        gen=Generators(
            pmin=np.array(gen["pmin"]),
            pmax=np.array(gen["pmax"]),
            qmin=np.array(gen["qmin"]),
            qmax=np.array(gen["qmax"]),
            cost=_cost(gen["c0"], gen["c1"], gen["c2"]),
        ),
        dcline=DcLines(none, none, none, none, none, none, none, none, _cost(none, none, none)),
        topology=Topology(bus["ids"], branch["f_bus"], branch["t_bus"], gen["bus"], none, none),
        base_mva=float(base_mva),
        name=name,
        origin=Origin(
            branch_rows=tuple(map(int, branch["ids"])),
            gen_rows=tuple(map(int, gen["ids"])),
            dcline_rows=(),
        ),
    )
    try:
        require_valid(grid)
    except DcpError as error:
        raise DcpError(f"{path}: {error}") from error
    return grid


def _cost(c0: np.ndarray, c1: np.ndarray, c2: np.ndarray) -> Cost:
    return Cost(np.array(c0), np.array(c1), np.array(c2), *np.zeros((2, len(c0), 0)))
