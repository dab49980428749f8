"""Columns that give a part by its name, and columns of ratings and voltage limits."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from dcp_jax.cases import load_case
from dcp_jax.errors import DcpError
from dcp_jax.loads import LoadFormat, read_loads
from tests.cases.samples import named


@pytest.fixture
def read(tmp_path):
    def read(text, load_format=None, **fields):
        (tmp_path / "loads.csv").write_text(text)
        return read_loads(tmp_path / "loads.csv", load_case(named(**fields)), load_format)

    return read


@pytest.mark.parametrize(
    "text",
    [
        "pd_East,pd_south\n50,80\n",
        "pd_7,Pd South (MW)\n50,80\n",
        "A title\ntime;South;East\n08:00;80;50\n",
        "time,South,East,total\n08:00,80,50,130\n",
        "bus,08:00\nEast,50\nSouth,80\n",
        "bus,08:00\npd_East,50\npd_South,80\n",
    ],
)
def test_loads_by_name(read, text):
    assert_allclose(read(text).pd, [[0, 0.5, 0.8]])


def test_changes_by_name(read, warned):
    text = "total,pmax_Gas,branch_status_ES,smax_SN (MVA),vmin_East,vmax_12\n150,70,0,60,0.95,1\n"
    changes = read(text).changes
    assert_allclose(changes.pmax, [[2, 0.7]])
    assert changes.branch_status.tolist() == [[True, False, True]]
    assert_allclose(changes.smax, [[1.5, np.inf, 0.6]])
    assert_allclose([changes.vmin, changes.vmax], [[[0.9, 0.95, 0.94]], [[1.1, 1.08, 1]]])
    assert "ignoring" not in warned()


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [
        ("pmax_Wind", 1, "names generator 2, which the grid lacks, has out of service"),
        ("Wind (MW)", 1, "is the name of a generator"),
        ("pmax_Oil", 1, "looks like an outage or another change"),
        ("smax_Oil", 1, "looks like an outage or another change"),
        ("vmin_Oil", 1, "looks like an outage or another change"),
        ("pmax_Gas,pmax_3", "1,1", "both"),
        ("pmax_Gas (kW)", 1, "hold MW"),
        ("smax_1", -5, "cannot be negative"),
        ("vmax_7", 21, "no voltage limit per unit"),
        ("vmin_8", 1, "names bus 8"),
    ],
)
def test_refusals(read, column, value, message):
    with pytest.raises(DcpError, match=message):
        read(f"total,{column}\n150,{value}\n")


def test_a_name_with_two_readings_is_refused(read):
    with pytest.raises(DcpError, match="'gas' is ambiguous: generator 3, 2 all have it"):
        read("total,pmax_Gas\n150,70\n", gen_name=["Coal", "gas", "Gas"])
    text, swapped = "Bus 7,Bus 12\n50,80\n", ["North", "Bus 12", "Bus 7"]
    with pytest.raises(DcpError, match="bus 12 has that name"):
        read(text, bus_name=swapped)
    assert_allclose(read(text, LoadFormat("buses"), bus_name=swapped).pd, [[0, 0.5, 0.8]])


def test_a_rating_of_zero_is_none_in_a_table_and_refused_in_an_archive(read, tmp_path, warned):
    assert read("total,smax_1\n150,0\n").changes.smax[0, 0] == np.inf
    assert "branch 1: a rating of 0 means no limit" in warned()
    grid = load_case(named())
    np.savez(tmp_path / "loads.npz", pd=grid.pd, qd=grid.qd, smax=[0, 1, 1])
    with pytest.raises(DcpError, match="write inf"):
        read_loads(tmp_path / "loads.npz", grid)


def test_a_merged_bus_takes_the_tightest_limit_of_its_members(read):
    branch = named()["branch"]
    branch[1][2:10] = [0] * 8  # a tie between buses 7 and 12
    changes = read("total,vmax_East,vmax_South\n150,1.2,1.1\n", branch=branch).changes
    assert_allclose(changes.vmax, [[1.1, 1.1]])
    with pytest.raises(DcpError, match="buses 7, 12 are merged"):
        read("total,vmax_South\n150,1.1\n", branch=branch)
