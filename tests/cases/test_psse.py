"""PSS/E RAW files."""

import re
import sys

import pytest
from numpy.testing import assert_allclose

from dcp_jax.cases import load_case
from dcp_jax.cases.psse import records
from dcp_jax.errors import DcpError
from dcp_jax.grid.storage import grid_differences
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
    ],
    ids=range(5),
)
def test_doubtful_readings_of_a_raw_file_get_a_warning(raw, text, warning):
    assert warning in "".join(raw(text).warnings)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (RAW[: RAW.index("0 / END OF BRANCH")], "cut short"),
        (RAW[: RAW.index("0.95,0,5.0")], "line 21: the file is cut short"),
        ("1" + RAW[1:], "changes to another case"),
        (RAW.replace(" 33,", " 30,", 1), "revision 32 to 35"),
        (RAW.replace(" 33, 0, 0, 60.0", "", 1), "revision 32 to 35"),
        (RAW.replace(",", ";"), "semicolons"),
        (RAW.replace("'EAST'", "'EAST"), "line 5: a quote is not closed"),
        (RAW.replace("60.0,-15.0", "60.0,#REF!"), "line 8: .*REF"),
        (re.sub("0 / END OF LOAD.*", "", RAW), "line 14: FIXED SHUNT data begin here"),
        (RAW.replace("12,'2',", "0,'2',"), "LOAD data: 2 of 4 records"),
        (before("FACTS", "'F',12,0,1,0,0,1,50,0,0.9,1.1,1,0,0.05,100,1"), "FACTS.*not modelled"),
    ],
    ids=range(11),
)
def test_raw_files_that_would_be_misread_are_refused(raw, text, message):
    with pytest.raises(DcpError, match=f"small.RAW: .*{message}"):
        raw(text)


def test_a_raw_file_needs_the_flag_and_the_extra(raw, monkeypatch):
    with pytest.raises(DcpError, match="--costs generation"):
        raw(RAW, "file")
    monkeypatch.setitem(sys.modules, "powerio", None)
    with pytest.raises(DcpError, match=r"extra: pip install .powerio"):
        raw(RAW)


def test_too_many_lines_are_refused(raw, monkeypatch):
    monkeypatch.setattr(records, "MAX_ROWS", 20)
    with pytest.raises(DcpError, match="more lines than the limit"):
        raw(RAW)
