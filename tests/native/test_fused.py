"""The fused C++ path of a proxy, against the JAX form and the verifier."""

from dataclasses import replace
from functools import partial
from itertools import product
from operator import itemgetter

import jax
import numpy as np
import pytest
from scipy.sparse import block_diag, eye_array

import dcp_jax as dcp
from dcp_jax import native
from dcp_jax.completion.objective import ROUNDING, Completed, rounding_margin
from dcp_jax.grid.changes import changed_columns
from dcp_jax.limits import FAMILIES, multipliers_of
from dcp_jax.limits.bus_currents import allowed_buses
from dcp_jax.loads.batch import as_batch
from dcp_jax.predictor.change_features import ChangeFeatures
from dcp_jax.predictor.inference import candidate
from dcp_jax.predictor.laplacian import factor_matrix, laplacian_matrix
from dcp_jax.predictor.layout import Layout
from dcp_jax.predictor.model import Model
from dcp_jax.predictor.modules import as_network
from dcp_jax.predictor.network import Features, Mlp
from dcp_jax.predictor.response import Response
from dcp_jax.proxy import Proxy, fused
from tests.random_grids import random_grid, without_dc_line
from tests.test_stored_run import STORED

pytestmark = pytest.mark.skipif(not native.available(), reason=native.describe())

COUNT = 11  # whole tiles and part of another


def plain_grid(seed, limited):
    """Every family of limits and kind of cost, and no DC line."""
    grid = without_dc_line(random_grid(seed, 12))
    gen = grid.gen
    if limited:
        gen = replace(
            gen, pmax=gen.pmax.clip(max=3), qmin=gen.qmin.clip(-2), qmax=gen.qmax.clip(max=2)
        )
    return replace(grid, gen=gen, imax=np.where(np.arange(grid.n_branch) % 2, 1.5, np.inf))


def random_change_features(grid):
    rng, gen = np.random.default_rng(3), grid.gen
    start, varying = rng.uniform(500, 2000, grid.n_gen), np.arange(4 * grid.n_gen)
    scale = np.where(varying, 1.0, 1e-3)  # the first column is the price
    standard = rng.random(len(varying)), scale, rng.random(len(varying))
    offers = gen.pmin.clip(-2), gen.pmax.clip(max=2), start, start + rng.uniform(0, 99, grid.n_gen)
    parts = np.arange(1, grid.n_branch, 2), np.arange(1, grid.n_gen)
    return ChangeFeatures(*parts, *offers, np.array(50.0), np.array(3.0), varying, *standard)


def random_response(grid, inputs, outputs):
    rng, matrix = np.random.default_rng(4), laplacian_matrix(grid)
    factor = factor_matrix(block_diag([matrix, 2 * matrix, eye_array(grid.n_bus)]))
    places = np.tile(np.arange(inputs), 2), rng.integers(outputs, size=2 * inputs)
    return Response(*places, rng.normal(0, 50, 2 * inputs), rng.random(3 * grid.n_bus), factor)


def random_model(grid, network, scale=100.0, reads_changes=False):
    rng, layout = np.random.default_rng(0), Layout.full(grid, "cholesky", strengthened=True)
    if network.rank:
        layout = replace(layout, buses=allowed_buses(grid))
    varying = np.arange(1, 2 * grid.n_bus, 2)
    features = Features(varying, *rng.uniform(0, 8, (3, len(varying) + 1)))
    extra = random_change_features(grid) if reads_changes else None
    inputs = np.zeros(len(features.mean) + (extra.size if extra else 0), np.float32)
    shapes = jax.eval_shape(network.init, jax.random.key(0), inputs[None], np.zeros((1, 0)))[
        "params"
    ]
    weights = jax.tree.map(lambda x: np.float32(rng.normal(0, 0.2, x.shape)), shapes)
    head = scale * rng.normal(size=(layout.size(grid), (network.rank or network.width) + 1))
    head[: grid.n_bus, -1] += 1500
    head[3 * grid.n_bus :][: len(layout.buses)] /= 30  # roots
    log_kappa = rng.normal(-1, 0.5, grid.n_bus)
    ours = as_network(network)
    model = Model(features, weights, head, log_kappa, layout, None, ours, change_features=extra)
    response = random_response(grid, len(inputs), (2 + reads_changes) * grid.n_bus)
    return replace(model, response=response if network.rank or reads_changes else None)


def random_loads(grid, count=COUNT):
    rng = np.random.default_rng(1)
    return [x * rng.uniform(0.5, 1.5, (count, grid.n_bus)) for x in (grid.pd, grid.qd)]


