"""Seeded random grids and predictions that exercise everything `Grid` can hold."""

from dataclasses import replace

import jax
import numpy as np

from dcp_jax.duals import DualPrediction
from dcp_jax.grid import Cost, DcLines, Generators, Grid, Topology


def random_cost(rng, units):
    kind = np.arange(units) % 3  # linear, quadratic, piecewise linear
    piecewise = (kind == 2)[:, None]
    return Cost(
        c0=rng.uniform(0, 50, units),
        c1=rng.uniform(500, 3000, units),
        c2=np.where(kind == 1, rng.uniform(10, 500, units), 0.0),
        knot=piecewise * np.sort(rng.uniform(0, 2, (units, 2))),
        kink=piecewise * rng.uniform(0, 800, (units, 2)),
    )


def random_grid(seed, buses=8, structure=None):
    """Two islands and a lone bus. Grids with the same `structure` seed share compiled code."""
    rng = np.random.default_rng(seed if structure is None else structure)
    split = buses - 3
    pairs = [(rng.integers(k), k) for k in range(1, split)] + [(split, split + 1)]
    pairs += [tuple(rng.choice(split, 2, replace=False)) for _ in range(buses // 2)]
    pairs += [pairs[0], pairs[1][::-1]]
    f_bus, t_bus = np.array(pairs).T
    gen_bus = np.array([0, 0, split, buses - 1, *rng.integers(split, size=2 + buses // 4)])
    topology = Topology(10 * np.arange(1, buses + 1), f_bus, t_bus, gen_bus, [1], [split + 1])

    rng = np.random.default_rng([seed, 1])
    lines, gens = len(pairs), len(gen_bus)

    def sometimes(value, otherwise, size):
        return np.where(rng.random(size) < 0.25, value, otherwise)

    y = 1 / (
        sometimes(0.0, rng.uniform(0.002, 0.03, lines), lines) + 0.1j * rng.uniform(0.2, 2, lines)
    )
    shifted = rng.uniform(0.97, 1.03, lines) * np.exp(1j * rng.uniform(-0.03, 0.03, lines))
    tap = sometimes(shifted, 1.0, lines)
    y_tt = y + 1j * rng.uniform(0, 0.02, lines)
    return Grid(
        pd=rng.uniform(0.1, 0.4, buses),
        qd=rng.uniform(-0.05, 0.1, buses),
        y_shunt=sometimes(rng.uniform(0, 0.02, buses) + 0.05j, 0.0, buses),
        vmin=rng.uniform(0.9, 0.95, buses),
        vmax=rng.uniform(1.05, 1.1, buses),
        y_ff=y_tt / abs(tap) ** 2,
        y_ft=-y / tap.conj(),
        y_tf=-y / tap,
        y_tt=y_tt,
        smax=sometimes(np.inf, rng.uniform(0.8, 2, lines), lines),
        angmin=sometimes(-np.inf, -rng.uniform(0.2, 1, lines), lines),
        angmax=sometimes(np.inf, rng.uniform(0.2, 1, lines), lines),
        gen=Generators(
            pmin=rng.uniform(-0.1, 0.05, gens),
            pmax=sometimes(np.inf, rng.uniform(1, 3, gens), gens),
            qmin=sometimes(-np.inf, -rng.uniform(0.5, 2, gens), gens),
            qmax=sometimes(np.inf, rng.uniform(0.5, 2, gens), gens),
            cost=random_cost(rng, gens),
        ),
        dcline=DcLines(
            *(np.array([x]) for x in (0.0, 0.3, 0.01, 0.02, -0.2, 0.2, -0.1, np.inf)),
            cost=random_cost(rng, 1),
        ),
        topology=topology,
        base_mva=100.0,
        name="random",
    )


def without_dc_line(grid):
    """Its completion compiles several times faster."""
    topology = replace(grid.topology, dc_f_bus=[], dc_t_bus=[])
    return replace(grid, dcline=jax.tree.map(lambda x: x[:0], grid.dcline), topology=topology)


def random_prediction(grid, seed, scale=100.0):
    """Noise of the given scale around one price everywhere."""
    rng = np.random.default_rng([seed, 2])
    lam_p, lam_q, mu_w = scale * rng.normal(size=(3, grid.n_bus))
    *nu, angle_min, angle_max = scale * rng.normal(size=(6, grid.n_branch))
    return DualPrediction(1500 + lam_p, lam_q, *nu, mu_w, angle_min, angle_max)
