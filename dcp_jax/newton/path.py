"""Mehrotra's predictor and corrector along the central path of a `Program`.

Each block has a slack M and a multiplier Z, both definite, and the path is M Z = softness I. The
direction is that of Helmberg, Kojima and Monteiro. Blocks of one order are stacked.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from dcp_jax.duals import DualPrediction
from dcp_jax.grid.model import Array
from dcp_jax.newton.program import Program

MOST_STEPS = 80
_REGULARIZATION = 1e-8  # lets the Newton matrix be factored in any order, without pivoting
_TO_BOUNDARY = 0.95

Stacks = list[Array]  # for each order, (blocks, order, order)


class Iterate(NamedTuple):
    """Costs are in the program's units. They are estimates, until both errors are small."""

    cost: float
    gap: float  # the cost less the dual objective, if both points were feasible
    primal_error: float
    dual_error: float
    prediction: Callable[[], DualPrediction]
    z: Array


class _Cones:
    """A program's blocks, gathered by their order."""

    def __init__(self, program: Program) -> None:
        blocks = program.blocks
        self._sorted = sorted(range(len(blocks)), key=lambda k: blocks[k].order)
        gathered = [blocks[k] for k in self._sorted]
        self.rows = sparse.vstack([b.rows for b in gathered], format="csr", dtype=complex)
        self.adjoint = self.rows.conj().T.tocsr()
        self.offset = np.concatenate([b.offset for b in gathered])
        self.start = np.concatenate([b.start for b in gathered], dtype=complex)
        lengths = [len(b.offset) for b in gathered]
        self._ends = np.cumsum(lengths)[:-1]
        order = np.repeat([b.order for b in gathered], lengths)
        orders = np.unique(order, return_index=True, return_counts=True)
        self._stacks = [(int(k), slice(at, at + size)) for k, at, size in zip(*orders, strict=True)]
        index = [x.reshape(len(x), 1, -1) for x in self.stacks(np.arange(len(order)))]
        self._columns = np.concatenate([x.repeat(x.shape[2], axis=1).ravel() for x in index])
        self._row_starts = np.r_[0, np.cumsum(order**2)]
        self.identity = _flat([np.eye(x.shape[1]) + 0j * x for x in self.stacks(self.offset)])

    def stacks(self, flat: Array) -> Stacks:
        return [flat[part].reshape(-1, order, order) for order, part in self._stacks]

    def by_block(self, flat: Array) -> list[Array]:
        parts = np.split(flat, self._ends)
        return [parts[k] for k in np.argsort(self._sorted)]

    def product(self, a: Array, b: Array) -> Array:
        return _flat(list(map(_times, self.stacks(a), self.stacks(b))))

    def hermitian(self, flat: Array) -> Array:
        return _flat([x + x.conj().mT for x in self.stacks(flat)]) / 2

    def curvature(self, left: Array, right: Array) -> sparse.csr_array:
        """The matrix of dz -> adjoint(left (rows dz) right)."""
        pairs = zip(self.stacks(left), self.stacks(right), strict=True)
        values = _flat([a[:, :, None, :, None] * b.mT[:, None, :, None, :] for a, b in pairs])
        middle = sparse.csr_array((values, self._columns, self._row_starts), (len(left),) * 2)
        return (self.adjoint @ (middle @ self.rows)).real


def _flat(stacks: Stacks) -> Array:
    return np.concatenate([x.ravel() for x in stacks])


def _times(a: Array, b: Array) -> Array:
    """a @ b, which NumPy is slow at for the smallest matrices."""
    if a.shape[1] > 2:
        return a @ b
    return sum(a[:, :, k, None] * b[:, None, k] for k in range(a.shape[1]))


def _inverse_root(m: Array) -> Array:
    """R such that R m R^H = I."""
    return m.real**-0.5 + 0j if m.shape[1] == 1 else np.linalg.inv(np.linalg.cholesky(m))


def _length(roots: Stacks, moves: Stacks) -> float:
    """The share of a move, at most all, that keeps the blocks of these inverse roots definite."""
    least = -_TO_BOUNDARY
    for root, move in zip(roots, moves, strict=True):
        relative = _times(_times(root, move), root.conj().mT)
        # Most blocks are far from the boundary, as Gershgorin's circles show at little cost.
        diagonal = relative.diagonal(0, 1, 2).real
        near = (diagonal + abs(diagonal) - abs(relative).sum(axis=2)).min(axis=1) < least
        if near.any():
            least = min(least, np.linalg.eigvalsh(relative[near]).min())
    return -_TO_BOUNDARY / least


