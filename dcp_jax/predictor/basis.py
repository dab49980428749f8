"""The coordinates in which multipliers are optimized, by training and by refinement.

A price difference across a stiff branch is very costly, and a limit's multiplier pays only with
the price pattern that belongs to it. So raw prices are smoothed with the inverse Cholesky factor
of the Laplacian, and each limit brings its pattern along. The map is linear, so a trained model
has it folded into its head and pays nothing for it.
"""

import jax.numpy as jnp
import numpy as np

from dcp_jax.grid.model import Array, Grid
from dcp_jax.predictor.laplacian import GROUNDING, Laplacian, half_solve, laplacian_matrix
from dcp_jax.predictor.layout import Layout, Parts
from dcp_jax.xla.batching import batch_of_one
from dcp_jax.xla.indexing import add_rows

_SYSTEM_PRICE = 3.0  # how far the last raw output moves every lam_p
_LOG_RATIO = 0.1  # how far a raw output moves an SOC log ratio
_ROOT = 20.0  # how far it moves the root of a multiplier on a bus current, in `root_units`


def expand(
    grid: Grid, layout: Layout, laplacian: Laplacian | None, raw: Array, price: Array
) -> Array:
    """(outputs + 1, columns) as fractions of a typical `price` -> (outputs, columns)."""
    parts = layout.split(batch_of_one(grid), price * raw)
    limits = [m._replace(values=[m.family.unit(m.at) * x for x in m.values]) for m in parts.limits]
    roots = _ROOT * layout.split(grid, raw).roots * root_units(grid, layout.buses, price)
    parts = parts._replace(limits=limits, roots=roots)
    if layout.completion == "soc":
        parts = parts._replace(voltage=_LOG_RATIO * layout.split(grid, raw).voltage)
    prices = jnp.concatenate([parts.lam_p, parts.lam_q], axis=1)
    if laplacian is not None:
        pattern = half_solve(laplacian, _sources(parts, layout.flows), False)
        prices = half_solve(laplacian, GROUNDING**0.5 * prices + pattern, True)
    lam_p, lam_q = jnp.split(prices, 2, axis=1)
    return jnp.concatenate([lam_p + _SYSTEM_PRICE * price * raw[-1], lam_q, *parts.rows[2:]])


def root_units(grid: Grid, buses: Array, price: Array) -> Array:
    """(buses, columns or 1) roots whose terms in S are as large as the price's."""
    stiffness = laplacian_matrix(grid).diagonal()[buses, None]
    return (price / stiffness) ** 0.5


def _sources(parts: Parts, flows: Array | None) -> Array:
    """(buses, 2 columns) the Laplacian of the limits' price patterns, active then reactive."""
    sources = [jnp.zeros_like(parts.lam_p)] * 2
    for family, at, values in parts.limits:
        buses = np.append(at.bus, at.f_bus + at.t_bus - at.bus)
        flow = None if flows is None else at.pick(*flows[:, at.branch, None])
        for weight, x in zip(family.pull(at, flow), values, strict=False):
            for k, part in enumerate((np.real(weight), np.imag(weight))):
                if np.any(part):
                    sources[k] = add_rows(sources[k], buses, jnp.concatenate([part * x, -part * x]))
    return jnp.concatenate(sources, axis=1)
