from dataclasses import replace

import numpy as np
import pytest

import dcp_jax as dcp
from dcp_jax.evaluation.proofs import unverified_bounds
from dcp_jax.evaluation.references import first_instances
from dcp_jax.runs import Run
from dcp_jax.solvers import make_solver
from dcp_jax.training.config import recipe_for
from dcp_jax.training.released import recipe_of

pytestmark = pytest.mark.usefixtures("caches")


def gaps(proxy, loads, refine=0):
    solver = make_solver(proxy.grid, proxy.relaxation)
    cost = np.array([solver(pd, qd).objective for pd, qd in zip(loads.pd, loads.qd, strict=True)])
    return 1 - proxy.bound(loads.pd, loads.qd, refine) / cost


def test_default_training_gives_tight_verified_bounds(small_run):
    proxy, loads = dcp.load_proxy(small_run), first_instances(Run.open(small_run).splits.test, 10)
    assert not unverified_bounds(proxy, loads)
    found = gaps(proxy, loads)
    assert found.min() > -1e-6 and found.max() < 1e-2


@pytest.mark.parametrize(
    ("settings", "model"), [({"preset": "paper"}, "sdp"), ({"relaxation": "soc"}, "soc")]
)
def test_baselines_learn_and_stay_below_their_optimum(small_grid, tmp_path, settings, model):
    config = dcp.TrainConfig(steps=300, samples=400, **settings)
    result = dcp.train(small_grid, config, tmp_path / "run", progress=False)
    run = Run.open(tmp_path / "run")
    assert result.validation_bound > run.metrics[0]["validation_bound"]
    assert result.proxy.relaxation == model
    loads = first_instances(run.splits.test, 5)
    assert not unverified_bounds(result.proxy, loads)
    plain, refined = (gaps(result.proxy, loads, refine) for refine in (0, 50))
    assert refined.min() > -1e-6 and refined.mean() < plain.mean() < 0.2


def test_infeasible_loads_do_no_harm(small_grid, tmp_path):
    grid, config = small_grid, dcp.TrainConfig(steps=600, samples=400, load_range=(0.8, 2.6))
    proxy = dcp.train(grid, config, tmp_path / "run", progress=False).proxy
    # Rounding decides where so short a training ends: mostly above 0.99, rarely near 0.96.
    assert 0.95 < proxy.bound(grid.pd, grid.qd) / dcp.solve(grid).objective < 1 + 1e-6
    assert proxy.bound(2.6 * grid.pd, 2.6 * grid.qd) > dcp.largest_cost(grid)


def test_defaults_follow_the_grid_and_not_its_name(small_grid):
    config, large = dcp.TrainConfig(), dcp.load_case("pegase1354")
    assert recipe_for(replace(large, name="other"), config) == recipe_for(large, config)
    assert recipe_for(large, config).batch_size < recipe_for(small_grid, config).batch_size


@pytest.mark.parametrize(
    ("case", "settings", "expected"),
    [
        ("ieee300", {}, (20_000, 32, 32, 0.0)),
        ("ieee300", {"vary": ("outages",)}, (20_000, 96, 64, 0.03)),
        ("ieee30", {"preset": "anchored"}, (19_000, 32, 96, 0.0)),
        ("pegase9241", {}, (5000, 8, 32, 0.03)),
    ],
)
def test_a_run_from_before_paces_resumes_with_its_own_recipe(case, settings, expected):
    recipe = recipe_of(1, dcp.load_case(case), dcp.TrainConfig(**settings), False)
    assert (recipe.steps, recipe.batch_size, recipe.rank, recipe.decay) == expected
    assert recipe.paces is None and recipe.block == 256


@pytest.mark.parametrize(
    ("version", "case", "settings", "expected"),
    [
        (2, "ieee300", {}, (17_300, 32, 64, 32, 0.01)),
        (2, "ieee300", {"vary": ("outages",)}, (20_000, 64, 128, 64, 0.01)),
        (2, "ieee30", {"preset": "anchored"}, (6300, 32, 128, 48, 0.005)),
        (2, "ieee30", {"steps": 700}, (700, 32, 64, 32, 0.01)),
        (2, "pegase1354", {}, (8200, 20, 64, 32, 0.01)),
        (3, "ieee300", {"vary": ("outages",)}, (34_600, 64, 128, 64, 0.01)),
        (3, "ieee30", {"preset": "anchored"}, (3800, 32, 128, 48, 0.005)),
        (3, "pegase1354", {}, (16_200, 20, 64, 32, 0.00625)),
    ],
)
def test_a_run_from_before_tempering_resumes_with_its_schedule(version, case, settings, expected):
    recipe = recipe_of(version, dcp.load_case(case), dcp.TrainConfig(**settings), False)
    sizes = recipe.steps, recipe.batch_size, recipe.width, recipe.rank
    assert (*sizes, recipe.learning_rate) == expected
    # What `released` takes from today's recipe must be fixed there before it changes.
    moves = (0.002, (1e-3, 1e-5)) if recipe.anchors else (0.04, (1e-2, 5e-5))
    assert (recipe.unit, recipe.softness) == moves
    assert (recipe.tempering, recipe.decay, recipe.clip, recipe.block) == (0, 0.03, 1, 128)
    assert recipe.input_rate == 16


@pytest.mark.parametrize(
    ("case", "preset", "steps"),
    [
        ("ieee14", "default", 11_400),
        ("ieee118", "anchored", 21_800),
        ("pegase9241", "default", 2500),
    ],
)
def test_a_run_of_the_first_release_resumes_with_the_schedule_it_began_with(case, preset, steps):
    grid, config = dcp.load_case(case), dcp.TrainConfig(preset)
    resumed = recipe_of(0, grid, config, False)
    assert (resumed.steps, resumed.batch_size, resumed.decay) == (steps, 32, 0.03)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"preset": "best"}, "preset must be one of"),
        ({"steps": 0}, "steps must be a whole number"),
        ({"anchors": 513}, "anchors must be a whole number from 1 to 512"),
        ({"learning_rate": float("nan")}, "learning_rate must be positive"),
        ({"preset": "anchored", "relaxation": "soc"}, "needs the sdp relaxation"),
    ],
)
def test_bad_settings_are_named(settings, message):
    with pytest.raises(dcp.DcpError, match=message):
        dcp.TrainConfig(**settings)
