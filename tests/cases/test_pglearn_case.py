import gzip
import json

import pytest

from dcp_jax.cases import load_case, read_case
from dcp_jax.errors import DcpError
from dcp_jax.grid.storage import grid_differences
from tests.cases.samples import pglearn, small


def folder_with(tmp_path, **fields):
    (tmp_path / "case.json").write_text(json.dumps(pglearn(**fields)))
    return tmp_path


def test_the_grid_comes_from_the_file_and_not_from_its_pglib_name(tmp_path):
    (tmp_path / "case.json.gz").write_bytes(gzip.compress(json.dumps(pglearn()).encode()))
    for path in (tmp_path, tmp_path / "case.json.gz"):
        grid = load_case(path)
        assert grid_differences(grid, load_case(small(), "linear")) == ["topology.bus_ids"]
        assert (grid.name, grid.bus_ids.tolist()) == (tmp_path.name, [1, 2, 3])


def test_quadratic_terms_are_dropped_as_in_pglearn(tmp_path):
    with pytest.warns(UserWarning, match="generator row 1: quadratic cost term dropped"):
        assert not load_case(folder_with(tmp_path, c2=[200, 0])).gen.cost.c2.any()


def test_statuses_and_shared_buses(tmp_path):
    statuses = {"gen_status": [False, True], "branch_status": [True, False, True]}
    report = read_case(folder_with(tmp_path, bus_loads=[[], [], [1, 2]], **statuses))
    grid = report.grid
    assert (grid.topology.gen_bus.tolist(), grid.topology.f_bus.tolist()) == ([1], [0, 2])
    assert grid.pd.tolist() == pytest.approx([0, 0, 1.505])
    assert len(report.left_out) == 2


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"vmin": [0.9]}, "differ in length"),
        ({"gs": None}, "gs must be a list of numbers"),
        ({"c1": ["1", "2"]}, "c1 must be a list of numbers"),
        ({"c1": [1, None]}, "c1 must be finite; generator 2"),
        ({"bus_loads": [[1], [1], []]}, "bus_loads needs a list for each bus"),
        ({"bus_to": [2, 3, 4]}, "branch 3 is linked to a bus that does not exist"),
        ({"bus_to": [2, 3, 3], "bus_fr": [1, 2, 3]}, "branch 3 joins bus 3 to itself"),
        ({"c2": [0, 10**400]}, "c2 must be finite; generator 2"),
        ({"smax": [1, 0, 0]}, "branch rows 2, 3: smax is not positive"),
        ({"vmax": [1.1, None, 1.1]}, "vmax must be finite; bus 2"),
        ({"pgmin": [9, 0]}, "pmin must not exceed gen.pmax; generator 1"),
        ({"gen_status": [1, 2]}, "generator row 2: gen_status is not true or false"),
        ({"base_mva": None}, "the base power is nan"),
    ],
)
def test_refusals(tmp_path, fields, message):
    with pytest.raises(DcpError, match=f"case.json: .*{message}"):
        load_case(folder_with(tmp_path, **fields))


@pytest.mark.parametrize(
    ("text", "message"),
    [("{", "not valid JSON"), ("{}", "not a case of"), ('{"bus": {}}', "baseMVA must be")],
)
def test_other_json(tmp_path, text, message):
    (tmp_path / "case.json").write_text(text)
    with pytest.raises(DcpError, match=message):
        load_case(tmp_path)
