"""Changes to the grid in CSV files and NumPy archives."""

from dataclasses import replace

import numpy as np
import pytest

from dcp_jax.errors import DcpError
from dcp_jax.grid import Origin
from dcp_jax.grid.changes import CHANGE_FIELDS
from dcp_jax.loads import read_loads, read_splits
from tests.random_grids import random_grid

# The case file's first branch and its second generator are out of service.
_GRID = random_grid(0)
GRID = replace(
    _GRID,
    pd=np.eye(8)[0],
    qd=np.zeros(8),
    origin=Origin(branch_rows=tuple(range(2, _GRID.n_branch + 2)), gen_rows=(1, *range(3, 10))),
)
PD = np.tile(GRID.pd, (3, 1))


def read(folder, text, grid=GRID):
    (folder / "loads.csv").write_text(text)
    return read_loads(folder / "loads.csv", grid)


@pytest.mark.parametrize("statuses", [("1", "0"), ("TRUE", "false")])
def test_columns_are_named_by_the_case_files_rows(tmp_path, statuses):
    header = "pd_10,branch_status_2,Gen Status 3,Pmax_3 (MW),pmin_1,cost_factor_9\n"
    loads = read(tmp_path, header + "90,{0},{1},50,-20,1\n95,{1},{0},75,10,2.5\n".format(*statuses))
    changes = loads.changes
    assert np.argwhere(~changes.branch_status).tolist() == [[1, 0]]
    assert np.argwhere(~changes.gen_status).tolist() == [[0, 1]]
    assert changes.pmax[:, 1].tolist() == [0.5, 0.75] and changes.pmin[:, 0].tolist() == [-0.2, 0.1]
    assert (changes.pmax[:, 2:] == GRID.gen.pmax[2:]).all()
    assert changes.cost_factor[1].tolist() == [1] * 7 + [2.5]
    assert loads.pd[:, 0].tolist() == [0.9, 0.95]


def test_columns_that_change_nothing_give_no_changes(tmp_path):
    text = f"pd_10,branch_status_2,pmin_1\n90,1,{GRID.gen.pmin[0] * 100:.15g}\n"
    assert read(tmp_path, text).changes is None


@pytest.mark.parametrize(
    ("column", "cell", "message"),
    [
        ("branch_status_1", 0, "names branch 1, which the grid lacks"),
        ("pmax_2", 5, "names generator 2"),
        ("gen_status_3", 2, "must be 0 or 1, not 2.0 at generator 3 in instance 1"),
        ("gen_status_3", "", "line 2, column gen_status_3: the cell is empty"),
        ("pmax_3", -500, "no output lies between pmin and pmax at generator 3"),
        ("pmax_3", "true", "not a finite number"),
        ("pmax_3 (kW)", 5, "hold MW"),
        ("cost_factor_3", -1, "at least 0"),
        ("gen3_pmax", 5, "looks like an outage or another change"),
    ],
)
def test_refusals(tmp_path, column, cell, message):
    with pytest.raises(DcpError, match=rf"loads\.csv.*{message}"):
        read(tmp_path, f"pd_10,{column}\n90,{cell}\n")


def test_rows_are_not_guessed_for_a_grid_that_lost_them(tmp_path):
    with pytest.raises(DcpError, match="without the row numbers"):
        read(tmp_path, "pd_10,gen_status_1\n90,0\n", replace(GRID, origin=Origin(lost=True)))


def test_archives_and_their_splits(tmp_path):
    status, factor = 1 - np.eye(3, GRID.n_gen, dtype=np.uint8), np.arange(GRID.n_gen)
    arrays = {"gen_status": status, "cost_factor": factor, "pmax": GRID.gen.pmax}
    np.savez(tmp_path / "loads.npz", pd=PD, qd=PD, **arrays)
    splits = read_splits(tmp_path / "loads.npz", GRID)
    for part in (splits.train, splits.validation, splits.test):
        assert part.changes.given.keys() == {"gen_status", "cost_factor"}
        assert part.changes.gen_status.argmin() + 1 == int(part.ids[0])
        assert part.changes.cost_factor.tolist() == [factor.tolist()]


@pytest.mark.parametrize("name", CHANGE_FIELDS)
def test_every_field_is_read_from_a_column_and_from_an_array(tmp_path, name):
    part, kind, usual = CHANGE_FIELDS[name]
    expected = np.array(usual(GRID), float)
    expected[1] = expected[1] + 0.015625 if kind == "limit" else 0
    cell = expected[1] * (GRID.base_mva if kind == "limit" and part != "bus" else 1)
    np.savez(tmp_path / "loads.npz", pd=GRID.pd, qd=GRID.qd, **{name: expected})
    table = f"pd_10,{name}_{GRID.ids(part)[1]}\n90,{cell}\n"
    for loads in (read(tmp_path, table), read_loads(tmp_path / "loads.npz", GRID)):
        assert list(loads.changes.given) == [name]
        np.testing.assert_allclose(loads.changes.given[name], [expected])


MEANT = """rate_a_25 RateA25 rating_3 branch_4_status status_4 line7 gen_3_on unit_2 trafo_1_tap
in_service_4 s_max_2 imax_2 qmax_1 Qg_min_1 v_min_10 max_vm_10 angmax_2 max_p_mw_1 tap_3 shift_3
bs_10 x_4 c1_2 cost_3 gencost_3 cost_factors_3 availability_2 wind_5 dcline_1 load_scale load_20
bus_20"""


@pytest.mark.parametrize("column", MEANT.split())
def test_a_column_that_looks_meant_to_change_the_problem_is_refused(tmp_path, column):
    with pytest.raises(DcpError, match=f"column '{column}' looks like"):
        read(tmp_path, f"pd_10,{column}\n90,1\n")


def test_other_columns_are_only_warned_of(tmp_path, warned):
    others = "temp_max wind_speed status termination_status price_10 pg_1 vm_10 p_dc_1 area_1 unit"
    for column in [*others.split(), "generation", "online_users", "baseline 2", "ac_cost"]:
        assert read(tmp_path, f"pd_10,{column}\n90,1\n").changes is None
        assert f"ignoring column '{column}'" in warned()


@pytest.mark.parametrize("column", ["status", "in_service", "scaling"])
def test_a_long_table_cannot_switch_or_scale_its_loads(tmp_path, column):
    with pytest.raises(DcpError, match=f"column '?{column}"):
        read(tmp_path, f"time,bus,pd,{column}\n1,10,90,0\n")
