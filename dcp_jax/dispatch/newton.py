"""A primal-dual interior-point method with Mehrotra's correction, made for starts near the optimum.

It has no line search and no restoration phase. What it returns is checked, and Ipopt stands behind.

Each limit c(x) <= 0 has a slack s and a multiplier z. With those eliminated, a step solves

    [ H + G' diag(z / s) G    J' ] [ change of x      ]
    [ J                       0  ] [ change of prices ]

where H is the Lagrangian's Hessian, and J and G are the Jacobians of the balances and the limits.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from dcp_jax.dispatch.ldl import Ldl
from dcp_jax.dispatch.problem import Pattern, Problem
from dcp_jax.grid.model import Array

MAX_STEPS = 60
# To stop, the violation must be half of what the verifier allows. The sum of s z, which estimates
# the distance from the optimal cost, and the Lagrangian's gradient count relative to the cost.
_VIOLATION, _GAP, _GRADIENT = 5e-7, 1e-6, 1e-5
_LEAST_COST = 1e-3
# Added to the diagonal, they keep the matrix regular. They change a step, but not the solution.
_ON_VARIABLES, _ON_ROWS = 1e-8, 1e-10
_FROZEN = 1e30  # on the diagonal, it keeps a variable from moving


class PrimalDual(NamedTuple):
    x: Array  # (variables,)
    y: Array  # (rows,) the prices, and then the limits' multipliers z > 0
    slack: Array  # (limits,) > 0


class Outcome(NamedTuple):
    converged: bool
    steps: int
    x: Array
    y: Array


class Newton:
    """The set-up that all problems with one pattern share. Threads must not share it."""

    def __init__(self, pattern: Pattern) -> None:
        self.pattern = pattern
        size, balances, row, column = pattern[:4]
        split = np.count_nonzero(row < balances)
        self._row, self._column = row[:split], column[:split]
        limit, variable = row[split:] - balances, column[split:]
        starts = np.searchsorted(limit, np.arange(pattern.rows - balances + 1))
        self._g = sparse.csr_array((np.ones(len(limit)), variable, starts), (len(starts) - 1, size))
        self._g_transposed = self._g.T
        # G' diag(z / s) G has a term for each pair of entries within a row of G.
        member = sparse.csr_array((np.ones(len(limit)), np.arange(len(limit)), starts))
        pairs = sparse.triu(member.T @ member, format="coo")
        self._first, self._second = pairs.row.astype(np.intp), pairs.col.astype(np.intp)
        self._limit = limit
        every = np.arange(size + balances)
        # A bus's prices have next to no diagonal entry, so they are eliminated after its voltage.
        bus = every[:balances] // 2
        self._system = Ldl(
            np.concatenate([pattern.hessian_row, column[:split], variable[pairs.row], every]),
            np.concatenate(
                [pattern.hessian_column, size + row[:split], variable[pairs.col], every]
            ),
            np.concatenate([bus, every[balances:size] - balances // 2, bus]),
        )

    @np.errstate(all="ignore")  # a run that overflows is stopped below
    def run(self, problem: Problem, load: Array, start: PrimalDual) -> Outcome:
        (x, y, s), n, size = map(np.copy, start), problem.balances, problem.size
        z, free = y[n:], 1.0 * ~problem.fixed
        diagonal = np.full(size + n, -_ON_ROWS)
        diagonal[:size] = np.where(problem.fixed, _FROZEN, _ON_VARIABLES)
        for steps in range(MAX_STEPS + 1):
            flows = problem.flows(x, load)
            balance, limits = flows.rows[:n], flows.rows[n:]
            jacobian, g, hessian = problem.derivatives(flows, y)
            self._g.data = self._g_transposed.data = g
            curved = problem.quadratic * x
            cost = max(abs(problem.constant + (problem.linear + curved) @ x), _LEAST_COST)
            gradient = np.bincount(self._column, jacobian * y[self._row], size)
            gradient += problem.linear + 2 * curved
            gap, violation = s @ z, max(abs(balance).max(), limits.max())
            if (
                violation < _VIOLATION
                and gap < _GAP * cost
                and abs(free * (gradient + self._g_transposed @ z)).max() < _GRADIENT * cost
            ):
                return Outcome(True, steps, x, y)
            if steps == MAX_STEPS or not gap + violation < 1e12:  # also true of a NaN
                break

            inverse = 1 / (s + _ON_ROWS * z)
            stiffness = z * inverse
            pairs = (stiffness[self._limit] * g)[self._first] * g[self._second]
            self._system.factor(np.concatenate([hessian, jacobian, pairs, diagonal]))
            direction = partial(self._direction, gradient, balance, limits + s, z, stiffness, free)

            # First aim at s z = 0. How far that step gets tells how much of s z to keep.
            pull = stiffness * limits
            _, _, ds, dz = direction(pull)
            primal, dual = _longest(s, ds, 1.0), _longest(z, dz, 1.0)
            kept = min(((s + primal * ds) @ (z + dual * dz) / gap) ** 3, 1.0)
            target = max(kept * gap, _GAP * cost / 100) / len(s)
            # The second-order term of a step that is blocked early would only mislead.
            second_order = min(3 * primal, 3 * dual, 1.0) * ds * dz
            dx, dlam, ds, dz = direction(pull + (target - second_order) * inverse)
            share = max(0.995, 1 - 100 * gap / len(s))
            primal, dual = _longest(s, ds, share), _longest(z, dz, share)
            x += primal * dx
            s += primal * ds
            y[:n] += dual * dlam
            z += dual * dz
        return Outcome(False, steps, x, y)

    def _direction(
        self,
        gradient: Array,
        balance: Array,
        residual: Array,
        z: Array,
        stiffness: Array,
        free: Array,
        pull: Array,
    ) -> tuple[Array, Array, Array, Array]:
        """The changes of x, the prices, s and z; `pull` is the change of z if x stood still."""
        right = np.concatenate([gradient + self._g_transposed @ (z + pull), balance])
        change = self._system.solve(-right)
        dx = change[: len(free)] * free
        moved = self._g @ dx
        dz = pull + stiffness * moved
        return dx, change[len(free) :], _ON_ROWS * dz - residual - moved, dz


def _longest(positive: Array, change: Array, share: float) -> float:
    """The longest step, up to 1, that goes at most `share` of the way to any zero."""
    return share / max(-(change / positive).min(), share)
