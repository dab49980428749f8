"""What a graph network reads of each bus and branch, and the head that reads what it gives."""

from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from dcp_jax.grid.changes import Changes, changed_columns
from dcp_jax.grid.model import Array, Grid
from dcp_jax.predictor.basis import expand
from dcp_jax.predictor.laplacian import Laplacian
from dcp_jax.predictor.layout import Layout
from dcp_jax.predictor.network import Codes, Features
from dcp_jax.xla.indexing import add_rows, take_rows

BUS_FEATURES, BRANCH_FEATURES = 14, 6
_FAR = 100.0  # typical sizes; a larger value, such as an absent limit, reads as this


class Graph(NamedTuple):
    """A batch of instances, with their changes. Features are float32, and of the order of 1.

    A bus has: the total demand and its own pd and qd, standardized; pd and qd; its generators'
    pmin, pmax, qmin, qmax and mean marginal cost; vmin and vmax; its shunt's g and b.
    A branch has: 1 if it is in service; y_ft and y_ff + y_ft, each real then imaginary; its rating.
    """

    bus: Array  # (batch, buses, BUS_FEATURES)
    branch: Array  # (batch, branches, BRANCH_FEATURES)
    f_bus: Array  # (branches,) positions among the buses
    t_bus: Array


def graph_of(grid: Grid, features: Features, pd: Array, qd: Array, changes: Changes) -> Graph:
    """Of (batch, buses) loads."""
    at, now, flat = grid.topology, changed_columns(grid, changes), jax.vmap(features)(pd, qd).T
    single = flat[1:] * len(features.varying) ** 0.5
    standard = add_rows(jnp.zeros((2 * at.n_bus, len(pd)), flat.dtype), features.varying, single)

    def squashed(x: Array, typical: float) -> Array:
        return jnp.arcsinh(jnp.clip(x / (typical or 1.0), -_FAR, _FAR))

    def summed(x: Array) -> Array:
        return add_rows(jnp.zeros((at.n_bus, x.shape[1])), at.gen_bus, x)

    def stacked(rows: int, columns: list[Array]) -> Array:
        each = [jnp.broadcast_to(x, (rows, len(pd))).T for x in columns]
        return jnp.stack(each, axis=-1).astype(jnp.float32)

    # The nominal load can be edited, so the typical power is that of the training loads.
    gen, power = now.gen, abs(features.mean[0]) / at.n_bus + 1e-9
    limits = [jnp.clip(x / power, -_FAR, _FAR) for x in (gen.pmin, gen.pmax, gen.qmin, gen.qmax)]
    marginal = gen.cost.c1 + gen.cost.c2 * power * (limits[0] + limits[1])
    cost = summed(marginal * abs(limits[1])) / (summed(abs(limits[1])) + 1e-9)
    bus = [flat[0], *jnp.split(standard, 2), *(squashed(x.T / power, 1) for x in (pd, qd))]
    bus += [squashed(summed(x), 1) for x in limits] + [squashed(cost, _typical(grid.gen.cost.c1))]
    bus += [squashed(x - 1, 0.1) for x in (now.vmin, now.vmax)]
    bus += [squashed(x / power, 1) for x in (now.y_shunt.real, now.y_shunt.imag)]

    own, stiffness = now.y_ff + now.y_ft, _typical(grid.y_ft)
    branch = [now.y_ft != 0, *(squashed(x, stiffness) for x in (now.y_ft.real, now.y_ft.imag))]
    rating = jnp.minimum(now.smax, now.current_limits)
    branch += [squashed(x / power, 1) for x in (own.real, own.imag, rating)]
    return Graph(stacked(at.n_bus, bus), stacked(grid.n_branch, branch), at.f_bus, at.t_bus)


def _typical(x: Array) -> float:
    return float(np.median(abs(x[x != 0]))) if x.any() else 1.0


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class LocalHead:
    """Each raw output is linear in the codes of its own bus and, for a limit, of its branch.

    Unlike the head of a flat code, it cannot have the price basis folded into it.
    """

    weights: Array  # (outputs + 1, a bus's code + a branch's)
    price: Array  # () the typical one, $/h per unit
    factor: Laplacian | None = field(metadata={"static": True})  # of the price basis

    def __call__(self, grid: Grid, layout: Layout, codes: Codes) -> Array:
        """(outputs, batch)"""
        read = []
        for code, place in zip((codes.bus, codes.branch), layout.places(grid), strict=True):
            if code is not None:
                # An output that belongs to no such part, like the system's price, reads the mean.
                code = code.swapaxes(0, 1)
                code = jnp.concatenate([code, code.sum(0, keepdims=True) / max(len(code), 1)])
                read.append(take_rows(code, np.append(place, -1) % len(code)))
        raw = jnp.einsum("obk,ok->ob", jnp.concatenate(read, axis=-1), self.weights)
        return expand(grid, layout, self.factor, raw.astype(float), self.price)
