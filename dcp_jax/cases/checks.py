"""Checks on a whole grid, whatever it was read from."""

import numpy as np

from dcp_jax.cases.report import Notes
from dcp_jax.cases.table import listed
from dcp_jax.errors import DcpError
from dcp_jax.grid import Grid
from dcp_jax.grid.invariants import require_valid

_LOOSE_VMAX = 10


def check_grid(grid: Grid, notes: Notes) -> None:
    if not grid.n_gen:
        raise DcpError("no generator is in service")
    require_valid(grid)
    _check_islands(grid)
    # A completion charges its repairs at vmax squared, so this limit cannot be read as none.
    if len(loose := grid.bus_ids[grid.vmax > _LOOSE_VMAX]):
        notes.warnings.append(
            f"bus {listed(loose)}: the upper voltage limit exceeds {_LOOSE_VMAX} p.u.; bounds stay "
            "valid but may be very weak, so give a realistic limit"
        )


def _check_islands(grid: Grid) -> None:
    """Refuse an island that draws power and has no source.

    Its bound would grow without limit, while a solver that drops the island reports a finite cost.
    """
    topology, island = grid.topology, grid.topology.island
    draws = (grid.pd != 0) | (grid.qd != 0) | (grid.y_shunt != 0)
    # A branch's admittance block is singular unless the branch has charging or iron losses.
    charged = ~np.isclose(grid.y_ff * grid.y_tt, grid.y_ft * grid.y_tf, rtol=1e-12, atol=0)
    draws[topology.f_bus[charged]] = True
    sources = np.concatenate([topology.gen_bus, topology.dc_f_bus, topology.dc_t_bus])
    stranded = np.setdiff1d(island[draws], island[sources])
    if len(stranded):
        buses = grid.bus_ids[np.isin(island, stranded)]
        raise DcpError(
            f"no generator or DC line in service reaches bus {listed(buses)}, so the load, shunt "
            "or line charging there cannot be balanced; connect it, or isolate it with bus type 4"
        )
