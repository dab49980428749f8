"""MATPOWER cases whose meaning depends on the tool, and parts beyond the plain tables."""

import bz2
import json
import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose

from dcp_jax.cases import load_case, read_case
from dcp_jax.errors import DcpError
from dcp_jax.grid.storage import grid_differences
from tests.cases.samples import DCLINE, TEXT, edited, pglearn, read, small

INF = np.inf
EXPORT = {"internal": {"branch_is": np.ones(3, bool)}}
LOAD = [7, 0, 0, 0, -10, 1, 100, 1, 0, -40]  # dispatchable, at 4 MW to 1 MVAr


def warnings_of(case):
    return "\n".join(read_case(case).warnings)


def with_curve(*curve):
    case = small()
    case["gen"] = [case["gen"][0] + list(curve), case["gen"][1] + [0] * 6]
    return case


def test_the_origin_has_the_rows_areas_and_warnings():
    case = edited("branch", 1, 11, 0, wind=[1], dcline=[[7, 12, 0, *DCLINE[3:]], DCLINE])
    case["bus"][2][6], case["gen"][0][7] = 4, 0
    report = read_case(case)
    origin = report.grid.origin
    assert (origin.branch_rows, origin.gen_rows, origin.dcline_rows) == ((2, 3), (2,), (2,))
    assert origin.areas == (1, 1, 4)
    assert origin.warnings == report.warnings != ()
    assert "areas       1, 4" in str(report)


@pytest.mark.parametrize(
    ("pmin", "pmax", "loss0", "fee", "warned"),
    [
        (0, 50, 0, 0, 0),
        (-9, 9, 0, -1, 0),
        (5, 9, 0, 0, 1),
        (-9, -5, 0, 0, 1),
        (0, 9, 2, 0, 1),
        (0, 9, 0, 3, 1),
    ],
)
def test_a_dc_line_that_cannot_idle_for_free_gets_a_warning(pmin, pmax, loss0, fee, warned):
    line = [*DCLINE[:9], pmin, pmax, *DCLINE[11:15], loss0, 0.04]
    case = small(dcline=[line], dclinecost=[[2, 0, 0, 2, 7, fee]])
    assert ("plain runopf ignores it" in warnings_of(case)) == warned


def test_angle_limits_that_matpower_would_drop_get_a_warning():
    case = small(version=None)
    assert "MATPOWER reads the case as version 1" in warnings_of(case)
    assert grid_differences(read_case(case).grid, load_case(small())) == []
    assert not warnings_of(case | {"gen": [row + [0] * 11 for row in case["gen"]]})
    assert not warnings_of(case | {"branch": [row[:11] for row in case["branch"]]})
    # In version 1 these columns are multipliers.
    assert (
        read_case(with_curve(0, 200, -90, 90, -9, 9) | {"version": None}).grid.gen.capability
        is None
    )


@pytest.mark.parametrize("field", ["reserves", "if", "softlims", "ne_branch"])
def test_fields_that_runopf_ignores_get_a_warning(field):
    report = read_case(small(**{field: {"data": [1, 2]}}))
    assert report.warnings[0].startswith(f"field {field} is not read")
    assert grid_differences(report.grid, load_case(small())) == []


def test_a_field_may_be_named_if(tmp_path):
    report = read(tmp_path, TEXT + "mpc.if.map = [1 -2; 1 3];\nmpc.if.lims = [1 -15 25];\n")
    assert report.warnings[0].startswith("field if is not read")


def test_a_voltage_limit_far_beyond_reach_gets_a_warning():
    assert "bus 7: the upper voltage limit" in warnings_of(edited("bus", 2, 12, 1e9))


def test_tied_buses_are_merged():
    case = edited("bus", 2, 6, 3)
    case["branch"].append([12, 7, 0, 0, 0.2, 99, 0, 0, 0, 0, 1, 0, 0])
    report = read_case(case)
    grid, apart = report.grid, load_case(small())
    assert (grid.bus_ids.tolist(), grid.branch_ids.tolist()) == ([30, 7], [1, 3])
    assert (grid.topology.f_bus.tolist(), grid.topology.t_bus.tolist()) == ([0, 1], [1, 0])
    assert_allclose([grid.pd[1], grid.qd[1], grid.vmin[1], grid.vmax[1]], [1.505, 0.15, 0.94, 1.06])
    # The transformer beside the tie now draws a circulating current.
    loop = apart.y_ff[1] + apart.y_ft[1] + apart.y_tf[1] + apart.y_tt[1]
    assert_allclose(grid.y_shunt[1], 0.03j + (0.02 + 0.19j) + 0.2j + loop)
    assert grid.origin.merged == ((12, 7),)
    assert_allclose(grid.origin.merged_loads, [(7, 0.6, -0.15), (12, 0.905, 0.3)])
    assert "branch row 4: the rating of a zero-impedance tie" in report.warnings[0]
    assert "merged      bus 12 into 7" in str(report)

    case["bus"][2][6] = 2  # one area's total could no longer be spread over its own loads
    assert read_case(case).grid.origin.areas is None
    case["bus"][2][11:13] = [1.2, 1.09]
    with pytest.raises(DcpError, match="bus row 2: no voltage lies within the limits of all"):
        load_case(case)


