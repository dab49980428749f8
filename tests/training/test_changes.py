from dataclasses import replace

import numpy as np
import pytest

import dcp_jax as dcp
from dcp_jax.loads import Variation, sample_splits
from dcp_jax.training.batches import BatchSource
from dcp_jax.training.scales import measure

pytestmark = pytest.mark.usefixtures("caches")

ALL = ("outages", "limits", "costs")


@pytest.fixture(scope="module")
def pjm():
    """Linear costs of 14, 15, 30, 40 and 10 $/MWh, for 40, 170, 520, 200 and 600 MW."""
    return dcp.load_case("5_pjm")


def features_of(grid, kinds):
    loads = sample_splits(grid, samples=400).train
    return measure(BatchSource(grid, loads, Variation(kinds) if kinds else None)).change_features


def test_the_merit_order_follows_the_marginal_unit(pjm):
    features, pd = features_of(pjm, ALL), np.array([pjm.pd])

    def price(**changes):
        rows = {name: np.array([x]) for name, x in changes.items()}
        return features.market(pd, dcp.Changes(**rows))[0, 0] / pjm.base_mva

    assert price() == pytest.approx(30, abs=1)
    assert price(gen_status=[True, True, False, True, True]) == pytest.approx(40, abs=1)
    assert price(pmax=[0.4, 1.7, 5.2, 2.0, 20.0]) == pytest.approx(10, abs=1)
    assert price(cost_factor=[1, 1, 0.7, 1, 1]) == pytest.approx(21, abs=1)


def test_the_network_reads_only_what_training_varies(pjm):
    assert features_of(pjm, ()) is None
    outages, market = features_of(pjm, ("outages",)), features_of(pjm, ("limits", "costs"))
    assert (len(outages.branches), len(outages.generators)) == (6, 5)
    assert (len(market.branches), len(market.generators)) == (0, 0)
    status = np.arange(6) != np.array([[4], [-1]])
    inputs = outages(np.tile(pjm.pd, (2, 1)), dcp.Changes(branch_status=status))
    assert inputs.shape == (2, outages.size)
    assert np.flatnonzero(inputs[0] != inputs[1]).tolist() == [4]


@pytest.mark.parametrize(("kinds", "share"), [(ALL, 0.5), (("limits", "costs"), 0.1)])
def test_training_also_sees_the_grids_own_limits_and_costs(pjm, kinds, share):
    source = BatchSource(pjm, sample_splits(pjm, samples=400).train, Variation(kinds))
    changes = source.draw(2000, np.random.default_rng(0)).changes
    own = (changes.cost_factor == 1).all(axis=1)
    assert own.mean() == pytest.approx(share, abs=0.03)
    assert ((changes.pmax == pjm.gen.pmax).all(axis=1) == own).all()
    assert source.change_envelope().contains(pjm, dcp.Changes())


def test_training_on_changes_tightens_their_bounds(small_grid, small_config, small_run, tmp_path):
    config = replace(small_config, batch_size=32, vary=ALL, cost_range=(0.5, 2.0))
    trained = dcp.train(small_grid, config, tmp_path / "run", progress=False).proxy
    changes = config.variation.draw(small_grid, 24, np.random.default_rng(1))
    load = small_grid.pd, small_grid.qd
    grids = (dcp.apply_changes(small_grid, changes.take(k)) for k in range(24))
    solved = [dcp.solve(grid, certify=False, prove=False) for grid in grids]
    cost = np.array([solution.objective for solution in solved], float)
    fixed = dcp.load_proxy(small_run)
    gap, before = (
        (1 - proxy.bound(*load, changes=changes) / cost)[np.isfinite(cost)]
        for proxy in (trained, fixed)
    )
    assert len(gap) >= 12 and min(gap.min(), before.min()) > -1e-6
    assert np.median(gap) < 0.2 * np.median(before)
    assert trained.in_training_range(*load, changes).all()
    assert not fixed.in_training_range(*load, changes).any()
