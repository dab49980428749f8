"""Forward derivatives, meshes and export."""

import re

import jax
import numpy as np
import pytest

import dcp_jax as dcp
from dcp_jax.cli import main
from dcp_jax.predictor.laplacian import factor_laplacian, half_solve, laplacian_matrix
from tests.random_grids import random_prediction

pytestmark = pytest.mark.usefixtures("caches")


@pytest.fixture(scope="module")
def proxy(small_run):
    return dcp.load_proxy(small_run)


def test_a_proxy_and_its_laplacian_solves_have_second_derivatives(proxy, small_grid):
    factor, x = factor_laplacian(small_grid), np.array([[1.0], [2.0], [-4.0]])
    hessian = jax.hessian(lambda x: (half_solve(factor, x, False) ** 2).sum() / 2)
    inverse = np.linalg.inv(laplacian_matrix(small_grid).toarray())
    np.testing.assert_allclose(jax.jit(hessian)(x)[:, 0, :, 0], inverse, rtol=1e-9)
    assert jax.eval_shape(jax.hessian(proxy.bound), small_grid.pd, small_grid.qd).shape == (3, 3)


@pytest.mark.parametrize("manual", [True, False])
def test_the_completion_takes_the_default_mesh_and_shard_map(small_grid, manual):
    y, mesh = random_prediction(small_grid, 0), jax.make_mesh((1,), ("batch",))
    pd = np.outer([0.5, 1.0], small_grid.pd)
    bounds = jax.vmap(lambda y, pd: dcp.complete_dual(small_grid, y, pd, pd / 4).bound, (None, 0))
    if manual:
        bounds = jax.shard_map(
            bounds, mesh=mesh, in_specs=(jax.P(), jax.P("batch")), out_specs=jax.P("batch")
        )
    placed = jax.device_put(pd, jax.NamedSharding(mesh, jax.P("batch")))
    # What a mesh breaks is JAX's check of types, so tracing is enough.
    slopes = jax.eval_shape(jax.grad(lambda y, pd: bounds(y, pd).sum(), (0, 1)), y, placed)
    assert (slopes[0].lam_p.shape, slopes[1].sharding.spec[0]) == ((3,), "batch")


def test_an_exported_proxy_takes_any_batch_and_calls_no_kernel(proxy, small_grid):
    exported = proxy.export()
    assert set(re.findall(r"custom_call @(\w+)", exported.mlir_module())) <= {"shape_assertion"}
    pd, qd = (np.outer([0.8, 0.9, np.nan], x) for x in (small_grid.pd, small_grid.qd))
    expected = [*proxy.bound(pd[:2], qd[:2]), -np.inf]
    np.testing.assert_allclose(exported.call(pd, qd), expected, rtol=1e-5)


def test_the_command_writes_only_a_new_file(small_run, tmp_path, capsys):
    command = ["export", str(small_run), str(file := tmp_path / "proxy.jax")]
    assert main(command) == 0
    assert jax.export.deserialize(bytearray(file.read_bytes())).in_avals[0].shape[1] == 3
    assert main(command) == 1 and "already exists" in capsys.readouterr().err


def test_what_has_no_derivative_says_what_to_do(proxy, small_grid):
    pd, qd = small_grid.pd, small_grid.qd
    with pytest.raises(dcp.DcpError, match=r"gen_status is on or off.*screen"):
        jax.grad(lambda on: proxy.bound(pd, qd, changes=dcp.Changes(gen_status=on)))(np.ones(2))
    with pytest.raises(dcp.DcpError, match=r"pd is traced.*optimal_point"):
        jax.jit(lambda pd: dcp.solve(small_grid, pd, backend="newton").objective)(pd)
    with pytest.raises(dcp.DcpError, match=r"grid is traced.*optimal_point"):
        jax.jit(lambda grid: dcp.solve(grid).objective)(small_grid)
