from dataclasses import replace
from operator import itemgetter

import jax
import numpy as np
import pytest

import dcp_jax as dcp
from dcp_jax.completion import complete_concrete
from dcp_jax.evaluation import EvalConfig, evaluate, screen
from dcp_jax.limits import with_multipliers
from dcp_jax.loads import sample_splits
from dcp_jax.predictor.function import outset_at
from dcp_jax.predictor.inference import Candidate
from dcp_jax.predictor.model import pulled
from dcp_jax.xla.batching import batch_of_one
from tests.random_grids import random_prediction


@pytest.fixture(scope="module")
def noise(small_grid):
    return replace(random_prediction(small_grid, 0), rho_bus=np.ones(3))


@pytest.fixture(scope="module")
def predict(noise):
    def in_numpy(pd, qd, changes):
        out = 0 if changes.branch_status is None else np.count_nonzero(~changes.branch_status)
        return replace(noise, lam_p=noise.lam_p + 100 * np.log(np.asarray(pd).sum()) + 50 * out)

    return in_numpy


@pytest.fixture(scope="module")
def proxy(small_grid, predict):
    return dcp.Proxy.from_function(small_grid, predict, data=sample_splits(small_grid, samples=60))


def test_each_instance_gets_the_completion_of_its_own_prediction(small_grid, proxy, predict):
    pd, qd = (np.outer([0.5, 0.9, 1.0], x) for x in (small_grid.pd, small_grid.qd))
    changes = dcp.Changes(branch_status=~np.eye(3, dtype=bool))
    duals = proxy.dual(pd, qd, changes=changes)
    for row in range(3):
        instance = pd[row], qd[row], changes.take(row)
        check = dcp.verify_dual(small_grid, dual := jax.tree.map(itemgetter(row), duals), *instance)
        grid = dcp.apply_changes(small_grid, instance[2])
        alone = complete_concrete(grid, predict(*instance), *instance[:2])
        assert check.ok and check.bound == pytest.approx(dual.bound) == alone.bound


@pytest.mark.usefixtures("caches")
def test_it_serves_wherever_a_trained_proxy_does(small_grid, proxy):
    config = EvalConfig(instances=1, baselines=(), workers=0)
    found = evaluate(proxy, config)
    assert (found.gaps["proxy"].instances, found.dispatch.solved, found.history) == (1, 1, [])
    pd, qd = found.loads.pd[0], found.loads.qd[0]
    result = proxy.solve(pd, qd)
    assert dcp.certify(proxy, result.voltage, result.pg, result.qg, pd, qd).feasible
    assert screen(proxy, pd, qd).intact_bound == pytest.approx(found.bounds["proxy"][0])


def test_refinement_starts_from_the_function_s_dual(small_grid, noise):
    pd, qd, columns = small_grid.pd[:, None], small_grid.qd[:, None], batch_of_one(small_grid)
    y = batch_of_one(complete_concrete(small_grid, noise, pd[:, 0], qd[:, 0]).prediction)

    @jax.jit
    def again(y):
        outset = outset_at(small_grid, Candidate(0.0, y), pd.T, qd.T, dcp.Changes())
        parts = outset.layout.split(columns, outset.outputs)
        prices = pulled(columns, outset.layout.prices(columns, parts), pd, qd)
        return with_multipliers(prices, parts.limits)

    found = again(y)
    assert y.rho_bus.any()
    for name in ("lam_p", "lam_q", "mu_w", "rho_bus", "nu_p_to"):
        np.testing.assert_allclose(getattr(found, name), getattr(y, name), rtol=1e-9)


@pytest.mark.filterwarnings("ignore:invalid value")
def test_a_prediction_that_is_not_finite_spoils_only_its_own_bound(small_grid, proxy):
    pd, qd = (np.outer([1, -1], x) for x in (small_grid.pd, small_grid.qd))
    bounds = proxy.dual(pd, qd, changes=dcp.Changes(branch_status=np.ones(3))).bound
    assert np.isfinite(bounds[0]) and bounds[1] == -np.inf


def test_what_is_no_prediction_is_named(small_grid, noise):
    load = small_grid.pd, small_grid.qd
    dual = complete_concrete(small_grid, noise, *load)
    for given, cause in [
        (dual, r"not a Dual: give its `\.prediction`"),
        (replace(noise, lam_q=np.zeros(4)), r"lam_q has shape \(4,\)"),
    ]:
        with pytest.raises(dcp.DcpError, match=cause):
            dcp.Proxy.from_function(small_grid, lambda *_, given=given: given).bound(*load)
        with pytest.raises(dcp.DcpError, match=cause):
            dcp.complete_dual(small_grid, given, *load)
    with pytest.raises(dcp.DcpError, match="must be a function"):
        dcp.Proxy.from_function(small_grid, noise)
    with pytest.raises(dcp.DcpError, match="from_function makes one"):
        evaluate(lambda *_: noise)
