"""Load that may be cut, as further generators that each run at their load's power factor."""

from dataclasses import replace

import jax
import numpy as np

from dcp_jax.formulation.units import stacked
from dcp_jax.grid.model import Array, Capability, Cost, Generators, Grid

_ROOM = 0.01  # per unit; it keeps the limits on q clear of those on p, which imply them


def with_shedding(grid: Grid, pd: Array, qd: Array, price: float) -> Grid:
    """All arrays have a trailing batch axis, and the price is in $/MWh."""
    buses = np.flatnonzero((pd > 0).any(axis=1))
    most, cuts = pd[buses].clip(0), pd[buses] > 0
    reactive, zero = np.where(cuts, qd[buses], 0.0), np.zeros((len(buses), 1))
    slope, no_kinks = (
        reactive / np.where(cuts, most, 1.0),
        np.zeros((len(buses), *grid.gen.cost.kink.shape[1:2], 1)),
    )
    cutters = Generators(
        pmin=zero,
        pmax=most,
        qmin=reactive.clip(max=0) - _ROOM * cuts,
        qmax=reactive.clip(0) + _ROOM * cuts,
        cost=Cost(zero, zero + price * grid.base_mva, zero, no_kinks, no_kinks),
        capability=Capability(
            np.where(cuts, 0.0, -np.inf), slope, np.where(cuts, 0.0, np.inf), slope
        ),
    )
    none = np.zeros((grid.n_gen, 1))
    lines = grid.gen.capability or Capability(none - np.inf, none, none + np.inf, none)
    gen = jax.tree.map(stacked, replace(grid.gen, capability=lines), cutters)
    topology = replace(grid.topology, gen_bus=np.append(grid.topology.gen_bus, buses))
    return replace(grid, gen=gen, topology=topology)
