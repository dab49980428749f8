from dataclasses import replace

import numpy as np
import pytest

import dcp_jax as dcp
from dcp_jax import limits
from dcp_jax.limits.bus_currents import allowed_buses
from dcp_jax.limits.currents import ImpliedCurrents
from dcp_jax.limits.family import Inequality
from dcp_jax.loads import sample_splits
from dcp_jax.training.config import recipe_for
from dcp_jax.training.recipe import Survey
from dcp_jax.training.survey import _rented_buses, survey
from dcp_jax.training.task import Task, first_outputs
from tests.cases.samples import edited

pytestmark = pytest.mark.usefixtures("caches")

PJM_SDP, PJM_AC = 16635.78, 17551.891  # PGLib lists the second


def surveyed(grid, steps=1000, vary=()):
    config = dcp.TrainConfig(steps=steps, batch_size=32, vary=vary)
    loads = sample_splits(grid, samples=400).train
    return survey(Task.of(grid, loads, recipe_for(grid, config), 0, config.variation), False)


@pytest.mark.parametrize("overlooked", [False, True])
def test_an_angle_limit_that_binds_is_kept_with_its_cuts(overlooked, monkeypatch):
    if overlooked:
        nothing = {name: np.zeros(0, int) for name in ("angles", "cuts")}
        monkeypatch.setattr(
            "dcp_jax.training.survey._used",
            lambda task, full, show: replace(full, listed={**full.listed, **nothing}),
        )
    grid = dcp.load_case(edited("branch", 1, 13, 1))  # the cheap generator's line opens 1 degree
    (binding,) = np.flatnonzero(dcp.solve(grid, model="sdp").dual.mu_angle_max > 1)
    listed = surveyed(grid).listed
    assert listed["angles"].tolist() == [grid.n_branch + binding]
    assert listed["cuts"].tolist() == [binding, grid.n_branch + binding][: 1 if overlooked else 2]


def test_under_changes_the_loaded_branches_are_kept_and_the_slack_ones_get_no_current():
    grid = dcp.load_case("ieee30")
    layout = surveyed(grid, 2000, ("limits", "costs"))
    y = dcp.solve(grid).prediction
    binding = np.flatnonzero(np.r_[abs(y.nu_p_fr), abs(y.nu_p_to)] > 1)
    assert len(binding) and set(binding) <= set(layout.listed["currents"])
    assert len(layout.listed["currents"]) < grid.n_branch / 2
    np.testing.assert_allclose(
        abs(layout.flows).ravel()[binding], np.tile(grid.smax, 2)[binding], rtol=0.1
    )


def test_a_grid_with_a_loose_sdp_gets_the_limits_that_lift_its_proxy_above_it(tmp_path):
    grid = dcp.load_case("5_pjm")  # the last branch is at its rating, against its direction
    config = dcp.TrainConfig(steps=600, samples=400)
    proxy = dcp.train(grid, config, tmp_path / "run", progress=False).proxy
    layout = proxy._model.layout
    assert {5, 11} <= set(layout.listed["currents"])
    assert layout.flows[0, 5].real < -1 and layout.flows[1, 5].real > 1
    assert layout.buses.tolist() == [1]  # the only bus without a generator

    plain, refined = (proxy.dual(grid.pd, grid.qd, refine) for refine in (0, 200))
    assert (PJM_SDP + PJM_AC) / 2 < plain.bound < refined.bound < PJM_AC
    for dual in (plain, refined):
        check = dcp.verify_dual(grid, dual, grid.pd, grid.qd)
        assert dual.rho_bus[1] > 0 and check.bound > dual.bound * (1 - 1e-8)


def test_a_new_family_is_surveyed_and_trained_with_no_other_edit(monkeypatch, tmp_path):
    class Mine(Inequality):
        """The implied currents once more, with nothing said about how to survey them."""

        name, fields, strengthens = "mine", ImpliedCurrents.fields, True
        exists, terms, allowance, stake, unit, pull, _limits = (
            vars(ImpliedCurrents)[x]
            for x in ("exists", "terms", "allowance", "stake", "unit", "pull", "_limits")
        )

    families = (*(x for x in limits.FAMILIES if x.name != "currents"), Mine())
    for module in ("limits", "predictor.layout"):
        monkeypatch.setattr(f"dcp_jax.{module}.FAMILIES", families)
    grid, config = dcp.load_case("5_pjm"), dcp.TrainConfig(steps=600, samples=400)
    proxy = dcp.train(grid, config, tmp_path / "run", progress=False).proxy
    assert {5, 11} & set(proxy._model.layout.listed["mine"])
    dual = proxy.dual(grid.pd, grid.qd)
    assert dual.rho_fr[5] + dual.rho_to[5] > 0
    # Bus currents alone would lift it a little above the SDP's optimum.
    assert dcp.verify_dual(grid, dual, grid.pd, grid.qd).bound > (PJM_SDP + PJM_AC) / 2


@pytest.mark.parametrize(("few", "kept"), [(1000, 6), (0, 4)])
def test_only_a_large_grid_is_held_to_a_share_of_its_bus_currents(few, kept):
    grid = dcp.load_case("ieee14")
    recipe = replace(recipe_for(grid, dcp.TrainConfig()), survey=Survey(few_buses=few))
    task = Task.of(grid, sample_splits(grid, samples=100).train, recipe)
    layout = replace(recipe.full_layout(grid), buses=allowed_buses(grid))
    outputs = 10 * first_outputs(task, layout)[:, None]
    layout.split(grid, outputs).roots[6:] = 0
    assert len(_rented_buses(task, layout, outputs)) == kept