def random_changes(grid):
    rng, shape = np.random.default_rng(2), (COUNT, grid.n_gen)
    return dcp.Changes(
        branch_status=rng.random((COUNT, grid.n_branch)) > 0.3,
        gen_status=rng.random(shape) > 0.3,
        pmin=rng.uniform(-1, 0.8, shape),
        pmax=rng.uniform(0.8, 4, shape),
        cost_factor=rng.uniform(-0.5, 2, shape).clip(0),
    )


def proxy_for(grid, network=Mlp(40, 2, 5), **options):  # noqa: B008 (frozen)
    return Proxy(grid, random_model(grid, network, **options), None, "default")


@pytest.mark.parametrize(
    ("seed", "changed", "network"), [(0, False, Mlp(7, 3, 0)), (4, True, Mlp(40, 2, 5))]
)
def test_the_kernel_agrees_with_jax_and_its_duals_verify(seed, changed, network):
    grid = plain_grid(seed, limited=changed)
    proxy, (pd, qd) = proxy_for(grid, network, reads_changes=changed), random_loads(grid)
    changes = random_changes(grid) if changed else dcp.Changes()
    assert [family for family, _ in proxy._model.layout.families] == list(FAMILIES)
    assert proxy._fused.takes(changes)
    assert np.isin(proxy._model.layout.buses, grid.topology.gen_bus).any() == changed

    duals = proxy.dual(pd, qd, changes=changes)
    np.testing.assert_array_equal(proxy.bound(pd, qd, changes=changes), duals.bound)
    expected = jax.jit(partial(candidate, grid, proxy._model))(pd, qd, changes)[1]
    np.testing.assert_allclose(duals.bound, expected.bound, rtol=1e-5)  # a float32 network
    for row in range(COUNT):
        own = changes.take(row)
        alone = proxy.bound(pd[row], qd[row], changes=own)
        assert alone == pytest.approx(duals.bound[row], rel=1e-12)
        dual = jax.tree.map(itemgetter(row), duals)
        check = dcp.verify_dual(dcp.apply_changes(grid, own), dual, pd[row], qd[row])
        assert check.ok and check.bound == pytest.approx(dual.bound, rel=1e-9)


@pytest.mark.parametrize("changed", [False, True])
def test_the_kernel_mixes_anchors_and_falls_back_on_them_as_jax_does(changed):
    proxy = dcp.load_proxy(STORED / "run-model-4")
    grid, model = proxy.grid, proxy._model
    assert len(model.layout.buses) and proxy._fused is not None
    pd, qd = (0.9 * x for x in random_loads(grid))
    changes = dcp.Changes(cost_factor=np.full((COUNT, grid.n_gen), 1.01) if changed else None)
    # The first anchor seems the best everywhere, and the network knows better.
    lead, weights = 300.0 * (np.arange(9) == 0), jax.tree.map(np.array, model.weights)
    weights["logits"]["kernel"][-1] -= lead
    intercept = model.anchors.intercept + lead * model.anchors.temperature
    model = replace(model, weights=weights, anchors=replace(model.anchors, intercept=intercept))
    reference, bounds = jax.jit(partial(candidate, grid)), []
    for own in (model, replace(model, head=model.head + 1e3)):  # the second network is useless
        duals = Proxy(grid, own, None, "anchored").dual(pd, qd, changes=changes)
        np.testing.assert_allclose(duals.bound, reference(own, pd, qd, changes)[1].bound, rtol=1e-6)
        for row in range(COUNT):
            dual = jax.tree.map(itemgetter(row), duals)
            check = dcp.verify_dual(grid, dual, pd[row], qd[row], changes.take(row))
            assert check.ok and check.bound == pytest.approx(dual.bound, rel=1e-9)
        bounds.append(duals.bound)
    assert (bounds[0] >= bounds[1]).all() and (bounds[0] > bounds[1]).any()
    alone = Proxy(grid, model, None, "anchored").bound(pd[0], qd[0], changes=changes.take(0))
    assert alone == pytest.approx(bounds[0][0], rel=1e-12)


def test_a_network_that_reads_changes_takes_those_left_out_as_unchanged():
    grid = plain_grid(1, limited=True)
    proxy, (pd, qd) = proxy_for(grid, reads_changes=True), random_loads(grid)
    running = np.ones(grid.n_gen)
    same = dcp.Changes(np.ones(grid.n_branch), running, cost_factor=running)
    np.testing.assert_allclose(proxy.bound(pd, qd), proxy.bound(pd, qd, changes=same), rtol=1e-11)


