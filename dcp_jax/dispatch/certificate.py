"""Judge dispatches from elsewhere: feasible or not, how far from optimal, and their repair."""

from collections.abc import Generator
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np

from dcp_jax.dispatch.dispatcher import Dispatcher
from dcp_jax.dispatch.effort import Effort
from dcp_jax.dispatch.repair import repaired
from dcp_jax.dispatch.result import DispatchResult, Record
from dcp_jax.errors import DcpError
from dcp_jax.gaps import proven_gap
from dcp_jax.grid.changes import Changes, changed_grid, check_changes
from dcp_jax.grid.model import Array, Grid
from dcp_jax.loads import check_loads
from dcp_jax.loads.batch import Batch
from dcp_jax.primal import POINT, Primal
from dcp_jax.proofs import Proof
from dcp_jax.solvers.solver import own_grid
from dcp_jax.verify import verify_proof
from dcp_jax.verify.dispatch import TOLERANCE, balancing_dc_flows, check_tolerances, examine


@dataclass(frozen=True)
class Certificate(Record):
    """What is known of a given dispatch. A number that does not apply is NaN."""

    # "feasible"; "repaired" or "unrepaired" if it is not; "missing" if it holds a NaN.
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
    proof_verdict: Any = ""  # of a proof that came with the dispatch: "confirmed" or "rejected"
    proof: Any = None  # of `bound`

    @property
    def feasible(self) -> Any:
        return self.verdict == "feasible"


# What holds operating points, with NaN for an instance that has none.
Dispatched: TypeAlias = DispatchResult | Certificate


def certify(
    proxy: Any,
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
    proof: Any = None,
    refine: int = 0,
    gap: float | None = None,
    time_limit: float | None = None,
    workers: int | None = None,
    progress: bool = True,
) -> Certificate:
    """Check dispatches, bound their gaps, and repair the infeasible ones.

    The first argument is a proxy, a grid or a case. The arrays are `verify_dispatch`'s, for one
    instance or with a batch first. `proof` holds those that came with them, which are checked.
    The arguments after it are for `proxy.solve` or `optimize`, which finds each bound.
    """
    dispatcher = dispatcher_of(proxy)
    grid, effort = dispatcher.grid, Effort(gap, None, time_limit, workers, refine, progress)
    check_tolerances(tolerance, rounding)
    pd, qd = check_loads(grid, pd, qd)
    given = dict(zip(POINT, (voltage, pg, qg, p_dc, q_dc_fr, q_dc_to), strict=True))
    point = check_point(grid, given, pd.shape[:-1], "certify")
    single, (pd, qd) = pd.ndim == 1, np.atleast_2d(pd, qd)
    changed = check_changes(grid, changes, None if single else len(pd)).given.items()
    changes = Changes(**{k: np.broadcast_to(x, (len(pd), x.shape[-1])) for k, x in changed})
    proofs = np.full(len(pd), None) if proof is None else np.array(proof, object, ndmin=1)
    if proofs.shape != (len(pd),):
        raise DcpError(f"certify: proof needs a Proof or None for each of {len(pd)} instances")

    found = certificates(
        dispatcher, Batch(pd, qd, changes), point, proofs, effort, tolerance, rounding
    )
    nothing = Certificate.stack([_blank(DispatchResult.blank(grid, 1).take(0), "")]).take([])
    batch = Certificate.concatenate([nothing, *found])
    return batch.take(0) if single else batch


def dispatcher_of(source: Any) -> Dispatcher:
    """Of a proxy, a grid or a case."""
    return (
        source._dispatcher if hasattr(type(source), "_dispatcher") else Dispatcher(own_grid(source))
    )


def certificates(
    dispatcher: Dispatcher,
    batch: Batch,
    points: dict[str, Array],
    proofs: Array,
    effort: Effort,
    tolerance: float,
    rounding: float,
) -> Generator[Certificate, None, None]:
    """`certify` of checked arguments, a few rows at a time."""
    if effort.gap is None and all(proof is not None for proof in proofs):
        effort = replace(effort, gap=np.inf)  # they have done that work already
    row = 0
    for ours in dispatcher.stream(batch, effort):
        found = []
        for best in map(ours.take, range(len(ours.status))):
            instance, arrays = batch.take(row), [x[row] for x in points.values()]
            best, verdict = _with_proof(dispatcher.grid, instance, best, proofs[row])
            judged = _judged(dispatcher, instance, arrays, best, effort, tolerance, rounding)
            found.append(replace(judged, proof_verdict=verdict))
            row += 1
        yield Certificate.stack(found)


def _with_proof(
    grid: Grid, instance: Batch, best: DispatchResult, proof: Proof | None
) -> tuple[DispatchResult, str]:
    if proof is None:
        return best, ""
    check = verify_proof(grid, proof, *instance)
    if check.bound > best.bound:
        status = "infeasible" if check.bound == np.inf else best.status
        best = replace(best, status=status, bound=np.fmin(check.bound, best.cost), proof=proof)
    return best, "confirmed" if check.ok else "rejected"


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


def _blank(best: DispatchResult, verdict: str) -> Certificate:
    point = [np.full_like(getattr(best, name), np.nan) for name in POINT]
    numbers = np.nan, best.bound, np.nan, np.nan, "", "", np.nan, np.nan
    return Certificate(verdict, *numbers, *point, proof=best.proof)  # type: ignore[misc]


def _judged(
    dispatcher: Dispatcher,
    instance: Batch,
    arrays: list[Array],
    best: DispatchResult,
    effort: Effort,
    tolerance: float,
    rounding: float,
) -> Certificate:
    if any(np.isnan(x).any() for x in arrays):
        return _blank(best, "missing")
    grid, load = changed_grid(dispatcher.grid, instance.changes), instance[:2]
    if len(arrays) == 3:
        arrays += balancing_dc_flows(grid, arrays[0], arrays[1], arrays[2], *load)
    point = Primal.at(*arrays)
    # Where the load is ruled out, only another one within its rounding could be served.
    check = examine(grid, point, *load, tolerance, 0.0 if best.status == "infeasible" else rounding)
    kind, worst = max((check.violations or check.worst).items(), key=lambda item: item[1])
    found = replace(_blank(best, "unrepaired"), cost=check.cost, violation=float(worst))
    if check.ok:
        gap = proven_gap(best.bound, check.cost, tolerance)
        return replace(
            found, verdict="feasible", gap_percent=gap, **dict(zip(POINT, arrays, strict=True))
        )
    found = replace(found, constraint=kind, where=worst.where)
    if (repair := repaired(dispatcher, grid, point, best, load, effort.seconds(grid))) is None:
        return found
    moved = {name: getattr(repair, name) for name in POINT}
    distance = np.linalg.norm(
        np.concatenate([x - getattr(point, name) for name, x in moved.items()])
    )
    cost = examine(grid, repair, *load).cost
    return replace(found, verdict="repaired", distance=distance, repaired_cost=cost, **moved)