def test_a_capability_curve_is_the_lines_through_its_points():
    report = read_case(with_curve(50, 150, -90, 100, -80, 40))
    lines = report.grid.gen.capability
    assert_allclose(lines.high[0] + lines.high_slope[0] * np.array([0.5, 1.5]), [1, 0.4])
    # The lower line never enters the box, and the second generator has no curve.
    assert (lines.low.tolist(), lines.high[1]) == ([-INF, -INF], INF)
    assert "gen row 1: PQ capability curve enforced" in report.warnings[0]
    assert report.to_dict()["sloped_reactive_limits"] == 1
    assert load_case(with_curve(0, 200, -90, 90, -80, 80)).gen.capability is None


def test_a_curve_gets_a_finite_box_that_cuts_nothing_off():
    case = with_curve(0, 200, -90, 90, -20, 20)
    case["gen"][0][3:5] = [INF, -INF]
    gen = read_case(case).grid.gen
    assert -INF < gen.qmin[0] < -0.9 and 0.9 < gen.qmax[0] < INF
    case["gen"][0][8] = INF
    for unusable in (case, with_curve(200, 0, -20, 20, -90, 90)):
        report = read_case(unusable)
        assert report.grid.gen.capability is None and "left out" in report.warnings[0]


def test_a_dispatchable_load_keeps_its_power_factor_where_its_tool_holds_it(tmp_path):
    case = small()
    case["gen"][1] = LOAD
    lines = read_case(case).grid.gen.capability
    assert [x[1] for x in vars(lines).values()] == [0, 0.25, 0, 0.25]
    assert read_case(case | EXPORT).grid.gen.capability is None
    published = read_case("240_pserc")
    assert published.grid.gen.capability is None
    assert "which PGLib's model lacks" in "".join(published.left_out)


def test_a_curve_that_was_added_to_a_pglib_case_is_enforced(tmp_path):
    text = json.dumps(with_curve(50, 150, -90, 100, -80, 40))
    assert read(tmp_path, text, "pglib_opf_case3.json").grid.gen.capability is not None


def test_an_export_limits_current():
    # The extra fields have an entry for a second branch, which the export dropped.
    internal = {"branch_is": np.array([True, False, True, True])}
    extras = {"branch_g": np.array([0, 9, 0, 0.2]), "branch_x_asym": np.array([0, 9, 0, 0.05])}
    case = small(internal=internal, **extras)
    case["branch"] = np.array(case["branch"], dtype=complex)
    grid = read_case(case).grid
    assert_allclose([grid.smax, grid.imax], [[INF] * 3, [1.5, INF, 0.8]])
    assert_allclose([grid.y_ff[2], grid.y_tt[2]], 1 / np.array([0.03 + 0.15j, 0.03 + 0.2j]) + 0.1)
    assert_allclose(grid.y_ff[:2], load_case(small()).y_ff[:2])
    with pytest.raises(DcpError, match="branch_x_asym needs one real number for each"):
        load_case(small(branch_x_asym=[0, 1]))


def test_an_export_says_what_it_lost():
    assert "renumbers the buses" in warnings_of(small(**EXPORT))
    report = read_case(small(dcline=[[0.5, 1]], **EXPORT))
    assert report.grid.n_dcline == 0 and "read as out of service" in report.warnings[1]
    with pytest.raises(DcpError, match="made for a power flow"):
        load_case(small(gencost=None, **EXPORT), "generation")


def test_powermodels_current_ratings_in_a_text_file(tmp_path):
    table = "%column_names%\tc_rating_a\nmpc.branch_currents = [\n 120;\n 0;\n 70;\n];\n"
    report = read(tmp_path, TEXT + table)
    assert_allclose([report.grid.imax, report.grid.smax], [[1.2, INF, 0.7], [1.5, INF, 0.8]])
    assert len(report.warnings) == 1 and "c_rating_a limits the current" in report.warnings[0]
    with pytest.raises(DcpError, match="each of the 3 branches"):
        read(tmp_path, TEXT + table.replace(" 0;\n", ""))


def test_generation_costs_replace_any_others(tmp_path):
    (tmp_path / "case.json.bz2").write_bytes(bz2.compress(json.dumps(pglearn()).encode()))
    concave = edited("gencost", 1, 5, -1, dcline=[DCLINE], dclinecost=[[2, 0, 0, 2, 7, 7]])
    for case in (small(gencost=None), concave, tmp_path):
        grid = read_case(case, "generation").grid
        cost = grid.gen.cost
        assert_allclose([cost.c0, cost.c1, cost.c2], [[0, 0], [100, 100], [0, 0]])
        assert not grid.dcline.cost.c1.any()


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_pypower_dict_as_json(tmp_path, encoding):
    case = edited("gen", 1, 9, INF)
    text = json.dumps({"mpc": case}, indent=1).replace("\n", "\r\n")
    grid = read(tmp_path, text.encode(encoding), "north.json").grid
    assert (grid.name, grid_differences(grid, load_case(case))) == ("north", [])


@pytest.mark.parametrize("nested", [False, True])
def test_one_long_name_among_many_takes_little_memory(nested):
    names = ["x" * 10_000] + ["x"] * 10_000  # 400 MB as an array of text
    tracemalloc.start()
    try:
        report = read_case(small(bus_name=[names] if nested else names))
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert report.left_out[0].endswith("names for 3 rows")
    assert peak < 10**7
