from dataclasses import replace

import jax
import numpy as np
import pytest

from dcp_jax.completion import complete_dual
from dcp_jax.errors import DcpError
from dcp_jax.grid import Changes, apply_changes
from dcp_jax.verify import verify_dual, verify_ray
from tests.random_grids import random_grid, random_prediction
from tests.verify.samples import around_a_point, with_every_limit, with_every_multiplier


def ray_of(grid, prediction):
    gen, dc = (
        replace(x, cost=jax.tree.map(np.zeros_like, x.cost)) for x in (grid.gen, grid.dcline)
    )
    return complete_dual(replace(grid, gen=gen, dcline=dc), prediction, grid.pd, grid.qd)


def test_a_ray_proves_exactly_the_loads_that_a_lone_generator_cannot_serve():
    grid = random_grid(0, structure=0)
    grid.gen.pmax[3], grid.y_shunt[-1], lone = 2.0, 0.0, np.eye(grid.n_bus)[-1]
    nothing = jax.tree.map(np.zeros_like, random_prediction(grid, 0))
    ray = ray_of(grid, replace(nothing, lam_p=lone))
    proof = verify_ray(grid, ray, 2.001 * lone, grid.qd)
    assert proof.ok and proof.bound == pytest.approx(1e-3, rel=1e-3)
    served = verify_ray(grid, replace(ray, bound=1.0), 2 * lone, grid.qd)
    assert not served.ok and served.bound == -np.inf and set(served.violations) == {"not_positive"}
    assert verify_ray(grid, ray, lone, grid.qd, Changes(gen_status=np.arange(grid.n_gen) != 3)).ok
    assert not verify_ray(
        grid, ray, 3 * lone, grid.qd, Changes(pmax=np.full(grid.n_gen, np.inf))
    ).ok


def test_no_ray_rules_out_a_load_that_is_served():
    for seed in range(10):
        grid, _ = around_a_point(with_every_limit(random_grid(seed, structure=0), seed), seed)
        prediction = with_every_multiplier(grid, random_prediction(grid, seed), seed, 0.1)
        found = verify_ray(grid, ray_of(grid, prediction), grid.pd, grid.qd)
        assert set(found.violations) == {"not_positive"}


def test_a_dual_with_a_positive_bound_is_no_ray():
    grid = random_grid(0, structure=0)
    dual = complete_dual(grid, random_prediction(grid, 0, 0.0), grid.pd, grid.qd)
    assert dual.bound > 0 and not verify_ray(grid, dual, grid.pd, grid.qd).ok
    with pytest.raises(DcpError, match="a Dual is needed"):
        verify_ray(grid, None, grid.pd, grid.qd)


@pytest.mark.parametrize("share", [0.0, 0.3, 0.6, 0.9, 1.0])
def test_deleting_parts_gives_the_bound_that_blanking_them_does(share):
    for seed in range(4):
        grid, rng = (
            with_every_limit(random_grid(seed, structure=0), seed),
            np.random.default_rng(seed),
        )
        changes = Changes(
            branch_status=rng.random(grid.n_branch) < share,
            gen_status=rng.random(grid.n_gen) < share,
            pmin=rng.uniform(-1, 0.5, grid.n_gen),
            pmax=rng.choice([0.5, 2.0, 1e9, np.inf], grid.n_gen),
            cost_factor=rng.choice([0.0, 0.7, 1.0, 1.3], grid.n_gen),
        )
        prediction = with_every_multiplier(grid, random_prediction(grid, seed), seed, 1.0)
        lines = grid.gen.capability
        # Beside a capability line a far limit stays, and the completion's margin grows with it.
        stays = (changes.pmax == 1e9) & (np.isfinite(lines.low) | np.isfinite(lines.high))
        for far, margin in ((np.inf, 0.0), (1e9, 0.1)):
            changes.pmax[stays] = far
            dual = complete_dual(apply_changes(grid, changes), prediction, grid.pd, grid.qd)
            result = verify_dual(grid, dual, grid.pd, grid.qd, changes)
            assert result.ok
            assert result.bound == pytest.approx(float(dual.bound), rel=1e-9, abs=margin)
            assert not verify_dual(grid, dual, grid.pd, grid.qd).ok


def test_a_dual_of_the_intact_grid_fails_under_changes_and_bad_changes_are_refused():
    grid = random_grid(0, structure=0)
    dual = complete_dual(grid, random_prediction(grid, 0), grid.pd, grid.qd)
    for changes in (
        Changes(branch_status=np.arange(grid.n_branch) > 0),
        Changes(cost_factor=np.full(grid.n_gen, 0.999)),
    ):
        assert not verify_dual(grid, dual, grid.pd, grid.qd, changes).ok
    with pytest.raises(DcpError, match="cost_factor"):
        verify_dual(grid, dual, grid.pd, grid.qd, Changes(cost_factor=-np.ones(grid.n_gen)))