class _Point(NamedTuple):
    z: Array
    prices: Array
    slack: Array  # flattened blocks
    multiplier: Array


def follow(program: Program, pd: Array, qd: Array) -> Iterator[Iterate]:
    """The point after each step, until the arithmetic gives out or `MOST_STEPS` are taken."""
    cones, load = _Cones(program), program.load(pd, qd)
    centred = _flat([np.linalg.inv(x) for x in cones.stacks(cones.start)])
    point = _Point(program.start, 0 * load, cones.start, centred)
    for _ in range(MOST_STEPS):
        try:
            with np.errstate(all="ignore"):
                point, iterate = _step(program, cones, load, point)
        except (np.linalg.LinAlgError, ArithmeticError, RuntimeError, ValueError):
            return  # a pivot, or the whole gap, was lost to rounding
        if not np.isfinite(iterate[:4]).all():
            return
        yield iterate


def _errors(program: Program, cones: _Cones, load: Array, at: _Point) -> tuple[Array, ...]:
    """What the point lacks of the balance, of the slacks' definition, and of stationarity."""
    slope = program.linear + 2 * program.quadratic * at.z - program.balance.T @ at.prices
    return (
        load - program.balance @ at.z,
        cones.offset + cones.rows @ at.z - at.slack,
        (cones.adjoint @ at.multiplier).real - slope,
    )


def _step(program: Program, cones: _Cones, load: Array, at: _Point) -> tuple[_Point, Iterate]:
    import qdldl

    unbalanced, undefined, unsteady = _errors(program, cones, load, at)
    roots = [list(map(_inverse_root, cones.stacks(x))) for x in (at.slack, at.multiplier)]
    inverse = _flat([_times(root.conj().mT, root) for root in roots[0]])
    curvature = cones.curvature(inverse, at.multiplier)
    matrix = sparse.block_array(
        [[curvature, program.balance.T], [program.balance, None]], format="csr"
    )
    matrix += sparse.diags_array(np.r_[2 * program.quadratic, 0 * load])
    signs = np.r_[np.ones(len(at.z)), -np.ones(len(load))]
    shift = sparse.diags_array(_REGULARIZATION * signs + 1e-15 * matrix.diagonal())
    factor = qdldl.Solver(sparse.csc_matrix(sparse.triu(matrix + shift)), upper=True)

    def move(target: Array) -> tuple[_Point, float, float]:
        """Towards M Z = target, with the lengths that the primal and the dual side allow."""

        def multiplier(slack: Array) -> Array:
            aimed = cones.product(inverse, target - cones.product(slack, at.multiplier))
            return cones.hermitian(aimed) - at.multiplier

        right = np.r_[unsteady + (cones.adjoint @ multiplier(undefined)).real, unbalanced]
        solution = factor.solve(right)
        solution += factor.solve(right - matrix @ solution)  # undoes most of the regularization
        z, prices = np.split(solution, [len(at.z)])
        slack = undefined + cones.rows @ z
        found = _Point(z, -prices, slack, multiplier(slack))
        return (
            found,
            _length(roots[0], cones.stacks(slack)),
            _length(roots[1], cones.stacks(found.multiplier)),
        )

    def after(found: _Point, primal: float, dual: float) -> _Point:
        lengths = primal, dual, primal, dual
        return _Point(*(x + k * dx for x, k, dx in zip(at, lengths, found, strict=True)))

    def gap(point: _Point) -> float:
        return float(np.vdot(point.slack, point.multiplier).real)

    predicted = move(0 * cones.identity)
    softness = gap(at) / cones.identity.real.sum() * min(gap(after(*predicted)) / gap(at), 1) ** 2
    second_order = cones.product(predicted[0].slack, predicted[0].multiplier)
    new = after(*move(softness * cones.identity - second_order))

    unbalanced, undefined, unsteady = _errors(program, cones, load, new)
    return new, Iterate(
        cost=program.linear @ new.z + program.quadratic @ new.z**2,
        gap=gap(new),
        primal_error=max(abs(unbalanced).max(), abs(undefined).max()),
        dual_error=abs(unsteady).max(),
        prediction=lambda: program.prediction(new.prices, cones.by_block(new.multiplier)),
        z=new.z,
    )
