"""PSS/E RAW files."""

import re

import numpy as np
import pytest
from numpy.testing import assert_allclose

from dcp_jax.cases import load_case
from dcp_jax.cases.psse import records
from dcp_jax.errors import DcpError
from dcp_jax.grid.storage import grid_differences
from dcp_jax.solvers import solve
from tests.cases.samples import RAW, by_bus_number, read, small


@pytest.fixture
def raw(tmp_path):
    return lambda text, costs="generation": read(tmp_path, text, "small.RAW", costs)


def before(marker, lines):
    assert RAW.count(f"0 / END OF {marker}") == 1
    return RAW.replace(f"0 / END OF {marker}", f"{lines}\n0 / END OF {marker}")


@pytest.mark.parametrize("encoding", ["cp1252", "utf-8-sig", "utf-16"])
def test_raw_gives_the_grid_of_the_matpower_case(raw, encoding):
    case = by_bus_number(small())
    first, transformer, last = (row[:11] for row in case["branch"])
    case["branch"] = [first, last, [*transformer[:4], 0, *transformer[5:]]]
    report = raw(RAW.replace("NORTH", "ZÜRICH").replace("\n", "\r\n").encode(encoding))
    assert grid_differences(report.grid, load_case(case, "generation"), 1e-14) == []
    assert report.warnings == ()


SAVED = {
    "no comments": lambda text: re.sub(r"(?m)^0 /.*", "0", text),
    "one comment missing": lambda text: re.sub(r"(?m)^0 / END OF BRANCH.*", "0", text),
    "other names": lambda text: text.replace("BEGIN VSC DC LINE", "begin voltage source converter"),
    "padded by a spreadsheet": lambda text: SAVED["no comments"](text).replace("\n", ",,,\n"),
    "spaces": lambda text: text.replace(",", " "),
    "spaces and commas": lambda text: text.replace("',", "' "),
    "double quotes": lambda text: text.replace("'SOUTH'", '"O\'HARE, S"'),
    "apostrophes": lambda text: text.replace("SOUTH", "O'HARE").replace("EAST", "1'' PIPE"),
    "metered at the to bus": lambda text: text.replace("30,7,'1'", "30,-7,'1'"),
    "empty titles": lambda text: text.replace("first title\nsecond title", "\n"),
    "no closing Q": lambda text: text.removesuffix("Q\n"),
    "a last comment": lambda text: text.replace("Q\n", "// it's done\n"),
    "comments between records": lambda text: text.replace("\n12,", "\n / south\n\n@! I\n12,"),
    "tabs": lambda text: text.replace(",", "\t"),
}


@pytest.mark.parametrize("form", SAVED)
def test_sections_and_fields_follow_the_format_however_it_is_saved(raw, form):
    text = before("SWITCHED", "7,0,0,1,1.1,0.9,0,100,'',5.0")
    report = raw(SAVED[form](text))
    assert grid_differences(report.grid, raw(text).grid) == []
    assert_allclose(report.grid.y_shunt, [0.05j, 0.02 + 0.19j, 0])
    assert (report.grid.n_branch, report.warnings) == (3, ())


def test_a_generator_without_limits_has_the_formats(raw):
    gen = raw(before("GENERATOR", "12,'1',5,0")).grid.gen
    assert_allclose([gen.pmin[2], gen.pmax[2], gen.qmin[2], gen.qmax[2]], [-99.99, 99.99] * 2)


@pytest.mark.parametrize("revision", [34, 35])
def test_later_revisions_have_more_sections_and_fields(raw, revision):
    regulated = "0," * (revision - 33)
    text = f"""\
@!IC,SBASE,REV
0,100,{revision}


GENERAL, THRSHZ=0.0001
0
1,'A',20
2,'B',20
3,'C',20
0
3,'1',1,1,1,40,10
0
0
1,'1',0,0,30,-30,1,{regulated}100,0,1,0,0,1,1,100,90,5
0
1,2,'1',0,0.1,0,' ',70,80,90
0
2,3,'1',0.0001,50
0
Q
"""
    report = raw(text)
    grid = report.grid
    assert_allclose([grid.smax[0], grid.y_ff[0], grid.gen.pmax[0]], [0.7, -10j, 0.9])
    assert (grid.origin.merged, grid.pd.tolist()) == (((3, 2),), [0, 0.4])
    assert report.left_out == ("system-wide data",)
    with pytest.raises(DcpError, match=r"line 16: .*a name precedes the ratings"):
        raw(text.replace("' ',", ""))


