"""The factorization and its reverse sweep for any device: many columns at each step.

Every array has the batch on its last axis, so each gather and scatter moves a contiguous row.
`symbolic` describes the storage. A loop step has one output, the array that it updates in place:
with a second output, XLA copies that array at every step.
"""

from functools import partial

import jax
import jax.numpy as jnp
from jax import lax

from dcp_jax.completion.factorization.pivots import Factor, PivotRule, repaired_pivot
from dcp_jax.completion.factorization.symbolic import Stage, analyze
from dcp_jax.grid.model import Array
from dcp_jax.grid.topology import Topology
from dcp_jax.operators import Hermitian
from dcp_jax.xla.indexing import add_rows, take_rows

_UNROLL = 32  # shorter sums are written out, so that XLA fuses and vectorizes them


def _sum(x: Array, axis: int) -> Array:
    if x.shape[axis] > _UNROLL:
        return x.sum(axis)
    first, *rest = jnp.unstack(x, axis=axis)
    return sum(rest, first)


def _pivot_inputs(block: Array, buses: Array, mu: Array, rule: PivotRule) -> tuple:
    """(natural pivot, the column's squared norm, kappa, softness) of a block of columns."""
    kappa = rule.kappa if len(rule.kappa) == 1 else take_rows(rule.kappa, buses)
    square = 0.5 * _sum(block[:, 1:] ** 2, 1)
    return block[:, 0] + take_rows(mu, buses), square, kappa, rule.softness


def _read(stage: Stage, columns: Array, step: Array) -> tuple[Array, Array]:
    """The first row of a step's columns, and those columns as (columns, 1 + 2 width, batch)."""
    size = stage.buses.shape[1] * stage.height
    start = stage.start + step * size
    # Not a dynamic slice: XLA fuses that into its readers, and then does not vectorize them.
    block = take_rows(columns, start + jnp.arange(size, dtype=jnp.int32))
    return start, block.reshape(-1, stage.height, columns.shape[-1])


def _read_all(stage: Stage, columns: Array) -> Array:
    rows = columns[stage.start : stage.start + stage.buses.size * stage.height]
    return rows.reshape(-1, stage.height, columns.shape[-1])


def _steps(stage: Stage) -> tuple[Array, Array, Array]:
    return jnp.arange(len(stage.buses), dtype=jnp.int32), stage.buses, stage.targets


def _eliminate(stage: Stage, mu: Array, rule: PivotRule, columns: Array, xs: tuple) -> tuple:
    """Subtract c c^H / pivot for each of one step's columns c."""
    step, buses, targets = xs
    _, block = _read(stage, columns, step)
    down, across = jnp.split(block[:, 1:], 2, axis=1)
    scale = -0.5 / repaired_pivot(*_pivot_inputs(block, buses, mu, rule))[:, None]
    real, imag = (down + across) * scale, (down - across) * scale
    update = real[:, :, None] * across[:, None] + imag[:, :, None] * down[:, None]
    return add_rows(columns, targets, update), None


def factorize(topology: Topology, matrix: Hermitian, mu: Array, rule: PivotRule) -> Factor:
    """As in the package. The columns are those of L D, and the diagonal before mu is added."""
    plan = analyze(topology)
    columns = jnp.zeros((plan.rows, mu.shape[-1]))
    columns = add_rows(columns, plan.diagonal, matrix.diagonal)
    columns = add_rows(columns, plan.forward, matrix.real + matrix.imag)
    columns = add_rows(columns, plan.backward, matrix.real - matrix.imag)
    for stage in plan.stages:
        columns, _ = lax.scan(partial(_eliminate, stage, mu, rule), columns, _steps(stage))
    # mu is recovered from the pivot, so a huge predicted mu cannot cancel against its own repair.
    repaired = []
    for stage in plan.stages:
        block = _read_all(stage, columns)
        repaired.append(
            repaired_pivot(*_pivot_inputs(block, stage.buses.ravel(), mu, rule)) - block[:, 0]
        )
    repaired.append(-take_rows(columns, plan.diagonal[plan.roots]))
    return Factor(columns, take_rows(jnp.concatenate(repaired), plan.position))


