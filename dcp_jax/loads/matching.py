"""A dataset's instances as loads and changes of a given grid.

The grid need not be the dataset's own: it may list its parts in another order, or have more.
"""

from collections import defaultdict
from collections.abc import Callable
from pathlib import Path

import numpy as np

from dcp_jax.datasets import Instances
from dcp_jax.errors import DcpError
from dcp_jax.grid import Changes, Grid
from dcp_jax.grid.changes import unchanged
from dcp_jax.loads.changes import stored_changes
from dcp_jax.loads.checks import check_loads, check_size, warn
from dcp_jax.loads.sets import Floats, Loads, Solutions

_TOLERANCE = 1e-9  # relative; their admittances were computed by other code


def matched(path: Path, instances: Instances, grid: Grid) -> Solutions:
    """A part of the grid that the dataset lacks is out of service in every instance."""
    theirs, count = instances.grid, len(instances.ids)
    check_size(path, count, grid.n_bus)
    _require_same_buses(path, theirs, grid)
    branches, gens = _branches(path, theirs, grid), _generators(path, theirs, grid)
    factor, same_costs = _cost_factors(path, instances, grid, gens)

    usual, arrays = unchanged(grid), {}
    for name, values in (instances.changes.given | {"cost_factor": factor}).items():
        places = branches if name == "branch_status" else gens
        if name.endswith("_status"):
            arrays[name] = np.zeros((count, len(usual[name])), bool)
            arrays[name][:, places] = values
        elif not (same := _close(values, usual[name][places])).all():
            arrays[name] = np.tile(usual[name], (count, 1))
            arrays[name][:, places] = np.where(same, usual[name][places], values)
    changes = stored_changes(path, grid, Changes(**arrays), count)

    cost = instances.optimum
    if cost is not None and not same_costs:
        cost = None
        warn(path, "not using the stored objectives: this grid was read with other costs")
    pd, qd = check_loads(grid, instances.pd, instances.qd, str(path))
    pg, qg = np.zeros((2, count, grid.n_gen))
    pg[:, gens], qg[:, gens] = instances.solution["pg"], instances.solution["qg"]
    loads = Loads(pd, qd, instances.ids, cost, changes=changes)
    return Solutions(loads, instances.solution["voltage"], pg, qg)


