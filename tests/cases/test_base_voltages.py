"""Each bus's base voltage, from every format that has one."""

import json

import numpy as np
import pytest

from dcp_jax.cases import read_case
from tests.cases.samples import RAW, edited, pglearn, powermodels, read
from tests.datasets.samples import opfdata_example


@pytest.mark.parametrize(("given", "kept"), [(132.5, 132.5), (0, 0), (-1, 0), (np.nan, 0)])
def test_matpower(given, kept):
    assert read_case(edited("bus", 2, 10, given)).grid.origin.base_kv == (20, kept, 20)


def test_merged_and_isolated_buses():
    case = edited("bus", 3, 10, 66)
    case["bus"].insert(0, [99, 4, 0, 0, 0, 0, 1, 1, 0, 400, 1, 1.1, 0.9])
    case["branch"][0][2:4] = [0, 0]
    assert read_case(case).grid.origin.base_kv == (20, 66)


def test_powermodels():
    data = powermodels()
    for bus in data["bus"].values():
        bus.pop("base_kv", None)
    data["bus"]["12"]["base_kv"] = 66
    assert read_case(data).grid.origin.base_kv == (0, 66, 0)


def test_psse_gives_a_star_point_the_voltage_of_its_first_winding(tmp_path):
    star = "7,12,30\n0,0.3,,0,0.7,,0,0.6\n1\n1\n1\n0 / END OF TRANS"
    text = RAW.replace("'EAST', 20.0", "'EAST', 66").replace("0 / END OF TRANS", star)
    assert read(tmp_path, text, "small.raw", "generation").grid.origin.base_kv == (66, 20, 20, 66)


def test_pandapower():
    pp = pytest.importorskip("pandapower")
    net = pp.create_empty_network()
    high, low = (pp.create_bus(net, kv, min_vm_pu=0.9, max_vm_pu=1.1) for kv in (110, 20))
    pp.create_ext_grid(net, high)
    pp.create_transformer(net, high, low, "25 MVA 110/20 kV")
    assert read_case(net).grid.origin.base_kv == (110, 20)


@pytest.mark.parametrize(
    ("vnom", "kept"), [([380, None, -1], (380, 0, 0)), ([380], None), (None, None)]
)
def test_pglearn(tmp_path, vnom, kept):
    assert read(tmp_path, json.dumps(pglearn(vnom=vnom)), "case.json").grid.origin.base_kv == kept


def test_opfdata(tmp_path):
    grid = read(tmp_path, json.dumps(opfdata_example()), "example_0.json").grid
    assert grid.origin.base_kv == (110, 110, 110)
