"""The factorization and its reverse sweep for a CPU: entry by entry, each sweep in one kernel.

`slots` describes the storage. A slot holds the real and imaginary part of an entry of L D. A head
holds the diagonal before mu is added, and 1 / pivot. Rows run along the batch.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from dcp_jax.completion.factorization.pattern import find_pattern
from dcp_jax.completion.factorization.pivots import Factor, PivotRule, repaired_pivot
from dcp_jax.completion.factorization.slots import Slots, lay_out
from dcp_jax.grid.model import Array
from dcp_jax.grid.topology import Topology
from dcp_jax.operators import Hermitian
from dcp_jax.xla.indexing import take_rows
from dcp_jax.xla.kernels import loop, one_kernel, row, span, with_row

Pair = tuple[Array, Array]


def _read(store: Array, slot: Array) -> Pair:
    return row(store, 2 * slot), row(store, 2 * slot + 1)


def _write(store: Array, slot: Array, first: Array, second: Array) -> Array:
    return with_row(with_row(store, 2 * slot, first), 2 * slot + 1, second)


def _kappa(rule: PivotRule, bus: Array) -> Array:
    return rule.kappa[0] if len(rule.kappa) == 1 else row(rule.kappa, bus)


def _eliminate(slots: Slots, matrix: Hermitian, mu: Array, rule: PivotRule) -> Array:
    """Each entry gathers what the earlier columns take from it."""
    products, sources, zero = slots.products, slots.sources, jnp.zeros_like(mu[0])

    def from_branch(k: Array, total: Pair) -> Pair:
        branch = row(sources.branch, k)
        imag = row(slots.sign, branch) * row(matrix.imag, branch)
        return total[0] + row(matrix.real, branch), total[1] + imag

    def less_product(store: Array, k: Array, total: Pair) -> Pair:
        (a, b), (c, d) = _read(store, row(products.left, k)), _read(store, row(products.right, k))
        _, inverse = _read(store, row(products.head, k))
        return total[0] - (a * c + b * d) * inverse, total[1] - (b * c - a * d) * inverse

    def less_square(store: Array, k: Array, total: Array) -> Array:
        (a, b), (_, inverse) = (_read(store, row(x, k)) for x in (products.left, products.head))
        return total - (a * a + b * b) * inverse

    def entry(slot: Array, state: Pair) -> Pair:
        store, square = state
        total = loop(*span(sources.first, slot), from_branch, (zero, zero))
        real, imag = loop(*span(products.first, slot), partial(less_product, store), total)
        return _write(store, slot, real, imag), square + real * real + imag * imag

    def column(k: Array, store: Array) -> Array:
        bus, (head, end) = row(slots.buses, k), span(slots.heads, k)
        store, square = loop(head + 1, end, entry, (store, zero))
        diagonal = row(matrix.diagonal, bus)
        diagonal = loop(*span(products.first, head), partial(less_square, store), diagonal)
        pivot = repaired_pivot(diagonal + row(mu, bus), square, _kappa(rule, bus), rule.softness)
        return _write(store, head, diagonal, 1 / pivot)

    return loop(0, len(mu), column, jnp.zeros((2 * slots.heads[-1], len(zero))))


def factorize(topology: Topology, matrix: Hermitian, mu: Array, rule: PivotRule) -> Factor:
    """As `factorization.factorize`."""
    slots = lay_out(topology)
    store = one_kernel(partial(_eliminate, slots), matrix, mu, rule)
    diagonal, inverse = (take_rows(store, 2 * slots.head_of_bus + k) for k in (0, 1))
    return Factor(store, jnp.where(find_pattern(topology).is_root, 0, 1 / inverse) - diagonal)


def _reverse(slots: Slots, store: Array, mu: Array, rule: PivotRule, weight: Array) -> Array:
    """The Hermitian M for which a change dH of the matrix changes the result by trace(M dH).

    Its diagonal is real, so a head's second row is free for the gradient in log(kappa).
    """
    zero = jnp.zeros_like(mu[0])

    def column(step: Array, state: Pair) -> Pair:
        k = len(mu) - 1 - step
        bus, (head, end) = row(slots.buses, k), span(slots.heads, k)
        top, length = head + 1, end - head - 1
        adjoint, product = state

        def multiply(i: Array, state: tuple) -> tuple:
            """Row i of M c, for the column c; and the sums c^H M c and c^H c."""
            product, along, square = state
            first = row(slots.first_crossing, k) + i * length

            def add(j: Array, total: Pair) -> Pair:
                a, b = _read(adjoint, row(slots.crossings, first + j))
                b *= jnp.sign(i.astype(int) - j.astype(int))
                c, d = _read(store, top + j)
                return total[0] + a * c - b * d, total[1] + a * d + b * c

            real, imag = loop(0, length, add, (zero, zero))
            c, d = _read(store, top + i)
            along, square = along + c * real + d * imag, square + c * c + d * d
            return _write(product, i, real, imag), along, square

        product, along, square = loop(0, length, multiply, (product, zero, zero))
        (diagonal, inverse), own = _read(store, head), row(weight, bus)
        kappa = jnp.broadcast_to(_kappa(rule, bus), zero.shape)
        pivot = partial(repaired_pivot, softness=rule.softness)
        _, vjp = jax.vjp(pivot, diagonal + row(mu, bus), square, kappa)
        # A root's pivot is 0 whatever the matrix.
        on_natural, on_square, on_kappa = vjp(jnp.where(length > 0, own + along * inverse**2, 0))

        def finish(r: Array, adjoint: Array) -> Array:
            value = on_square * row(store, 2 * top + r) - inverse * row(product, r)
            return with_row(adjoint, 2 * top + r, value)

        adjoint = loop(0, 2 * length, finish, adjoint)
        return _write(adjoint, head, on_natural - own, on_kappa * kappa), product

    product = jnp.zeros((2 * np.diff(slots.heads).max(), len(zero)))
    return loop(0, len(mu), column, (jnp.zeros_like(store), product))[0]


def pull_back(
    topology: Topology, columns: Array, mu: Array, rule: PivotRule, weight: Array
) -> tuple[Hermitian, Array, Array]:
    """As `factorization.pull_back`."""
    slots = lay_out(topology)
    adjoint = one_kernel(partial(_reverse, slots), columns, mu, rule, weight)
    diagonal, on_kappa = (take_rows(adjoint, 2 * slots.head_of_bus + k) for k in (0, 1))
    real, imag = (2 * take_rows(adjoint, 2 * slots.slot_of_branch + k) for k in (0, 1))
    return Hermitian(diagonal, real, slots.sign[:, None] * imag), diagonal + weight, on_kappa
