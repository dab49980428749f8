"""Check a `Proof` step by step. Its bound is the least that any of its parts is shown to cost."""

from collections.abc import Iterator
from dataclasses import fields, replace
from numbers import Real

import numpy as np

from dcp_jax.duals import Dual
from dcp_jax.errors import DcpError
from dcp_jax.grid.changes import Changes, check_changes
from dcp_jax.grid.invariants import checked_grid
from dcp_jax.grid.model import Array, Grid
from dcp_jax.proofs import Proof, Step, positions
from dcp_jax.verify import units
from dcp_jax.verify.buses import voltage_terms
from dcp_jax.verify.changes import changed_problem, in_service
from dcp_jax.verify.check import Verification, lagrangian_terms, safe_prices, without_costs
from dcp_jax.verify.constraints import signs
from dcp_jax.verify.inequalities import Added, Form, added_terms
from dcp_jax.verify.matrix import rebuild, semidefinite_deficit
from dcp_jax.verify.ranges import range_terms
from dcp_jax.verify.reading import read_array, restricted, zero_dual
from dcp_jax.verify.rounding import EPS, STEPS, TINY, sum_down


class _Rejected(Exception):
    """With the kind of fault."""


class _Problem:
    _grid: Grid
    _excess: float
    _masks: tuple[Array, Array]
    _zero: Dual
    _load: tuple[Array, Array]
    _shed: float  # $/h per unit
    ranges: Array  # (2, quantities) of the whole problem

    def __init__(
        self, grid: Grid, changes: Changes, load: tuple[Array, Array], shed: float
    ) -> None:
        if not (isinstance(shed, Real) and shed >= 0 and np.isfinite(load).all()):
            raise _Rejected("not_finite")
        self._masks, self._zero = in_service(grid, changes), zero_dual(grid)
        self._grid, self._excess = changed_problem(grid, changes, load[0])
        self._load, self._shed = load, float(shed) * grid.base_mva
        rating = np.full(grid.n_branch, np.inf)
        rating[self._masks[0]] = self._grid.smax
        low, high = self._grid.vmin, self._grid.vmax
        self.ranges = np.array([np.r_[low, -rating, -rating], np.r_[high, rating, rating]])

    def bound(self, mu: dict[str, Array], ranges: Array, own: Array, is_ray: bool = False) -> float:
        """Of the part in the `own` ranges, with the inequalities that the wider `ranges` imply."""
        n, live = self._grid.n_bus, self._masks[0]
        grid = replace(self._grid, vmin=ranges[0, :n], vmax=ranges[1, :n])
        mu_w, names = mu.pop("mu_w"), [field.name for field in fields(Dual)]
        mu |= {"mu_w_min": np.maximum(-mu_w, 0), "mu_w_max": np.maximum(mu_w, 0)}
        dual = replace(self._zero, **{name: mu.pop(name) for name in names if name in mu})
        dual, mu = restricted(dual, *self._masks), {name: x[live] for name, x in mu.items()}
        grid = units.without_idle_limits(without_costs(grid) if is_ray else grid, dual)
        dual, has_prices = safe_prices(grid, dual)
        if any(signs(grid, dual).values()) or any((x < 0).any() for x in mu.values()):
            raise _Rejected("multiplier_not_allowed")

        boxes = (x[:, n:].reshape(2, 2, -1)[..., live] for x in (ranges, own))
        parts = zip(added_terms(grid, dual), range_terms(grid, mu, *boxes), strict=True)
        added = Added(*(Form(*map(np.add, *forms)) for forms in parts))
        deficit = semidefinite_deficit(rebuild(grid, dual, added), grid.vmax)[1]
        grid = replace(grid, vmin=own[0, :n], vmax=own[1, :n])
        terms = lagrangian_terms(grid, dual, added, *self._load)
        rest = [-deficit, -TINY, 0.0 if is_ray else -self._excess]
        bound = sum_down(np.concatenate([terms, self._shedding(grid, dual, is_ray), rest]))
        if not (has_prices and bound > (0 if is_ray else -np.inf)):
            raise _Rejected("not_positive" if is_ray else "not_finite")
        return np.inf if is_ray else bound

    def _shedding(self, grid: Grid, dual: Dual, is_ray: bool) -> Array:
        """What cutting loads can save. A bus's terms are concave in the share that it cuts, so the
        worst is to cut all or nothing."""
        if self._shed == np.inf:
            return np.zeros(0)
        pd, qd = self._load
        whole, none = voltage_terms(grid, dual, pd, qd), voltage_terms(grid, dual, 0 * pd, 0 * qd)
        paid = 0 * pd if is_ray else self._shed * pd
        terms = np.array([paid, none, -whole, -dual.lam_p * pd, -dual.lam_q * qd])
        return np.minimum(terms.sum(axis=0) - STEPS * EPS * abs(terms).sum(axis=0), 0.0)[pd > 0]


