"""A dataset's instances as loads and changes of a given grid.

The grid need not be the dataset's own: it may list its parts in another order, or have more.
"""

from collections import defaultdict
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from dcp_jax.datasets.model import TOLERANCE, Instances, other_case
from dcp_jax.errors import DcpError
from dcp_jax.grid import Changes, Grid
from dcp_jax.grid.changes import CHANGE_FIELDS, unchanged
from dcp_jax.io.checks import warn

_Rows: TypeAlias = tuple[list[Any], np.ndarray]  # for each part, its buses and its values


class Own(NamedTuple):
    """A dataset in its own terms."""

    grid: Grid  # has every part that is in service in any instance
    instances: Instances  # their changes have both statuses
    polynomials: np.ndarray  # (generators, 3) c0, c1 and c2, perhaps for each instance


def matched(own: Own, grid: Grid, buses: np.ndarray) -> Instances:
    """`buses` has the place in the grid of each of the dataset's buses.

    A part of the grid that the dataset lacks is out of service in every instance.
    """
    theirs, instances, _ = own
    path, count, order = instances.path, len(instances.ids), np.argsort(buses)
    _require_same_buses(path, theirs, grid, buses)
    topology, in_place = theirs.topology, np.arange(grid.n_bus)
    branches = _pair(_branches(theirs, buses), _branches(grid, in_place), widths=(7,))
    if (branches < 0).any():
        f, t = grid.bus_ids[buses[[topology.f_bus, topology.t_bus]][:, branches.argmin()]]
        raise other_case(path, grid, f"its branch from bus {f} to bus {t}")
    # Units that agree in more are paired first: in all seven values, in all but c2, in the four
    # limits, and at last in the reactive limits alone.
    gens = _pair(_generators(theirs, buses), _generators(grid, in_place), widths=(7, 6, 4, 2))
    if (gens < 0).any():
        bus = grid.bus_ids[buses[topology.gen_bus[gens.argmin()]]]
        raise other_case(path, grid, f"its generator at bus {bus}")
    factor, same_costs = _cost_factors(own, grid, gens)

    places, arrays = {"bus": buses, "branch": branches, "generator": gens}, {}
    stated = unchanged(theirs) | instances.changes.given | {"cost_factor": factor}
    for name, values in stated.items():
        field = CHANGE_FIELDS[name]
        usual, at = field.usual(grid), places[field.part]
        if field.kind == "status":
            arrays[name] = np.zeros((count, len(usual)), bool)
            arrays[name][:, at] = values
        elif not (same := _close(values, usual[at])).all():
            arrays[name] = np.tile(usual, (count, 1))
            arrays[name][:, at] = np.where(same, usual[at], values)
    if instances.objectives and not same_costs:
        warn(path, "not using the stored objectives: this grid was read with other costs")
        instances = instances._replace(objectives={})

    def solution() -> tuple[np.ndarray, ...]:
        voltage, *output = instances.solution()
        placed = np.zeros((2, count, grid.n_gen))
        placed[:, :, gens] = output
        return voltage.take(order, axis=1), *placed

    pd, qd = instances.pd.take(order, axis=1), instances.qd.take(order, axis=1)
    return instances._replace(pd=pd, qd=qd, changes=Changes(**arrays), solution=solution)


def _close(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    with np.errstate(all="ignore"):
        return np.isclose(first, second, rtol=TOLERANCE, atol=0)


def _require_same_buses(path: Path, theirs: Grid, grid: Grid, buses: np.ndarray) -> None:
    if theirs.n_bus != grid.n_bus:
        raise other_case(path, grid, f"its {theirs.n_bus} buses against {grid.n_bus}")
    for name in ("base_mva", "vmin", "vmax", "y_shunt"):
        ours = np.broadcast_to(getattr(grid, name), grid.n_bus)[buses]
        if not _close(getattr(theirs, name), ours).all():
            raise other_case(path, grid, name)
    extras = {
        "DC lines": grid.n_dcline,
        "current limits": np.isfinite(grid.current_limits).any(),
        "capability curves": grid.gen.capability is not None,
        "piecewise-linear costs": grid.gen.cost.kink.any(),
    }
    if extra := next((name for name, present in extras.items() if present), None):
        raise other_case(path, grid, f"having no {extra}")


def _branches(grid: Grid, buses: np.ndarray) -> _Rows:
    """The ends and the values of each branch, whichever way round it is listed."""
    g, f, t = grid, buses[grid.topology.f_bus], buses[grid.topology.t_bus]
    forward = np.array([g.y_ff, g.y_ft, g.y_tf, g.y_tt, g.smax, g.angmin, g.angmax])
    reverse = np.array([g.y_tt, g.y_tf, g.y_ft, g.y_ff, g.smax, -g.angmax, -g.angmin])
    ends = zip(np.minimum(f, t).tolist(), np.maximum(f, t).tolist(), strict=True)
    return list(ends), np.where(f < t, forward, reverse).T


def _generators(grid: Grid, buses: np.ndarray) -> _Rows:
    gen, cost = grid.gen, grid.gen.cost
    values = np.array([gen.qmin, gen.qmax, gen.pmin, gen.pmax, cost.c1, cost.c0, cost.c2])
    return buses[grid.topology.gen_bus].tolist(), values.T


def _pair(theirs: _Rows, ours: _Rows, widths: tuple[int, ...]) -> np.ndarray:
    """For each of their rows, one of ours with its key and its first `width` values; or -1."""
    (their_keys, their_rows), (our_keys, our_rows) = theirs, ours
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
    return places


def _cost_factors(own: Own, grid: Grid, gens: np.ndarray) -> tuple[np.ndarray, bool]:
    """Each instance's cost curves as multiples of the grid's, and whether no term was dropped."""
    cost, instances, theirs = grid.gen.cost, own.instances, own.polynomials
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
            f"{instances.path}: in instance {instances.ids[row]}, the cost of generator "
            f"{grid.gen_ids[gens[unit]]} is not a multiple of its cost in {grid.name}. A proxy "
            "follows one factor on each cost curve, not coefficients that are permuted or "
            "perturbed one by one"
        )
    return factor, not dropped
