"""PowerModels' JSON."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose

from dcp_jax.cases import load_case, read_case
from dcp_jax.cases import powermodels as reader
from dcp_jax.errors import DcpError
from dcp_jax.grid.storage import grid_differences
from tests.cases.samples import by_bus_number, powermodels, read, small

LINE = {"f_bus": 30, "t_bus": 12, "br_status": 1, "loss0": 0.02, "loss1": 0.2}
LINE |= {"pminf": 0.1, "pmaxf": 0.9, "pmint": -0.38, "pmaxt": 0}
LINE |= {"qminf": -0.1, "qmaxf": 0.3, "qmint": None, "qmaxt": 0}


def changed(kind, key, **values):
    data = powermodels()
    data[kind][str(key)] |= values
    return data


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_json_gives_the_grid_of_the_matpower_case(tmp_path, encoding):
    text = json.dumps(powermodels(), indent=1).replace("\n", "\r\n")
    report = read(tmp_path, text.encode(encoding), "small.json")
    assert grid_differences(report.grid, load_case(by_bus_number(small())), 1e-14) == []
    assert report.warnings == ()


def test_parts_keep_their_keys_in_numeric_order():
    data = powermodels()
    first, second, third = (
        {**x, "index": k} for k, x in zip((10, 9, 2), data["branch"].values(), strict=True)
    )
    report = read_case(data | {"branch": {"10": first, "9": second, "2": third | {"br_status": 0}}})
    assert report.grid.branch_ids.tolist() == [9, 10]
    assert report.left_out == ("branch 2: out of service",)


def test_mixed_units_unequal_shunts_and_current_ratings():
    data = changed("branch", 2, g_fr=0.1, b_to=0.5, c_rating_a=70, shift=5) | {"per_unit": False}
    grid, y = read_case(data).grid, 1 / (0.02 + 0.2j)
    assert_allclose([grid.y_ff[1], grid.y_tt[1]], [(y + 0.1 + 0.03j) / 0.95**2, y + 0.5j])
    assert_allclose(grid.y_ft[1], load_case(small()).y_ft[1])
    assert_allclose([grid.imax[1], grid.pd[0], grid.gen.cost.c1[1]], [0.7, 0.006, 250_000])


def test_piecewise_costs_and_dc_lines():
    data = changed("gen", 2, model=1, ncost=3, cost=[0, 0, 0.5, 500, 1, 2000])
    grid = load_case(data | {"dcline": {"4": LINE | {"model": 2, "cost": [300, 1]}}})
    cost, line = grid.gen.cost, grid.dcline
    assert_allclose([cost.c1[1], cost.knot[1, 0], cost.kink[1, 0]], [1000, 0.5, 2000])
    # At 0.5 the line delivers 0.38, all that its to end may take. Reactive limits are on draws.
    assert_allclose(np.ravel([line.pmin, line.pmax, line.cost.c1]), [0.1, 0.5, 300])
    reactive = [line.qmin_fr, line.qmax_fr, line.qmin_to, line.qmax_to]
    assert_allclose(np.ravel(reactive), [-0.3, 0.1, 0, np.inf])


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (powermodels(per_unit=None), "per_unit must be true or false"),
        (powermodels(nw={"1": {}}), "multinetwork"),
        (powermodels(conductors=3), "several phases"),
        (powermodels(convdc={"1": {}}), "DC grids"),
        (powermodels(storage={"3": {"storage_bus": 7, "status": 1}}), "storage 3: .*not modelled"),
        (changed("gen", 2, index=5), "gen 2: .*differs from its index"),
        (changed("bus", 7, bus_i=12), "bus 7: bus_i differs"),
        (changed("gen", 2, pmax="9"), "gen 2: pmax must be a number"),
        (changed("gen", 2, ncost=3), "gen 2: ncost does not match"),
        (changed("gen", 1, cost=[-1, 0, 0]), "gen 1: non-convex"),
        (changed("load", 3, load_bus=8), "load 3: the bus table has no such bus"),
        (changed("branch", 1, br_x=None), "branch 1: br_x is missing"),
    ],
)
def test_refusals_name_the_part(data, message):
    with pytest.raises(DcpError, match=message):
        load_case(data)


def test_too_many_parts_are_refused(monkeypatch):
    monkeypatch.setattr(reader, "MAX_ROWS", 2)
    with pytest.raises(DcpError, match="bus has more rows than the limit"):
        load_case(powermodels())
