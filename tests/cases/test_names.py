"""The names of parts in each format, and units that are put in service."""

import numpy as np
import pytest

from dcp_jax.cases import load_case, read_case
from dcp_jax.errors import DcpError
from dcp_jax.grid.storage import grid_differences, grid_digest, load_grid, save_grid
from tests.cases.samples import RAW, TEXT, mat, named, powermodels, read, small

pytestmark = pytest.mark.filterwarnings("ignore")


def test_cell_arrays_give_their_first_column(tmp_path):
    cells = """mpc.bus_name = {'O''Hare  1', "b; c", ''};
    mpc.gen_name = {
        'Coal'  'ST'  1;  % a comment
        'Gas'   'CT'  -2
    };
    mpc.branch_name = {'one'; 'too few'};
    """
    report = read(tmp_path, TEXT + cells)
    assert report.grid.labels("bus") == ["bus 30 (O'Hare 1)", "bus 7 (b; c)", "bus 12"]
    assert report.grid.origin.gen_names == ("Coal", "Gas")
    assert report.grid.names("branch") is None
    assert report.left_out == ("branch_name: 2 names for 3 rows",)


def test_a_mat_file_may_hold_names_as_a_matrix_of_letters(tmp_path):
    grid = read(tmp_path, mat(small(gen_name=np.array(["Coal", "Gas"]))), "small.mat").grid
    assert grid.origin.gen_names == ("Coal", "Gas")


def test_psse_parts_without_a_name_are_known_by_their_buses_and_id(tmp_path):
    origin = read(tmp_path, RAW, "small.raw", "generation").grid.origin
    assert origin.bus_names == ("EAST", "SOUTH", "NORTH")
    assert (origin.gen_names, origin.branch_names) == (("30_1", "7_1"), ("30_7_1", "12_30_1", "T"))


def test_a_name_is_printable_text():
    case = powermodels()
    case["bus"]["7"]["name"], case["bus"]["12"]["name"] = "a\x1b[2J\nb", 5
    assert load_case(case).origin.bus_names == ("a?[2J b", "", "")


def test_names_follow_the_parts_in_service_and_are_stored_apart_from_the_digest(tmp_path):
    grid = load_case(named())
    assert grid.labels("generator") == ["generator 1 (Coal)", "generator 3 (Gas)"]
    assert grid.origin.other_names == (("generator", 2, "Wind"),)
    assert grid_digest(grid) == grid_digest(load_case(small()))
    save_grid(grid, tmp_path / "grid.npz")
    assert load_grid(tmp_path / "grid.npz").origin == grid.origin


def test_a_unit_that_is_switched_on_is_as_if_the_file_had_it_on(tmp_path):
    on, raw, data = named(), tmp_path / "off.raw", powermodels()
    on["gen"][1][7] = 1
    raw.write_text(RAW.replace("1,1,100.0,120.0", "1,0,100.0,120.0"))
    data["gen"]["2"]["gen_status"] = 0
    (tmp_path / "on.raw").write_text(RAW)
    for off, twin in ((named(), on), (raw, tmp_path / "on.raw"), (data, powermodels())):
        report, expected = read_case(off, "generation", [2]), load_case(twin, "generation")
        assert load_case(off, "generation").n_gen == expected.n_gen - 1
        assert grid_differences(report.grid, expected) == []
        assert any("put in service" in note for note in report.applied)
    with pytest.raises(DcpError, match="generator 9 cannot be put in service"):
        load_case(named(), switch_on=[9])