@pytest.mark.parametrize(
    ("codes", "impedance", "first", "second", "z", "tap", "shunt"),
    [
        (
            "1,1,1,0.01,-0.02",
            "0.02,0.2",
            "0.9,0",
            "1.2,0",
            (0.02 + 0.2j) * 1.44,
            0.75,
            0.01 - 0.02j,
        ),
        ("2,2,1,0,0", "0.02,0.2,50", "18,0", "24,0", (0.04 + 0.4j) * 1.44, 0.75, 0),
        (
            "3,3,2,6e5,0.02",
            "3e6,0.1,50",
            "0.9,20",
            "1,24",
            (0.12 + 0.16j) * 1.44,
            0.75,
            6e-3 - 8e-3j,
        ),
    ],
)
def test_a_transformers_units(raw, codes, impedance, first, second, z, tap, shunt):
    grid = raw(before("TRANSFORMER", f"7,12,0,'2',{codes}\n{impedance}\n{first}\n{second}")).grid
    assert_allclose([grid.y_tt[3], grid.y_ft[3]], [1 / z, -1 / z / tap])
    assert_allclose(grid.y_ff[3], 1 / z / tap**2 + shunt)


@pytest.mark.parametrize(("status", "numbers"), [(1, [4, 5, 6]), (3, [4, 5]), (0, [])])
def test_three_windings_meet_at_a_new_bus(raw, status, numbers):
    winding = "1.0,0,0,70,0,0,0,0,1.1,0.9,1.1,0.9,33,0,0,0,0"
    record = f"30,7,12,'1',1,1,1,0,0,2,'T3',{status},1,1\n0,0.3,100,0,0.7,100,0,0.6,100,1,0"
    grid = raw(before("TRANSFORMER", "\n".join([record, *[winding] * 3]))).grid
    assert grid.branch_ids[3:].tolist() == numbers
    assert grid.bus_ids[grid.topology.t_bus[3:]].tolist() == [31] * len(numbers)
    assert_allclose(1 / grid.y_tt[3:], [0.1j, 0.2j, 0.5j][: len(numbers)])


def three_windings(impedances, windings=("1", "1", "1")):
    return before("TRANSFORMER", "\n".join(["30,7,12,'1'", impedances, *windings]))


def bus_admittances(grid, buses=3):
    """The admittance matrix between the first buses, with the others eliminated."""
    y, f, t = np.diag(grid.y_shunt), grid.topology.f_bus, grid.topology.t_bus
    for ends, values in zip(
        [(f, f), (f, t), (t, f), (t, t)], [grid.y_ff, grid.y_ft, grid.y_tf, grid.y_tt], strict=True
    ):
        np.add.at(y, ends, values)
    return np.linalg.inv(np.linalg.inv(y)[:buses, :buses])


@pytest.mark.parametrize("zero", range(3))
@pytest.mark.parametrize("windings", [("1", "1", "1"), ("0.97,0,4", "1.05,0,-30", "1.02,0,9")])
def test_a_star_arm_without_impedance_is_the_limit_of_a_short_one(raw, zero, windings):
    def grid(extra):
        # In floating point, 0.1 + 0.2 is not 0.3.
        pairs = np.roll([f"0.01,{0.1 + extra}", "0.03,0.3", f"0.02,{0.2 + extra}"], zero)
        return raw(three_windings(",,".join(pairs), windings)).grid

    exact = grid(0)
    assert exact.origin.merged == ((31, (30, 7, 12)[zero]),)
    assert_allclose(bus_admittances(exact), bus_admittances(grid(1e-7)), rtol=1e-5)