def _close(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    with np.errstate(all="ignore"):
        return np.isclose(first, second, rtol=_TOLERANCE, atol=0)


def _differs(path: Path, grid: Grid, what: str) -> DcpError:
    return DcpError(
        f"{path}: the dataset's own case differs from the grid {grid.name} in {what}; train with "
        "the dataset as the case"
    )


def _require_same_buses(path: Path, theirs: Grid, grid: Grid) -> None:
    if theirs.n_bus != grid.n_bus:
        raise _differs(path, grid, f"its {theirs.n_bus} buses against {grid.n_bus}")
    for name in ("base_mva", "vmin", "vmax", "y_shunt"):
        if not _close(getattr(theirs, name), getattr(grid, name)).all():
            raise _differs(path, grid, name)
    extras = {
        "DC lines": grid.n_dcline,
        "current limits": np.isfinite(grid.current_limits).any(),
        "capability curves": grid.gen.capability is not None,
        "piecewise-linear costs": grid.gen.cost.kink.any(),
    }
    if extra := next((name for name, present in extras.items() if present), None):
        raise _differs(path, grid, f"having no {extra}")


def _branches(path: Path, theirs: Grid, grid: Grid) -> np.ndarray:
    """The place of each of their branches in the grid, which may list it the other way round."""

    def rows(g: Grid) -> tuple[list[tuple[int, ...]], np.ndarray]:
        f, t = g.topology.f_bus, g.topology.t_bus
        forward = np.array([g.y_ff, g.y_ft, g.y_tf, g.y_tt, g.smax, g.angmin, g.angmax])
        reverse = np.array([g.y_tt, g.y_tf, g.y_ft, g.y_ff, g.smax, -g.angmax, -g.angmin])
        ends = zip(np.minimum(f, t).tolist(), np.maximum(f, t).tolist(), strict=True)
        return list(ends), np.where(f < t, forward, reverse).T

    def missing(k: int) -> DcpError:
        f, t = (grid.bus_ids[end[k]] for end in (theirs.topology.f_bus, theirs.topology.t_bus))
        return _differs(path, grid, f"its branch from bus {f} to bus {t}")

    return _pair(*rows(theirs), *rows(grid), (7,), missing)


def _generators(path: Path, theirs: Grid, grid: Grid) -> np.ndarray:
    """Reactive limits must agree. Among such units, those that agree in more are paired first."""

    def rows(g: Grid) -> tuple[list[tuple[int, ...]], np.ndarray]:
        gen, cost = g.gen, g.gen.cost
        values = np.array([gen.qmin, gen.qmax, gen.pmin, gen.pmax, cost.c1, cost.c0, cost.c2])
        return [(bus,) for bus in g.topology.gen_bus.tolist()], values.T

    def missing(k: int) -> DcpError:
        bus = grid.bus_ids[theirs.topology.gen_bus[k]]
        return _differs(path, grid, f"its generator at bus {bus}")

    # All seven values; all but c2; the four limits; and at last only the reactive limits.
    return _pair(*rows(theirs), *rows(grid), (7, 6, 4, 2), missing)


def _pair(
    their_keys: list[tuple[int, ...]],
    their_rows: np.ndarray,
    our_keys: list[tuple[int, ...]],
    our_rows: np.ndarray,
    widths: tuple[int, ...],
    missing: Callable[[int], DcpError],
) -> np.ndarray:
    """Give each of their rows one of ours with the same key and the same first `width` values."""
    free = defaultdict(list)
    for place, key in enumerate(our_keys):
        free[key].append(place)
    places = np.full(len(their_keys), -1)
    for width in widths:
        for k in np.flatnonzero(places < 0):
            candidates = free[their_keys[k]]
            fits = (_close(their_rows[k, :width], our_rows[c, :width]).all() for c in candidates)
            if (found := next((j for j, fit in enumerate(fits) if fit), None)) is not None:
                places[k] = candidates.pop(found)
    if (places < 0).any():
        raise missing(int(places.argmin()))
    return places


def _cost_factors(
    path: Path, instances: Instances, grid: Grid, gens: np.ndarray
) -> tuple[Floats, bool]:
    """Each instance's cost curves as multiples of the grid's, and whether no term was dropped."""
    cost, theirs = grid.gen.cost, instances.polynomials
    ours = np.column_stack([cost.c0, cost.c1, cost.c2])[gens]
    running = np.asarray(instances.changes.gen_status)
    exact = (_close(theirs, ours).all(axis=-1) | ~running).all()
    if exact or (ours == [0, grid.base_mva, 0]).all():  # the latter are costs="generation"
        return np.ones(running.shape), bool(exact)
    dropped = not ours[:, 2].any() and theirs[..., 2].any()  # costs="linear"
    if dropped:
        theirs = theirs * [1, 1, 0]
    with np.errstate(all="ignore"):
        size = (ours * ours).sum(axis=-1)
        factor = np.where(running & (size > 0), (theirs * ours).sum(axis=-1) / size, 1.0)
        bad = running & ~(_close(theirs, factor[..., None] * ours).all(axis=-1) & (factor >= 0))
    if bad.any():
        row, unit = np.argwhere(bad)[0]
        raise DcpError(
            f"{path}: in instance {instances.ids[row]}, the cost of generator "
            f"{grid.gen_ids[gens[unit]]} is not a multiple of its cost in {grid.name}. A proxy "
            "follows one factor on each cost curve, not coefficients that are permuted or "
            "perturbed one by one"
        )
    return factor, not dropped
