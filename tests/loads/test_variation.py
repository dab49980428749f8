from dataclasses import replace

import numpy as np
import pytest

from dcp_jax.errors import DcpError
from dcp_jax.grid import check_changes
from dcp_jax.loads import Loads, Splits, Variation, bridges, sample_splits, single_outages
from dcp_jax.runs import Run, RunWriter
from dcp_jax.runs.stored_splits import describe_splits
from tests.random_grids import random_grid

GRID = random_grid(0, buses=14)
EVERYTHING = Variation(("costs", "outages", "limits"))


def draw(variation, grid=GRID, count=4000):
    return variation.draw(grid, count, np.random.default_rng(0))


@pytest.mark.parametrize("seed", range(20))
def test_a_bridge_is_a_branch_whose_removal_adds_an_island(seed):
    grid = random_grid(seed, buses=6 + 2 * seed)
    whole = grid.topology
    without = [
        replace(whole, f_bus=np.delete(whole.f_bus, k), t_bus=np.delete(whole.t_bus, k))
        for k in range(grid.n_branch)
    ]
    assert bridges(grid).tolist() == [t.island.max() > whole.island.max() for t in without]


def test_outages_follow_the_n_minus_1_rule():
    changes = draw(Variation(["outages"]))
    assert changes.given.keys() == {"branch_status", "gen_status"}
    branch, gen = ~changes.branch_status, ~changes.gen_status
    assert (branch.sum(axis=1) + gen.sum(axis=1)).max() == 1
    assert [branch.sum(), gen.sum()] == pytest.approx([1800, 1800], abs=100)
    assert np.array_equal(branch.any(axis=0), ~bridges(GRID)) and gen.any(axis=0).all()


def test_a_fixed_injection_is_never_out():
    limits = {name: getattr(GRID.gen, name).copy() for name in ("pmin", "pmax", "qmin", "qmax")}
    limits["pmax"][:2], limits["qmin"][0], limits["qmax"][0] = limits["pmin"][:2], 0.1, 0.1
    changes = draw(Variation("outages"), replace(GRID, gen=replace(GRID.gen, **limits)))
    assert np.flatnonzero(changes.gen_status.all(axis=0)).tolist() == [0]


def test_a_radial_grid_loses_only_generators():
    chain = np.arange(GRID.n_bus)
    grid = replace(GRID, topology=replace(GRID.topology, f_bus=chain[1:], t_bus=chain[:-1]))
    changes = draw(Variation("outages"), grid)
    assert changes.branch_status.all() and (~changes.gen_status).sum() > 3400


@pytest.mark.parametrize("limit_range", [(0.0, 0.0), (0.5, 1.5)])
def test_only_capacities_are_scaled(limit_range):
    pmin, pmax = np.zeros(GRID.n_gen), np.ones(GRID.n_gen)
    pmin[:4], pmax[:4] = [0, -2, 0.3, 0.9], [np.inf, -1, 0.3, 1]
    grid = replace(GRID, gen=replace(GRID.gen, pmin=pmin, pmax=pmax))
    changes = check_changes(grid, draw(Variation(["limits", "costs"], limit_range), grid), 4000)
    assert changes.given.keys() == {"pmax", "cost_factor"}
    assert (changes.pmax[:, :3] == pmax[:3]).all() and changes.pmax[:, 3].min() == 0.9
    for values, ends in ((changes.pmax[:, 4], limit_range), (changes.cost_factor, (0.8, 1.2))):
        assert (values.min(), values.max()) == pytest.approx(ends, abs=0.01)


@pytest.mark.parametrize(
    "arguments",
    [((),), (["bids"],), (None,), ("costs", (1, 0.5)), ("costs", 1), ("costs", (0, 1), (-1, 1))],
)
def test_bad_variations_are_refused(arguments):
    with pytest.raises(DcpError):
        Variation(*arguments)


def test_single_outages_list_branches_then_generators():
    changes = single_outages(GRID)
    out = ~np.hstack([changes.branch_status, changes.gen_status])
    assert np.array_equal(out, np.eye(GRID.n_branch + GRID.n_gen))
    assert np.array_equal(single_outages(GRID, [len(out) - 1]).gen_status, changes.gen_status[-1:])


def test_changes_follow_their_instances_into_a_run(tmp_path):
    changes = draw(EVERYTHING, count=5)
    loads = Loads(*sample_splits(GRID).test.take(range(5)), tuple("abcde"), changes=changes)
    splits = Splits(loads.subset([0, 1]), loads.subset([2]), loads.subset([4, 3]))
    with RunWriter(tmp_path / "run", GRID, {}, splits, False) as writer:
        writer.checkpoint(1, {"x": np.zeros(1)}, [])
    stored = Run.open(tmp_path / "run").splits.test.changes
    for name, values in changes.given.items():
        np.testing.assert_array_equal(stored.given[name], values[[4, 3]], strict=True)
    unchanged = replace(splits, test=replace(splits.test, changes=None))
    assert describe_splits(GRID, unchanged) != describe_splits(GRID, splits)