def test_no_record_can_name_a_star_point(raw):
    with pytest.raises(DcpError, match="line 10: the bus data have no bus 31"):
        raw(three_windings("0,0.3,,0,0.7,,0,0.6").replace("12,'2',", "31,'2',"))


def wind(mode, factor, pmin=0, pmax=50):
    """A third generator, whose QT and QB are 7 and 3."""
    return before("GENERATOR", f"12,'1',20,0,7,3{',' * 11}{pmax},{pmin}{',' * 9}{mode},{factor}")


@pytest.mark.parametrize(
    ("text", "p", "limits"),
    [
        (wind(1, 0.8), 0.4, [0.03, 0.07]),
        (wind(2, 0.8), 0.4, [-0.3, 0.3]),
        (wind(2, -0.8), 0.4, [-0.3, 0.3]),
        (wind(2, 0.8, -50, 0), -0.4, [-0.3, 0.3]),
        (wind(2, 0.8, 0, 0), 0.4, [-0.3, 0.3]),  # a scenario may raise PT
        (wind(2, 1, -50), 0.4, [0, 0]),
        (wind(3, 0.8), 0.4, [0.3, 0.3]),
        (wind(3, -0.8, -50), 0.4, [-0.3, -0.3]),
    ],
    ids=range(8),
)
def test_a_wind_machines_reactive_limits_follow_its_mode(raw, text, p, limits):
    # With the first generator off, positions differ from rows.
    gen = raw(text.replace("1,1,100.0,200.0", "1,0,100.0,200.0")).grid.gen
    low, high, lines = gen.qmin, gen.qmax, gen.capability
    if lines:
        low = np.maximum(low, lines.low + lines.low_slope * p)
        high = np.minimum(high, lines.high + lines.high_slope * p)
    assert_allclose(np.transpose([low, high]), [[-0.5, 0.6], limits])


def test_a_dispatch_keeps_a_wind_machines_power_factor(raw):
    report = raw(wind(3, -0.8, 20))
    point = solve(report.grid, certify=False).primal
    assert point.qg[2] == pytest.approx(-0.75 * point.pg[2], abs=1e-6)
    assert "WMOD" in report.warnings[0]


@pytest.mark.parametrize(
    ("text", "message"),
    [(wind(2, 0.9, -5), "not convex"), (wind(3, 0), "WPF"), (wind(4, 1), "infeed machine")],
    ids=range(3),
)
def test_reactive_limits_that_a_grid_cannot_hold_are_refused(raw, text, message):
    with pytest.raises(DcpError, match=f"line 17: .*{message}"):
        raw(text)


@pytest.mark.parametrize(
    ("mode", "set_point", "most"), [(1, 80, 80), (1, -80, 80 + 0.4**2 * 5), (2, 300, 60)]
)
def test_a_dc_line_carries_up_to_its_set_point(raw, mode, set_point, most):
    grid = raw(before("TWO-TERMINAL", f"'D',{mode},5,{set_point},200\n30,1\n12,1")).grid
    assert_allclose([grid.dcline.pmin[0], grid.dcline.pmax[0]], [0, most / 100])


@pytest.mark.parametrize(
    ("section", "lines"),
    [
        ("FACTS", "'F',12,7,{}"),
        ("VSC", "'V',{},0.5\n30,1,1,100\n12,2,1,20"),
        ("MULTI-TERMINAL", "'M',2,2,1,{},30\n30,2\n12,2\n1,30\n2,12\n1,2,'1',1,5"),
        ("INDUCTION", "12,'1',{},1,2"),
    ],
)
def test_a_device_that_is_not_modelled_must_be_off(raw, section, lines):
    whole = RAW.replace("Q\n", "0 / END OF INDUCTION MACHINE DATA\nQ\n")
    text = whole.replace(f"0 / END OF {section}", f"{lines}\n0 / END OF {section}")
    report = raw(text.format(0))
    assert grid_differences(report.grid, raw(RAW).grid) == []
    assert report.left_out[0].startswith(section)
    with pytest.raises(DcpError, match=f"{section}.* in service are not modelled"):
        raw(text.format(1))


