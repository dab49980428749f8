"""Random grids with every kind of limit, and feasible points of them."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dcp_jax.grid import Capability
from dcp_jax.verify.inequalities import where_present


def with_every_limit(grid, seed):
    """With current ratings and capability lines here and there."""
    rng = np.random.default_rng([seed, 3])

    def sometimes(size, absent):
        return np.where(rng.random(size) < 0.3, absent, np.sign(absent) * rng.uniform(0.5, 2, size))

    low, high = sometimes(grid.n_gen, -np.inf), sometimes(grid.n_gen, np.inf)
    slopes = rng.uniform(0, 1, (2, grid.n_gen)) * np.isfinite([low, high])
    gen = replace(grid.gen, capability=Capability(low, slopes[0], high, -slopes[1]))
    return replace(grid, gen=gen, imax=sometimes(grid.n_branch, np.inf))


def with_every_multiplier(grid, prediction, seed, scale):
    rng = np.random.default_rng([seed, 4])
    noise = {name: scale * rng.normal(size=grid.n_branch) for name in where_present(grid)}
    return replace(prediction, **noise)


class Point(NamedTuple):
    voltage: np.ndarray
    pg: np.ndarray
    qg: np.ndarray
    dc: np.ndarray  # (3, DC lines): p, and q at each end


def currents(grid, voltage):
    """(2, branches) into the from ends and the to ends."""
    v_f, v_t = voltage[grid.topology.f_bus], voltage[grid.topology.t_bus]
    return np.array([grid.y_ff * v_f + grid.y_ft * v_t, grid.y_tf * v_f + grid.y_tt * v_t])


def load_served(grid, point):
    """The (pd, qd) that balances every bus."""
    at, dc, (voltage, pg, qg, (sent, q_fr, q_to)) = grid.topology, grid.dcline, point
    ends = np.array([at.f_bus, at.t_bus])
    load = -grid.y_shunt.conj() * np.abs(voltage) ** 2 + 0j
    np.add.at(load, ends, -voltage[ends] * currents(grid, voltage).conj())
    np.add.at(load, at.gen_bus, pg + 1j * qg)
    np.add.at(load, at.dc_f_bus, -sent + 1j * q_fr)
    np.add.at(load, at.dc_t_bus, sent - dc.loss0 - dc.loss1 * sent + 1j * q_to)
    return load.real, load.imag


def cost_of(grid, point):
    total = 0.0
    for cost, p in ((grid.gen.cost, point.pg), (grid.dcline.cost, point.dc[0])):
        bends = (cost.kink * (p[:, None] - cost.knot).clip(0)).sum(axis=1)
        total += (cost.c0 + cost.c1 * p + cost.c2 * p**2 + bends).sum()
    return total


def around_a_point(grid, seed):
    """(grid, point): a random point, with the network's limits drawn to admit it, often barely."""
    rng, at = np.random.default_rng([seed, 5]), grid.topology

    def room(size, most):
        return np.where(rng.random(size) < 0.5, 0.0, rng.uniform(0, most, size))

    size, angle = rng.uniform(0.9, 1.1, grid.n_bus), rng.uniform(-0.3, 0.3, grid.n_bus)
    voltage = size * np.exp(1j * angle)
    current, difference = np.abs(currents(grid, voltage)), angle[at.f_bus] - angle[at.t_bus]
    vmin = np.where(rng.random(grid.n_bus) < 0.1, 0.0, size - room(grid.n_bus, 0.2))
    grid = replace(
        grid,
        vmin=vmin,
        vmax=size + room(grid.n_bus, 0.2),
        smax=(current * size[[at.f_bus, at.t_bus]]).max(axis=0) + room(grid.n_branch, 1),
        imax=current.max(axis=0) + room(grid.n_branch, 1),
        angmin=difference - room(grid.n_branch, 2),
        angmax=difference + room(grid.n_branch, 2),
    )
    gen, dc = grid.gen, grid.dcline
    pg, qg = np.zeros((2, grid.n_gen)).clip([gen.pmin, gen.qmin], [gen.pmax, gen.qmax])
    point = Point(voltage, pg, qg, np.array([dc.pmin, 0 * dc.pmin, 0 * dc.pmin]))
    pd, qd = load_served(grid, point)
    return replace(grid, pd=pd, qd=qd), point
