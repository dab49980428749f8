"""Judge dispatches from elsewhere: feasible or not, how far from optimal, and their repair."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeAlias

import numpy as np

from dcp_jax.dispatch.batches import map_chunks
from dcp_jax.dispatch.dispatcher import Dispatcher, Guide
from dcp_jax.dispatch.problem import Problem
from dcp_jax.dispatch.result import DispatchResult, Record
from dcp_jax.dispatch.start import flat_start, near_point
from dcp_jax.errors import DcpError
from dcp_jax.gaps import proven_gap
from dcp_jax.grid.changes import Changes, check_changes
from dcp_jax.grid.model import Array, Grid
from dcp_jax.loads import check_loads
from dcp_jax.primal import POINT, Primal
from dcp_jax.verify.dispatch import (
    TOLERANCE,
    balancing_dc_flows,
    check_tolerances,
    examine,
)

# On the squared distance of a repair. It brings the multipliers of a typical one near 1.
_REPAIR_WEIGHT = 10.0


@dataclass(frozen=True)
class Certificate(Record):
    """What is known of a given dispatch. A number that does not apply is NaN."""

    # "feasible"; "repaired" or "unrepaired" if it is not; "missing" if it holds a NaN; or
    # "unchecked" if the process that had it crashed.
    verdict: Any
    cost: Any  # $/h, of the dispatch as it was given
    bound: Any  # $/h, certified; inf if no dispatch at all is feasible
    gap_percent: Any  # only if it is feasible: at most how far its cost is above the optimum
    violation: Any  # the worst, per unit or in radians
    constraint: Any  # if it is not feasible, the kind of the worst violation, and the part
    where: Any
    distance: Any  # per unit, from the given dispatch to the repaired one; Euclidean
    repaired_cost: Any
    # A feasible operating point: the given one, or its repair. As in `DispatchResult`.
    voltage: Array
    pg: Array
    qg: Array
    p_dc: Array
    q_dc_fr: Array
    q_dc_to: Array

    @property
    def feasible(self) -> Any:
        return self.verdict == "feasible"


# What holds operating points, with NaN for an instance that has none.
Dispatched: TypeAlias = DispatchResult | Certificate


def certify(
    proxy: Guide,
    voltage: Array,
    pg: Array,
    qg: Array,
    pd: Array,
    qd: Array,
    changes: Changes | None = None,
    *,
    p_dc: Array | None = None,
    q_dc_fr: Array | None = None,
    q_dc_to: Array | None = None,
    tolerance: float = TOLERANCE,
    rounding: float = 0.0,
    refine: int = 0,
    workers: int | None = None,
    progress: bool = True,
) -> Certificate:
    """Check dispatches for a proxy's grid, bound their gaps, and repair the infeasible ones.

    The arrays are `verify_dispatch`'s, for one instance or with a batch first. The last three
    arguments are `proxy.solve`'s, which finds each bound.
    """
    dispatcher = proxy._dispatcher
    grid = dispatcher.grid
    check_tolerances(tolerance, rounding)
    pd, qd = check_loads(grid, pd, qd)
    given = dict(zip(POINT, (voltage, pg, qg, p_dc, q_dc_fr, q_dc_to), strict=True))
    point = check_point(grid, given, pd.shape[:-1], "certify")
    single, (pd, qd) = pd.ndim == 1, np.atleast_2d(pd, qd)
    changed = check_changes(grid, changes, None if single else len(pd)).given.items()
    changes = Changes(**{k: np.broadcast_to(x, (len(pd), x.shape[-1])) for k, x in changed})

    work = partial(_certify_each, dispatcher, refine, tolerance, rounding)
    lost = _blank(DispatchResult.unsolved(grid, "none", 0, -np.inf), "unchecked")
    found = map_chunks(work, (pd, qd, changes, point), lost, "certifying", workers, progress)
    return found.take(0) if single else found


def check_point(
    grid: Grid, given: dict[str, Any], batch: tuple[int, ...], source: str
) -> dict[str, Array]:
    """Operating points as 64-bit arrays with a row per instance, or a `DcpError`."""
    sizes = {"voltage": (grid.n_bus, "bus")} | dict.fromkeys(POINT[1:3], (grid.n_gen, "generator"))
    if any(given.get(name) is not None for name in POINT[3:]):
        sizes |= dict.fromkeys(POINT[3:], (grid.n_dcline, "DC line"))
    point = {}
    for name, (size, part) in sizes.items():
        number = complex if name == "voltage" else float
        try:
            values = np.asarray(given.get(name))
        except ValueError as error:
            raise DcpError(f"{source}: {name} is not an array of numbers: {error}") from error
        kinds = "fiuc" if number is complex else "fiu"
        if values.shape != (*batch, size) or values.dtype.kind not in kinds:
            found = f"{values.dtype} of shape {values.shape}"
            raise DcpError(
                f"{source}: {name} needs a number for each {part} in service, shape "
                f"{(*batch, size)}; got {'nothing' if given.get(name) is None else found}"
            )
        point[name] = np.atleast_2d(values).astype(number)
    return point


def _blank(unsolved: DispatchResult, verdict: str) -> Certificate:
    point = (np.full_like(getattr(unsolved, name), np.nan) for name in POINT)
    return Certificate(
        verdict, np.nan, unsolved.bound, np.nan, np.nan, "", "", np.nan, np.nan, *point
    )


def _certify_each(
    dispatcher: Dispatcher,
    refine: int,
    tolerance: float,
    rounding: float,
    pd: Array,
    qd: Array,
    changes: Changes,
    points: dict[str, Array],
) -> Iterator[Certificate]:
    for k, best in enumerate(dispatcher.solve_each(refine, pd, qd, changes)):
        arrays = [x[k] for name in POINT if (x := points.get(name)) is not None]
        if any(np.isnan(x).any() for x in arrays):
            yield _blank(best, "missing")
            continue
        problem, load = dispatcher.problem(changes.take(k)), (pd[k], qd[k])
        if len(arrays) == 3:
            voltage, pg, qg = arrays
            arrays += balancing_dc_flows(problem.grid, voltage, pg, qg, *load)
        point = Primal.at(*arrays)
        check = examine(problem.grid, point, *load, tolerance, rounding)
        kind, worst = max((check.violations or check.worst).items(), key=lambda item: item[1])
        found = replace(_blank(best, "unrepaired"), cost=check.cost, violation=float(worst))
        if check.ok and best.status == "infeasible":  # only a load within the rounding is served
            check = examine(problem.grid, point, *load, tolerance)
            kind, worst = max(check.worst.items(), key=lambda item: item[1])
        if check.ok:
            gap = proven_gap(best.bound, check.cost, tolerance)
            yield replace(
                found, verdict="feasible", gap_percent=gap, **dict(zip(POINT, arrays, strict=True))
            )
            continue
        found = replace(found, constraint=kind, where=worst.where)
        if repair := _repair(dispatcher, problem, point, best, *load):
            repaired = {name: getattr(repair, name) for name in POINT}
            moves = np.concatenate([x - getattr(point, name) for name, x in repaired.items()])
            distance, cost = np.linalg.norm(moves), examine(problem.grid, repair, *load).cost
            found = replace(
                found, verdict="repaired", distance=distance, repaired_cost=cost, **repaired
            )
        yield found


@np.errstate(all="ignore")
def _repair(
    dispatcher: Dispatcher,
    problem: Problem,
    point: Primal,
    best: DispatchResult,
    pd: Array,
    qd: Array,
) -> Primal | DispatchResult | None:
    """The nearest feasible point as far as a local method finds it, or else our own dispatch."""
    if best.status == "infeasible" or not all(
        (np.abs(x) < 1e30).all() for x in vars(point).values()
    ):
        return None
    units, load = problem.units, pd + 1j * qd
    turn = np.angle(point.voltage[problem.references])[problem.island]
    angle = dispatcher.null_vector.angles(problem, point.voltage) + turn
    size = np.log(np.maximum(np.abs(point.voltage), problem.grid.vmax / 100))
    outputs = np.concatenate([point.pg, point.p_dc, point.qg, point.q_dc_fr, point.q_dc_to])
    # The variables that stand for a cost's kinks are put well clear of their limits.
    hinges = np.maximum(units.hinge[:, : len(outputs)] @ outputs - units.knot, 0.0) + 1
    x = np.concatenate([(size + 1j * angle).view(float), outputs, hinges])
    nearest, flat = problem.nearest_to(x, _REPAIR_WEIGHT), dispatcher.null_vector.flat
    for start in near_point(nearest, load, x), flat_start(nearest, load, flat):
        repair = problem.primal(dispatcher.polish(nearest, load, start).x)
        if examine(problem.grid, repair, pd, qd).ok:
            return repair
    ours = replace(best, voltage=best.voltage * np.exp(1j * turn))
    return ours if examine(problem.grid, ours, pd, qd).ok else None
