"""The problem that `Changes` describe, built without `apply_changes`.

That function keeps a grid's shapes and blanks what is out of service. Here it is deleted, so a
dual passes both ways only if blanking and deleting come to the same.
"""

from dataclasses import replace

import jax
import numpy as np

from dcp_jax.grid.changes import Changes
from dcp_jax.grid.model import Array, Grid
from dcp_jax.verify.rounding import EPS
from dcp_jax.verify.units import FAR

_HANDLED = ("branch_status", "gen_status", "pmin", "pmax", "cost_factor", "smax", "vmin", "vmax")
_PER_BRANCH = ("y_ff", "y_ft", "y_tf", "y_tt", "smax", "imax", "angmin", "angmax")


def in_service(grid: Grid, changes: Changes) -> tuple[Array, Array]:
    """Masks of the branches and the generators that remain."""
    branches, gens = np.ones(grid.n_branch, bool), np.ones(grid.n_gen, bool)
    return changes.given.get("branch_status", branches), changes.given.get("gen_status", gens)


def changed_problem(grid: Grid, changes: Changes, pd: Array) -> tuple[Grid, float]:
    """The changed grid, and by how many $/h its costs may overstate those of a feasible point."""
    changes.require_only(_HANDLED, "the verifier")
    (branches, gens), at = in_service(grid, changes), grid.topology
    limits = {name: changes.given.get(name, getattr(grid.gen, name)) for name in ("pmin", "pmax")}
    # Each inequality that these limits imply is derived later, from the grid that is returned.
    voltages = {name: changes.given.get(name, getattr(grid, name)) for name in ("vmin", "vmax")}
    arrays = {name: changes.given.get(name, getattr(grid, name)) for name in _PER_BRANCH}
    ends = {"f_bus": at.f_bus[branches], "t_bus": at.t_bus[branches], "gen_bus": at.gen_bus[gens]}
    grid = replace(
        grid,
        gen=jax.tree.map(lambda x: x[gens], replace(grid.gen, **limits)),
        topology=replace(at, **ends),
        **jax.tree.map(lambda x: x[branches], arrays),
        **voltages,
    )
    if changes.cost_factor is None:
        return grid, 0.0
    return _with_scaled_costs(grid, changes.cost_factor[gens], pd)


def _with_scaled_costs(grid: Grid, factor: Array, pd: Array) -> tuple[Grid, float]:
    """A product with the factor is rounded, so each is moved to the side that lowers the cost.

    For c1 that side depends on the sign of p. The sign that reaches less far is paid for.
    """
    gen, cost, rounded = grid.gen, grid.gen.cost, (factor != 0) & (factor != 1)

    def scaled(values: Array, towards: Array) -> Array:
        product = factor * values.T
        return np.where(rounded & (values.T != 0), np.nextafter(product, towards), product).T

    below, above = np.maximum(-gen.pmin, 0.0), np.maximum(gen.pmax, 0.0)
    reach = np.minimum(below, above)
    for unit in np.flatnonzero(reach >= FAR).tolist():
        reach[unit] = min(reach[unit], _most_output(grid, unit, pd))
    c1 = scaled(cost.c1, np.where(below <= above, -np.inf, np.inf))
    excess = np.sum(4 * EPS * np.abs(c1) * reach, where=rounded & (cost.c1 != 0))
    curved = {name: scaled(getattr(cost, name), 0.0) for name in ("c2", "kink")}
    cost = replace(cost, c0=scaled(cost.c0, -np.inf), c1=c1, **curved)
    return replace(grid, gen=replace(gen, cost=cost)), float(excess)


def _most_output(grid: Grid, unit: int, pd: Array) -> float:
    """A bound on a generator's |p| from the balance at its bus: all the rest, at its largest."""
    at, gen, dc, vmax = grid.topology, grid.gen, grid.dcline, grid.vmax
    bus = at.gen_bus[unit]
    others = (at.gen_bus == bus) & (np.arange(grid.n_gen) != unit)
    sent = np.maximum(-dc.pmin, dc.pmax)
    powers = [
        [abs(pd[bus]), abs(grid.y_shunt[bus]) * vmax[bus] ** 2],
        vmax[bus] * (abs(grid.y_ff) * vmax[bus] + abs(grid.y_ft) * vmax[at.t_bus])[at.f_bus == bus],
        vmax[bus] * (abs(grid.y_tt) * vmax[bus] + abs(grid.y_tf) * vmax[at.f_bus])[at.t_bus == bus],
        np.maximum(-gen.pmin, gen.pmax)[others],
        sent[at.dc_f_bus == bus],
        (abs(1 - dc.loss1) * sent + abs(dc.loss0))[at.dc_t_bus == bus],
    ]
    return float(np.concatenate(powers).sum())
