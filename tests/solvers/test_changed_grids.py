"""A changed grid keeps its shapes, and must still be the grid with those rows deleted."""

from dataclasses import replace

import jax
import numpy as np
import pytest

from dcp_jax import Changes, apply_changes, complete_dual, verify_dual
from dcp_jax.grid.islands import islands
from dcp_jax.solvers import solve
from dcp_jax.verify import verify_ray
from tests.solvers.grids import rated_grid


def random_changes(grid, seed):
    rng, gen = np.random.default_rng([seed, 4]), grid.gen
    # Every third instance cuts off a generator's bus, which then has to serve itself.
    at = grid.topology
    cut_off = (seed % 3 == 0) & ((at.f_bus == at.gen_bus[-1]) | (at.t_bus == at.gen_bus[-1]))
    return Changes(
        branch_status=(rng.random(grid.n_branch) > 0.12) & ~cut_off,
        gen_status=rng.random(grid.n_gen) > 0.1,
        pmin=gen.pmin + rng.uniform(-0.05, 0.05, grid.n_gen),
        pmax=gen.pmax * rng.uniform(0.4, 1.2, grid.n_gen),
        cost_factor=rng.uniform(0.5, 1.5, grid.n_gen),
    )


def deleted(grid, changes):
    at, cost, factor = grid.topology, grid.gen.cost, changes.cost_factor
    lines, units = changes.branch_status, changes.gen_status
    polynomial = {name: factor * getattr(cost, name) for name in ("c0", "c1", "c2")}
    cost = replace(cost, kink=factor[:, None] * cost.kink, **polynomial)
    gen = replace(grid.gen, pmin=changes.pmin, pmax=changes.pmax, cost=cost)
    names = ("y_ff", "y_ft", "y_tf", "y_tt", "smax", "imax", "angmin", "angmax")
    ends = {"f_bus": at.f_bus[lines], "t_bus": at.t_bus[lines], "gen_bus": at.gen_bus[units]}
    return replace(
        grid,
        gen=jax.tree.map(lambda x: x[units], gen),
        topology=replace(at, **ends),
        **{name: getattr(grid, name)[lines] for name in names},
    )


def test_solves_agree_with_the_deleted_grid_and_bounds_are_below_its_cost():
    feasible = infeasible = split = 0
    for seed in range(10):
        grid = rated_grid(seed)
        grid = replace(grid, imax=1.5 * grid.imax)
        changes, load = random_changes(grid, seed), (grid.pd, grid.qd)
        changed, smaller = apply_changes(grid, changes), deleted(grid, changes)
        plus = solve(changed, model="sdp+")
        cost = solve(smaller, certify=False, prove=False).objective
        if plus.status == "infeasible":
            infeasible += 1
            assert cost is None and verify_ray(grid, plus.ray, *load, changes).ok
            continue
        feasible += 1
        split += islands(changed).max() > islands(grid).max()
        for model in ("ac", "soc", "sdp", "sdp+"):
            ours, theirs = (solve(g, model=model, certify=False) for g in (changed, smaller))
            assert ours.objective == pytest.approx(theirs.objective, rel=1e-5)
        newton = solve(changed, model="sdp+", backend="newton", certify=False)
        assert newton.objective == pytest.approx(plus.objective, rel=1e-5)
        assert plus.certified_bound == pytest.approx(plus.objective, rel=1e-5)
        # The intact grid's dual stands for a proxy that knows nothing of the changes.
        stale = complete_dual(changed, solve(grid, model="sdp+").prediction, *load)
        for dual in (plus.dual, stale):
            check = verify_dual(grid, dual, *load, changes)
            assert check.ok and max(check.bound, dual.bound) <= cost * (1 + 1e-8)
    assert feasible >= 4 and infeasible >= 2 and split >= 1
