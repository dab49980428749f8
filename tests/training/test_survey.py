import numpy as np
import pytest

import dcp_jax as dcp
from dcp_jax.loads import sample_splits
from dcp_jax.training.config import recipe_for
from dcp_jax.training.learner import Task
from dcp_jax.training.survey import survey
from tests.cases.samples import edited

pytestmark = pytest.mark.usefixtures("caches")


def surveyed(grid):
    recipe = recipe_for(grid, dcp.TrainConfig(steps=1000))
    return survey(Task.of(grid, sample_splits(grid, samples=400).train, recipe), False)


def test_an_angle_limit_that_binds_is_kept_with_its_cuts():
    grid = dcp.load_case(edited("branch", 1, 13, 1))  # the cheap generator's line opens 1 degree
    (binding,) = np.flatnonzero(dcp.solve(grid, model="sdp").dual.mu_angle_max > 1)
    listed = surveyed(grid).listed
    assert listed["angles"].tolist() == [grid.n_branch + binding]
    assert listed["cuts"].tolist() == [binding, grid.n_branch + binding]


def test_a_congested_branch_gets_its_currents_and_the_direction_of_its_flow():
    grid = dcp.load_case("5_pjm")  # the last branch carries its 240 MW against its direction
    layout = surveyed(grid)
    assert {5, 11} <= set(layout.listed["currents"])
    np.testing.assert_allclose(layout.flows[:, 5].real, [-2.4, 2.4], rtol=0.25)