def verify_proof(
    grid: Grid, proof: Proof, pd: Array, qd: Array, changes: Changes | None = None
) -> Verification:
    """Check one instance's proof, such as `result.proof`, and recompute its bound.

    The bound holds for this grid and load, whichever the proof was made for. It is inf if the proof
    shows that no dispatch exists. The arguments are those of `verify_dual`.
    """
    grid = checked_grid(grid, widen=True)
    if not isinstance(proof, Proof):
        raise DcpError(f"{grid.name}: one instance's Proof is needed, not {type(proof).__name__}")
    load = read_array(grid, "pd", pd), read_array(grid, "qd", qd)
    try:
        with np.errstate(all="ignore"):  # an overflow ends as a fault
            problem = _Problem(grid, check_changes(grid, changes), load, proof.shed)
            return Verification(True, min(_bounds(problem, _steps(grid, proof))), {})
    except _Rejected as fault:
        return Verification(False, -np.inf, {str(fault): np.inf})


def _steps(grid: Grid, proof: Proof) -> Iterator[tuple[int, int, float, dict[str, Array]]]:
    """Each one's kind, limit, value and multipliers."""
    steps, places, values = map(np.asarray, (proof.steps, proof.places, proof.values))
    where, limits = positions(grid), 2 * (grid.n_bus + 2 * grid.n_branch)
    size = max(part.stop for part in where.values())
    kinds = steps.dtype.kind + places.dtype.kind + values.dtype.kind
    if (
        kinds != "fif"
        or steps.shape[1:] != (4,)
        or not places.shape == values.shape == (values.size,)
    ):
        raise _Rejected("malformed")
    whole = steps[:, [0, 1, 3]]
    fits = ((whole == whole.round()) & (whole >= 0) & (whole < [len(Step), limits, size + 1])).all()
    if not (fits and whole[:, 2].sum() == len(places) and ((places >= 0) & (places < size)).all()):
        raise _Rejected("malformed")
    if not (np.isfinite(steps).all() and np.isfinite(values).all()):
        raise _Rejected("not_finite")
    end = 0
    for kind, limit, value, count in steps.tolist():
        own, flat = slice(end, end := end + int(count)), np.zeros(size)
        flat[places[own]] = values[own]
        yield int(kind), int(limit), value, {name: flat[part] for name, part in where.items()}


def _bounds(problem: _Problem, steps: Iterator[tuple]) -> Iterator[float]:
    """Those of parts that together hold every feasible point."""
    open_parts = [(problem.ranges, problem.ranges)]  # each one's ranges, and wider ones from before
    for kind, limit, value, multipliers in steps:
        if not open_parts:
            raise _Rejected("step_too_many")
        ranges, wider = open_parts.pop()
        if kind == Step.RENEW:
            open_parts.append((ranges, ranges))
            continue
        if kind in (Step.BOUND, Step.RAY):
            yield problem.bound(multipliers, ranges, ranges, is_ray=kind == Step.RAY)
            continue
        side, quantity = divmod(limit, ranges.shape[1])
        kept, cut_off = ranges.copy(), ranges.copy()
        kept[side, quantity] = cut_off[1 - side, quantity] = np.clip(value, *ranges[:, quantity])
        if kind == Step.TIGHTEN:
            yield problem.bound(multipliers, wider, cut_off)
        else:
            open_parts.append((cut_off, wider))
        open_parts.append((kept, wider))
    if open_parts:
        raise _Rejected("part_without_bound")