def test_a_voltage_dependent_load_is_read_at_the_stored_voltage(raw):
    report = raw(before("LOAD", "12,'4',1,1,1,0,0,10,0,0,-20,1,1"))
    assert_allclose([report.grid.pd[1], report.grid.qd[1]], [0.905 + 0.096, 0.3 + 0.2 * 0.96**2])
    assert "load at bus 12: voltage-dependent" in report.warnings[0]


@pytest.mark.parametrize(
    ("text", "warning"),
    [
        (RAW.replace("33, 0, 0,", "33, 0, 1,"), "marks some as currents"),
        (RAW.replace("5.0,0,0,0,0,0,", "5.0,0,0,0,1,12,"), "held at the file's values"),
        (RAW.replace("'1',1,1,1,0,0,2", "'1',1,2,1,0,0,2").replace("0.95,0,", "0.95,22,"), "NOMV"),
        (RAW.replace("33,0,0,0,0", "33,4,0,0,0"), "impedance correction"),
        (RAW.replace("'1',1,1,1,0,0,2", "'1',1,1,1,0.01,0,2"), "magnetizing admittance"),
        (RAW.replace("'1',1,1,1,0,0,2", "'1',1,1,2,1e4,0,2"), "line 21: the exciting current"),
        (RAW.replace("'1',1,1,1,0,0,2", "'1',0,1,1,0,0,2"), "line 21: a CW, CZ or CM of 0"),
    ],
    ids=range(7),
)
def test_doubtful_readings_of_a_raw_file_get_a_warning(raw, text, warning):
    assert warning in "".join(raw(text).warnings)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (RAW[: RAW.index("0 / END OF BRANCH")], "cut short"),
        (RAW[: RAW.index("0.95,0,5.0")], "line 21: this record is cut short"),
        ("1" + RAW[1:], "changes to another case"),
        (RAW.replace(" 33,", " 30,", 1), "revision 32 to 35"),
        (RAW.replace(" 33, 0, 0, 60.0", "", 1), "revision 32 to 35"),
        (RAW.replace(",", ";"), "semicolons"),
        (RAW.replace("'EAST'", "'EAST"), "line 5: a quote is not closed"),
        (RAW.replace("60.0,-15.0", "60.0,#REF!"), "line 8: .*REF"),
        (re.sub("0 / END OF LOAD.*", "", RAW), "line 14: FIXED SHUNT data begin here"),
        (RAW.replace("12,'2',", "0,'2',"), "line 10: the bus data have no bus 0"),
        (before("FACTS", "'F',12,0,1,0,0,1,50,0,0.9,1.1,1,0,0.05,100,1"), "FACTS.*not modelled"),
        (RAW.replace("0.02,0.2,100.0", "\t0.2\t100.0"), "line 22: a tab may stand for"),
        (RAW.replace("0.02,0.2,100.0", "0.02,0.2,100.0\n"), "line 25: this record is cut short"),
        (RAW.replace("\n1.0,0\n", "\n0,0\n"), "line 21: winding 2 has a ratio of 0"),
        (RAW.replace("'1',1,1,1,0,0,2", "'1',4,1,1,0,0,2"), "line 21: CW must be .*, not '4'"),
        (RAW.replace("'1',1,1,1,0,0,2", "'1',1,3,1,0,0,2").replace("0.02,", "9e7,"), "R1-2 exceed"),
        (RAW.replace("7,'EAST'", "30,'EAST'"), "line 5: an earlier record"),
    ],
    ids=range(17),
)
def test_raw_files_that_would_be_misread_are_refused(raw, text, message):
    with pytest.raises(DcpError, match=f"small.RAW: .*{message}"):
        raw(text)


def test_a_raw_file_needs_the_flag(raw):
    with pytest.raises(DcpError, match="--costs generation"):
        raw(RAW, "file")


def test_too_many_lines_are_refused(raw, monkeypatch):
    monkeypatch.setattr(records, "MAX_ROWS", 20)
    with pytest.raises(DcpError, match="more lines than the limit"):
        raw(RAW)
