"""SOAP (Vyas et al., 2024) for Optax: Adam in the eigenbases of each matrix's gradient moments.

`soap` takes any parameters and does all its work in `update`. It is made of the parts below, which
take matrices, or stacks of matrices that are rotated separately. Our own training calls `observe`
and `refresh` between compiled steps instead, where they run faster in NumPy.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.linalg
from jax import lax
from threadpoolctl import threadpool_limits

from dcp_jax.errors import require_range
from dcp_jax.grid.model import Array
from dcp_jax.xla.staging import array_module, on_host, xp

_MEMORY = 0.9  # share of the moments that survives a refresh
_LONGEST = 1024  # a longer side, such as a large grid's inputs, has no basis and is not rotated


class SoapState(NamedTuple):
    adam: Any  # in the rotated coordinates
    left: Any  # per parameter, orthogonal (..., rows, rows)
    right: Any  # (..., columns, columns)


class Moments(NamedTuple):
    left: Any  # per parameter, the running sum of G G^T
    right: Any  # of G^T G


def soap(
    learning_rate: optax.ScalarOrSchedule, refresh_every: int = 200
) -> optax.GradientTransformation:
    """SOAP for any tree of real parameters, in place of `optax.adam`.

    The bases change every so many steps, and more often at first. All axes of an array but its last
    count as one.
    """
    require_range("refresh_every", refresh_every, 1)
    scale = scale_by_soap()

    def init(params: Any) -> tuple[SoapState, Moments]:
        matrices = as_matrices(params)
        return jax.tree.map(jnp.asarray, (scale.init(matrices), no_moments(matrices)))

    def update(updates: Any, state: Any, params: Any = None) -> tuple[Any, Any]:
        matrices = as_matrices(jax.tree.map(jnp.asarray, updates))
        steps, inner = scale.update(matrices, state[0])
        moments = _observed(state[1], jax.tree.map(lambda g: g[None], matrices))
        count = inner.adam.count  # type: ignore[union-attr]
        early = jnp.isin(count, np.ceil(refresh_every * np.array([0.1, 0.2, 0.4])).astype(int))
        state = _refreshed_if(early | (count % refresh_every == 0), inner, moments)
        return shaped_like(steps, updates), state

    own = optax.GradientTransformation(init, update)
    return optax.chain(own, optax.scale_by_learning_rate(learning_rate))


def as_matrices(params: Any) -> Any:
    """A vector becomes a row, and an array with more axes keeps its last."""

    def matrix(p: Array) -> Array:
        *rows, columns = np.shape(p) or (1,)
        return xp.reshape(p, (math.prod(rows), columns)).astype(jnp.float32)

    return jax.tree.map(matrix, params)


def shaped_like(matrices: Any, params: Any) -> Any:
    return jax.tree.map(lambda x, p: x.reshape(p.shape).astype(p.dtype), matrices, params)


def _squares(params: Any, axis: int, diagonal: float, longest: int) -> Any:
    def square(p: Array) -> Array:
        size = p.shape[axis] if p.shape[axis] <= longest else 0
        return np.tile(diagonal * np.eye(size, dtype=np.float32), (*p.shape[:-2], 1, 1))

    return jax.tree.map(square, params)


def _between(left: Array, x: Array, right: Array) -> Array:
    x = left @ x if left.size else x
    return x @ right if right.size else x


def stiffness(variance: Array) -> Array:
    """(..., 1, columns) each column's squared gradient, relative to the softest quarter's."""
    size = variance.mean(axis=-2, keepdims=True) + 1e-30
    # `refresh` sorts the columns by rising eigenvalue.
    return jnp.maximum(1, size / size[..., size.shape[-1] // 4, None])


def scale_by_soap(longest: int = _LONGEST) -> optax.GradientTransformation:
    """In a stack, a column's step also shrinks as stiffness^(-1/4).

    Adam moves every direction equally far, but the stiff ones, whose gradients are large, pay far
    more for the noise.
    """
    adam = optax.scale_by_adam(0.9, 0.97, eps=1e-12)

    def init(params: Any) -> SoapState:
        return SoapState(adam.init(params), *(_squares(params, k, 1, longest) for k in (-2, -1)))

    def damped(step: Array, variance: Array) -> Array:
        if step.ndim == 2:
            return step
        return step * lax.rsqrt(jnp.sqrt(stiffness(variance)))

    def update(updates: Any, state: Any, params: Any = None) -> tuple[Any, SoapState]:
        rotated = jax.tree.map(
            lambda g, a, b: _between(a.mT, g, b), updates, state.left, state.right
        )
        steps, inner = adam.update(rotated, state.adam)
        steps = jax.tree.map(damped, steps, inner.nu)  # type: ignore[attr-defined]
        updates = jax.tree.map(lambda s, a, b: _between(a, s, b.mT), steps, state.left, state.right)
        return updates, state._replace(adam=inner)

    return optax.GradientTransformation(init, update)


def with_bases(state: Any, source: Any) -> Any:
    """The state with the bases of `source`, or with none. Another optimizer's is unchanged.

    A compiled step would copy the bases if it returned them.
    """
    if not isinstance(state, SoapState):
        return state
    return SoapState(state.adam, *((None, None) if source is None else source[1:]))


def no_moments(params: Any, longest: int = _LONGEST) -> Moments:
    return Moments(*(_squares(params, axis, 0, longest) for axis in (-2, -1)))


# BLAS rounds differently on more threads, and a resumed training must repeat itself exactly.
_on_one_thread = threadpool_limits.wrap(limits=1)


@_on_one_thread
def observe(moments: Moments, gradients: Any) -> Moments:
    """Add gradients that are stacked along a leading axis, normalized so no round dominates."""
    with np.errstate(all="ignore"):  # a divergence is reported at the next checkpoint
        return _observed(moments, jax.device_get(gradients))


def _observed(moments: Moments, gradients: Any) -> Moments:
    def add(moment: Array, g: Array) -> Array:
        if not moment.size:
            return moment
        samples_inside = xp.moveaxis(g, 0, -2).reshape(*moment.shape[:-1], -1)
        return moment + samples_inside @ samples_inside.mT

    unit = jax.tree.map(lambda g: g / (array_module(g).linalg.norm(g) + 1e-30), gradients)
    left = jax.tree.map(add, moments.left, unit)
    return Moments(left, jax.tree.map(lambda m, g: add(m, g.mT), moments.right, unit))


def _eigenvectors(stack: Array) -> Array:
    if not stack.size:
        return stack
    if not on_host(stack):
        return jnp.linalg.eigh(stack)[1]
    matrices = stack.reshape(-1, *stack.shape[-2:])
    vectors = [scipy.linalg.eigh(matrix, driver="evd")[1] for matrix in matrices]
    return np.reshape(vectors, stack.shape)


@_on_one_thread
def refresh(state: SoapState, moments: Moments, paces: Any = None) -> tuple[SoapState, Moments]:
    """Move to the moments' eigenbases, carrying Adam's averages over.

    `paces` has, for some top-level keys, the (..., columns) factors by which a column is to move
    faster. They become the lengths of the right basis's rows, so a step pays nothing for them.
    """
    state = jax.device_get(state)
    if not all(np.isfinite(m).all() for m in jax.tree.leaves(moments)):
        return state, moments  # diverged, as the next checkpoint will report
    return _refreshed(state, moments, paces)


@jax.jit
def _refreshed_if(due: Array, state: SoapState, moments: Moments) -> tuple[SoapState, Moments]:
    return lax.cond(due, _refreshed, lambda *same: same, state, moments)


def _refreshed(state: SoapState, moments: Moments, paces: Any = None) -> tuple[SoapState, Moments]:
    squares, earlier = moments.right, state.right
    for key, pace in (paces or {}).items():
        squares = squares | {key: pace[..., None] * squares[key] * pace[..., None, :]}
        earlier = earlier | {key: earlier[key] / (earlier[key] ** 2).sum(-1, keepdims=True)}
    left, right = jax.tree.map(_eigenvectors, (moments.left, squares))
    for key, pace in (paces or {}).items():
        right[key] = pace[..., None] * right[key]
    from_left = jax.tree.map(lambda new, old: new.mT @ old, left, state.left)
    from_right = jax.tree.map(lambda new, old: old.mT @ new, right, earlier)
    adam = state.adam._replace(
        mu=jax.tree.map(_between, from_left, state.adam.mu, from_right),
        nu=jax.tree.map(
            lambda v, a, b: _between(a**2, v, b**2), state.adam.nu, from_left, from_right
        ),
    )
    return SoapState(adam, left, right), jax.tree.map(lambda m: _MEMORY * m, moments)
