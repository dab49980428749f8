"""What a proxy or Cuts was verified for cannot be edited, and natural input is taken or named."""

import copy
import pickle
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import dcp_jax as dcp
from dcp_jax.solvers import solve
from tests.cases.samples import small


@pytest.fixture
def proxy(small_run):
    return dcp.load_proxy(small_run)


@pytest.fixture(scope="module")
def dual(small_grid):
    return solve(small_grid, model="sdp").dual


@pytest.fixture(params=["proxy", "cuts"])
def holder(request, proxy, small_grid, dual):
    return proxy if request.param == "proxy" else dcp.Cuts.from_duals(small_grid, [dual])


def cheaper(grid):
    return replace(
        grid, gen=replace(grid.gen, cost=replace(grid.gen.cost, c1=grid.gen.cost.c1 / 2))
    )


def test_no_array_can_be_edited_in_place_even_in_a_copy(holder, small_grid):
    before = holder.bound(small_grid.pd, small_grid.qd)
    for each in (holder, copy.deepcopy(holder), pickle.loads(pickle.dumps(holder))):
        for array in jax.tree.leaves(replace(each.grid, pd=None, qd=None)):
            for edit in (
                lambda x: x.__imul__(0.5),
                lambda x: x[:].__setitem__(..., 0),
                lambda x: np.multiply.at(x, ..., 0.5),
            ):
                with pytest.raises(dcp.DcpError, match=r"cannot be edited.*Changes.*load_case"):
                    edit(array)
            with pytest.raises(ValueError, match="WRITEABLE"):
                array.flags.writeable = True
    assert holder.bound(small_grid.pd, small_grid.qd) == before


def test_the_grid_cannot_be_swapped(proxy, small_grid, dual):
    with pytest.raises(dcp.DcpError, match="cannot be edited"):
        proxy.grid = cheaper(proxy.grid)
    with pytest.raises(dcp.DcpError, match="cannot be edited"):
        replace(dcp.Cuts.from_duals(small_grid, [dual]), grid=cheaper(small_grid))


def test_a_loaded_grid_stays_editable_apart_from_the_cuts_made_of_it(dual):
    grid = dcp.load_case(small())
    cuts = dcp.Cuts.from_duals(grid, [dual])
    grid.gen.cost.c1[:] /= 2
    assert (cuts.grid.gen.cost.c1 == 2 * grid.gen.cost.c1).all()


def test_the_nominal_load_stays_editable(holder, small_grid):
    holder.grid.pd[:] *= 0.9
    assert holder.bound(holder.grid.pd, holder.grid.qd) == holder.bound(
        0.9 * small_grid.pd, small_grid.qd
    )
    assert (copy.deepcopy(holder).grid.pd == 0.9 * small_grid.pd).all()


def test_constant_loads_work_under_jit_and_complex_ones_are_refused(proxy, small_grid):
    pd, qd = small_grid.pd, small_grid.qd
    assert jax.jit(lambda x: x + proxy.bound(pd, qd))(0.0) == pytest.approx(proxy.bound(pd, qd))
    # A dual is computed by JAX, whichever path the plain bound takes.
    inside = jax.jit(lambda x: x + proxy.dual(pd, qd).bound)(0.0)
    assert inside == pytest.approx(proxy.bound(pd, qd))
    with pytest.raises(dcp.DcpError, match="complex"):
        jax.jit(proxy.bound)(jnp.asarray(pd + 1j * qd), qd)


def test_a_case_stands_for_its_grid_and_a_number_for_a_limit_at_every_bus(small_grid, tmp_path):
    assert solve(small(), certify=False).objective == solve(small_grid, certify=False).objective
    costs = [
        solve(replace(small_grid, vmax=vmax), certify=False).objective
        for vmax in (1.05, np.full(3, 1.05))
    ]
    assert costs[0] == costs[1] > 0
    # The configuration is read after the case, so this gets that far without training.
    with pytest.raises(dcp.DcpError, match="config must be a TrainConfig"):
        dcp.train(small(), {"steps": 1}, tmp_path)
    with pytest.raises(dcp.DcpError, match="no_such_case"):
        dcp.train("no_such_case", out=tmp_path)


def test_cuts_name_an_infeasible_solve(small_grid, dual):
    overloaded = solve(small_grid, 9 * small_grid.pd, model="sdp")
    with pytest.raises(dcp.DcpError, match=r"dual 1 .* infeasible solve"):
        dcp.Cuts.from_duals(small_grid, [dual, overloaded.dual])


def test_every_float32_product_in_a_bound_asks_for_full_precision(proxy, small_grid):
    """A GPU would otherwise round its factors to 10 bits."""
    program = jax.jit(proxy.bound).lower(small_grid.pd, small_grid.qd).as_text()
    products = [line for line in program.splitlines() if "dot_general" in line and "f32>" in line]
    assert products and all("precision = [HIGHEST, HIGHEST]" in line for line in products)