def test_the_rounding_margin_is_at_least_that_of_the_jax_form(monkeypatch):
    grid = plain_grid(1, limited=True)
    model, changes = random_model(grid, Mlp(8, 1, 2)), random_changes(grid)
    batch, _ = as_batch(grid, *random_loads(grid), changes)
    usual, outputs = fused.fuse(grid, model).completed(batch)
    monkeypatch.setattr(fused.tables, "ROUNDING", 1.0)
    magnitude = usual[:, 0] - fused.fuse(grid, model).bound(batch)

    @jax.jit
    def expected(pd, qd, changes):
        columns = changed_columns(grid, changes)
        y = fused.as_candidate(grid, model.layout, usual, outputs).y
        done = Completed(y, multipliers_of(columns, y), y.mu_w, 0.0)
        return rounding_margin(columns, done, pd.T, qd.T) / ROUNDING

    assert (magnitude >= expected(*batch)).all()
    # The kernel's margin goes on counting the branches that are out.
    intact = replace(batch.changes, branch_status=np.ones_like(changes.branch_status))
    np.testing.assert_allclose(magnitude, expected(batch.pd, batch.qd, intact), rtol=0.01)


@pytest.mark.parametrize("scale", [1e200, np.inf, np.nan])
def test_outputs_that_overflow_give_no_bound(scale):
    grid = plain_grid(0, limited=True)
    assert (proxy_for(grid, scale=scale).bound(*random_loads(grid)) == -np.inf).all()


def test_threads_jobs_and_memory_layouts_do_not_change_a_bound(monkeypatch):
    grid = plain_grid(0, limited=True)
    proxy, (pd, qd) = proxy_for(grid, reads_changes=True), random_loads(grid, 203)
    status = np.arange(grid.n_branch) != 3
    rows = dcp.Changes(branch_status=np.tile(status, (203, 1)))
    expected = proxy.bound(pd, qd, changes=rows)
    monkeypatch.setattr(fused, "_PER_THREAD", 1)
    monkeypatch.setattr(fused, "_PER_JOB", 70 * grid.n_bus)
    shared = dcp.Changes(branch_status=status)
    found = proxy.bound(np.asfortranarray(pd[::-1]), qd[::-1], changes=shared)
    np.testing.assert_array_equal(found[::-1], expected)
    assert proxy.bound(pd[:0], qd[:0]).shape == (0,)


def test_what_the_kernel_does_not_cover_is_declined():
    with_dc_line, unlimited = random_grid(0), plain_grid(0, limited=False)
    assert proxy_for(with_dc_line)._fused is None
    kernel, ones = proxy_for(unlimited)._fused, np.ones(unlimited.n_gen)
    assert kernel.takes(dcp.Changes(branch_status=np.ones(unlimited.n_branch)))
    assert not kernel.takes(dcp.Changes(cost_factor=ones))
    assert not proxy_for(plain_grid(0, limited=True))._fused.takes(dcp.Changes(pmax=np.inf * ones))


def test_loads_that_skip_the_checks_give_the_same_bounds_and_errors():
    grid = plain_grid(0, limited=True)
    proxy, (pd, qd) = proxy_for(grid), random_loads(grid)
    for loads in ((pd, qd), (pd[0], qd[0]), (pd[:1], qd[:1])):
        found, checked = proxy._fused.unchecked_bound(*loads), proxy.bound(*map(list, loads))
        assert type(found) is type(checked)
        np.testing.assert_array_equal(found, checked, strict=True)
    refused = [(pd, qd[1:]), (pd[:, 1:].copy(),) * 2, (pd[None], qd[None]), (np.array(1.0),) * 2]
    refused += [(pd + 0j, qd), (pd, np.ma.masked_greater(qd, qd.mean()))]
    for bus, bad in product(range(grid.n_bus), (np.nan, np.inf, -np.inf)):
        spoilt = pd.copy()
        spoilt[-1, bus] = bad
        refused += [(spoilt, qd), (pd, spoilt), (spoilt[-1], qd[-1])]
    for loads in refused:
        with pytest.raises(dcp.DcpError):
            proxy.bound(*loads)


def test_a_damaged_model_never_reaches_the_kernel():
    grid = plain_grid(0, limited=True)
    model = random_model(grid, Mlp(8, 1, 2))
    beyond = replace(model.features, varying=model.features.varying + 1)
    wider = as_network(Mlp(9, 1, 2))
    for damage in ({"head": model.head[1:]}, {"features": beyond}, {"network": wider}):
        with pytest.raises(dcp.DcpError, match="do not fit"):
            fused.fuse(grid, replace(model, **damage))
    model = random_model(grid, Mlp(8, 1, 2), reads_changes=True)
    for name in ("inputs", "outputs"):
        beyond = replace(model.response, **{name: getattr(model.response, name) + 100})
        with pytest.raises(dcp.DcpError, match="do not fit"):
            fused.fuse(grid, replace(model, response=beyond))
    for name in ("branches", "generators", "varying"):
        beyond = {name: getattr(model.change_features, name) + 100}
        with pytest.raises(dcp.DcpError, match="do not fit"):
            fused.fuse(
                grid, replace(model, change_features=replace(model.change_features, **beyond))
            )
