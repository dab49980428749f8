"""The AC optimum as a JAX function, with derivatives from the optimality conditions."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from dcp_jax import native
from dcp_jax.completion.complete import require_double_precision
from dcp_jax.grid.invariants import checked_grid
from dcp_jax.grid.model import Array, Grid
from dcp_jax.optimum.arguments import instance_vector
from dcp_jax.optimum.callbacks import Packing, by_rows
from dcp_jax.optimum.coloring import solve_by_lu
from dcp_jax.optimum.conditions import OUTPUTS, by_kind, in_prices_of, lagrangian, point_of
from dcp_jax.optimum.kernel import solve_by_blocks
from dcp_jax.optimum.solving import Optimum, solve_rows
from dcp_jax.primal import Primal
from dcp_jax.solvers.solution import as_start


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class OptimalPoint:
    """A local optimum. Every number is NaN unless it has `converged`."""

    cost: Array  # $/h
    voltage: Array  # (buses,) complex, per unit; the first bus of each island has angle 0
    pg: Array  # (generators,) per unit
    qg: Array
    price: Array  # (buses,) $/MWh
    converged: Array  # and the point passed the checks of `verify_dispatch`
    reactive_price: Array  # (buses,) $/MVArh
    p_dc: Array  # (DC lines,) drawn at the from bus
    q_dc_fr: Array  # (DC lines,) injected at each end
    q_dc_to: Array


def optimal_point(
    grid: Grid,
    pd: Array | None = None,
    qd: Array | None = None,
    *,
    start: OptimalPoint | Primal | None = None,
) -> OptimalPoint:
    """Solve one instance. Pure, and differentiable in the load and in every array of the grid.

    Derivatives hold the binding limits fixed, so where that set changes they are one-sided.

    Args:
        pd, qd: (buses,) per unit; nominal if left out.
        start: for our solver, which falls back to a flat start. It has no derivative.
    """
    require_double_precision("optimal_point")
    grid = checked_grid(grid)
    pd = instance_vector(grid, "pd", grid.pd if pd is None else pd)
    qd = instance_vector(grid, "qd", grid.qd if qd is None else qd)
    if start is None:
        return _optimal_point(grid, pd, qd)
    start, names = as_start(grid, start), ("voltage", *OUTPUTS)
    parts = [instance_vector(grid, name, getattr(start, name), "start.") for name in names]
    return _optimal_point(grid, pd, qd, jnp.concatenate(parts))


@jax.jit
def _optimal_point(grid: Grid, pd: Array, qd: Array, *start: Array) -> OptimalPoint:
    given = grid, lax.complex(pd, qd)
    packing, numbers = Packing.pack(lax.stop_gradient(grid))
    shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), Optimum.blank(grid))
    arrays = lax.stop_gradient((numbers, given[1], *start))
    optimum = by_rows(partial(solve_rows, packing), shapes, grid.n_bus, *arrays)

    # Whatever a failed row's conditions give stops here, short of what other rows share.
    ok = optimum.converged
    instance = jax.tree.map(lambda x: jnp.where(ok, x, lax.stop_gradient(x)), given)
    unknowns = _unknowns(packing, instance, numbers, optimum)
    z = by_kind(grid, unknowns)
    x = point_of(z | {"angle": z["angle"] - z["angle"][optimum.references]})
    found = {name: getattr(x, name) for name in ("voltage", *OUTPUTS)}
    found["cost"] = _cost(instance, unknowns, optimum)
    for name, lam in (("price", z["lam_p"]), ("reactive_price", z["lam_q"])):
        found[name] = lam * optimum.price / grid.base_mva
    failure = _failure(ok, sum(x.real.sum() for x in jax.tree.leaves(given)))
    return OptimalPoint(
        converged=ok, **{k: jnp.where(ok, x, 0) + failure for k, x in found.items()}
    )


def _lagrangian(optimum: Optimum, unknowns: Array, instance: tuple[Grid, Array]) -> Array:
    grid, load = instance
    return lagrangian(unknowns, in_prices_of(grid, optimum.price), load, optimum.active)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _unknowns(packing: Packing, instance: Any, numbers: Array, optimum: Optimum) -> Array:
    return optimum.unknowns


@_unknowns.defjvp
def _(packing: Packing, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """The Lagrangian's gradient stays 0: the implicit function theorem."""
    (instance, numbers, optimum), unknowns = primals, _unknowns(packing, *primals)
    gradient = jax.grad(partial(_lagrangian, optimum))

    def times(step: Array) -> Array:
        return jax.jvp(lambda z: gradient(z, instance), (unknowns,), (step,))[1]

    def solve(times: Callable, right: Array) -> Array:
        if native.built():
            return solve_by_blocks(packing, numbers, optimum, right)
        return solve_by_lu(instance[0], optimum.converged, times, right)

    push = jax.jvp(partial(gradient, unknowns), (instance,), tangents[:1])[1]
    return unknowns, lax.custom_linear_solve(times, -push, solve, symmetric=True)


@jax.custom_jvp
def _cost(instance: Any, unknowns: Array, optimum: Optimum) -> Array:
    return optimum.cost


@_cost.defjvp
def _(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """The envelope theorem: the move of the point adds nothing, so no system is solved."""
    instance, unknowns, optimum = primals
    change = jax.jvp(partial(_lagrangian, optimum, unknowns), (instance,), tangents[:1])[1]
    return _cost(*primals), optimum.price * change


@jax.custom_jvp
def _failure(ok: Array, inputs: Array) -> Array:
    """0, or else NaN, whose derivative is NaN too."""
    return jnp.where(ok, 0.0, jnp.nan)


@_failure.defjvp
def _(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """A product with NaN would spoil a sum over rows even if the loss masks this one, whose weight
    is then 0, or 0 times NaN. A solve is the linear map whose transpose JAX lets us write."""
    value = jnp.where(primals[0], 0.0, jnp.nan)

    def backward(_: Callable, weight: Array) -> Array:
        return jnp.where(abs(weight) > 0, value, 0.0)

    return value, lax.custom_linear_solve(lambda x: x, tangents[1], lambda *_: value, backward)