def _reverse(
    stage: Stage,
    columns: Array,
    mu: Array,
    rule: PivotRule,
    weight: Array,
    adjoint: Array,
    xs: tuple,
) -> tuple:
    """The adjoint of one step's columns, from that of the entries they updated."""
    step, buses, targets = xs
    start, block = _read(stage, columns, step)
    entries, outer, own = block[:, 1:], take_rows(adjoint, targets), take_rows(weight, buses)
    down, across = jnp.split(entries, 2, axis=1)
    real, imag = down + across, down - across
    on_down = _sum(outer * real[:, None] + outer.swapaxes(1, 2) * imag[:, None], 2)
    on_across = _sum(outer.swapaxes(1, 2) * real[:, None] - outer * imag[:, None], 2)
    on_entries = jnp.concatenate([on_down, on_across], axis=1)

    pivot, vjp = jax.vjp(repaired_pivot, *_pivot_inputs(block, buses, mu, rule))
    on_natural, on_square, _, _ = vjp(own + 0.25 * _sum(on_entries * entries, 1) / pivot**2)
    on_entries = on_square[:, None] * entries - 0.5 / pivot[:, None] * on_entries
    rows = jnp.concatenate([(on_natural - own)[:, None], on_entries], axis=1)
    rows = rows.reshape(-1, adjoint.shape[-1])
    return lax.dynamic_update_slice_in_dim(
        adjoint, rows, start, 0, allow_negative_indices=False
    ), None


def pull_back(
    topology: Topology, columns: Array, mu: Array, rule: PivotRule, weight: Array
) -> tuple[Hermitian, Array, Array]:
    """As `factorization.pull_back`."""
    plan = analyze(topology)
    adjoint = add_rows(jnp.zeros_like(columns), plan.diagonal[plan.roots], -weight[plan.roots])
    for stage in reversed(plan.stages):
        step = partial(_reverse, stage, columns, mu, rule, weight)
        adjoint, _ = lax.scan(step, adjoint, _steps(stage), reverse=True)
    diagonal, forward, backward = (
        take_rows(adjoint, rows) for rows in (plan.diagonal, plan.forward, plan.backward)
    )
    on_kappa = [_on_log_kappa(stage, columns, adjoint, mu, rule, weight) for stage in plan.stages]
    on_kappa.append(jnp.zeros_like(mu[plan.roots]))
    # The pivot depends on diagonal + mu alone, and the repaired mu is pivot - diagonal.
    return (
        Hermitian(diagonal, forward + backward, forward - backward),
        diagonal + weight,
        take_rows(jnp.concatenate(on_kappa), plan.position),
    )


def _on_log_kappa(
    stage: Stage, columns: Array, adjoint: Array, mu: Array, rule: PivotRule, weight: Array
) -> Array:
    """Recover the gradient in log(kappa), which the loop cannot emit, from the columns' adjoint.

    Let c be the column below a pivot d, g the adjoint of d, and s the derivative of d in
    log(kappa). The gradient is g s, so g is needed. Scaling c by 1 + e scales the update c c^H / d
    by 1 + 2 e, as lowering d by 2 e d would, and it also scales the floor, as raising log(kappa) by
    e would. Hence c . adjoint(c) = g s - 2 (g - weight) d, which is solved for g.
    """
    buses, block = stage.buses.ravel(), _read_all(stage, columns)
    natural, square, kappa, softness = _pivot_inputs(block, buses, mu, rule)
    pivot, slope = jax.jvp(
        lambda k: repaired_pivot(natural, square, k, softness), (kappa,), (kappa,)
    )
    along = _sum(block[:, 1:] * _read_all(stage, adjoint)[:, 1:], 1)
    return slope * (2 * take_rows(weight, buses) * pivot - along) / (2 * pivot - slope)
