"""MATPOWER files as people type them."""

import re

import numpy as np
import pytest

from dcp_jax.cases import load_case
from dcp_jax.cases.columns import INDEX_FUNCTIONS
from dcp_jax.cases.matlab import literals
from dcp_jax.cases.matlab.script import read_script
from dcp_jax.errors import DcpError
from dcp_jax.grid.storage import grid_differences
from tests.cases.samples import TEXT, read, small

DECOY = "mpc.baseMVA = 1;"
NEXT_LINE = TEXT.count("\n") + 1
SPELLINGS = {
    "crlf utf-16": TEXT.replace("\n", "\r\n").encode("utf-16"),
    "code page": (TEXT + "% Zürich\n").encode("cp1252"),
    "commas": re.sub(r"(?<=\d)\t", ",", TEXT),
    "spaced commas": re.sub(r"(?<=\d)\t", " , ", TEXT),
    "no semicolons": TEXT.replace(";", ""),
    "one line": re.sub(r"([;\[])\n", r"\1", TEXT),
    "continuations": TEXT.replace("\t0\t", "\t0 ... it's 5; ]\n"),
    "tight continuations": TEXT.replace("\t0\t", "\t0...\n "),
    "comments": TEXT.replace(";\n", f"; % 1 2 ]; {DECOY} ...\n# note\n"),
    "block comments": TEXT.replace(";\n", f";\n %{{\n1 2\n%{{\n%}}\n{DECOY}\n%}}\n"),
    "not a block comment": TEXT.replace("mpc.bus", "%{ buses\nmpc.bus"),
    "strings": TEXT.replace("mpc.bus", "mpc.name = '5% it''s ]'; mpc.note = \"%'\"; mpc.bus"),
    "cell array": TEXT + f"mpc.bus_name = {{\n'a}}%' 'b';\n'{DECOY}' {{-1, Inf}}\n}};",
    "arithmetic": TEXT.replace("90.5", "181/2").replace("-15", "5 - 20").replace("200", "2d2"),
    "typeset": TEXT.replace("\t-", "\xa0\N{MINUS SIGN}"),
    "struct name": TEXT.replace("mpc", "grid_1"),
    "script": TEXT.replace("function mpc = small", "clear all; clc\nmpc = struct();"),
    "header": TEXT.replace("mpc = small", "[mpc] = small(unused)") + "disp('ok')\nend\n",
    "switched off": TEXT + f"fix = 0;\nif fix\n x(end) = f(1); {DECOY}\nend\n",
    "else": TEXT + f"if true, x = 1; else, {DECOY} end\nif 0, {DECOY} else, x = 2; end",
    "return": TEXT + f"return;\n{DECOY}",
    "spare column": re.sub(r"(\t\S+);", r"\1\t7;", TEXT),
}


def table(text):
    return read_script(f"x = {text};", {}).variables["x"].values.tolist()


@pytest.mark.parametrize("name", SPELLINGS)
def test_spellings_give_the_same_grid(tmp_path, name):
    report = read(tmp_path, SPELLINGS[name])
    assert grid_differences(report.grid, load_case(small())) == []
    assert report.warnings == ()


@pytest.mark.parametrize(
    ("text", "row"),
    [
        ("[1 -2]", [1, -2]),
        ("[1 - 2]", [-1]),
        ("[1-2 3]", [-1, 3]),
        ("[1- 2 +3]", [-1, 3]),
        ("[pi (2) -Inf]", [np.pi, 2, -np.inf]),
        ("[(1 -2) 2 *3 8/ 4/2]", [-1, 6, 1]),
        ("[-2^2 2^-1 2^3^2 1+2*3]", [-4, 0.5, 64, 7]),
        ("[1./4 1.e1 .5 5. 1E+2 sqrt(9)]", [0.25, 10, 0.5, 5, 100, 3]),
        ("[1,2, 3,]", [1, 2, 3]),
    ],
)
def test_cells_are_split_and_computed_as_in_matlab(text, row):
    assert table(text) == [row]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("[1,5 2,5]", "decimal or thousands"),
        ("[1 1,000.5 2]", "decimal or thousands"),
        ("[1 1\xa0000 2]", "unexpected"),
        ("[1,,2]", "cell is empty"),
        ("[1.2.3]", "unexpected"),
        ("[2i]", "unexpected"),
        ("[sqrt(-1)]", "not a real number"),
        ("[1:3]", "unexpected"),
        ("[1 2]'", "could change the data"),
        ("[[1 2] 3]", "single number"),
        ("[1 2] * [3 4]", "matrix algebra"),
        ("[1 2] + [3; 4]", "differ in shape"),
        ("2^-1^2", "needs brackets"),
        ("[1 2", "never closed"),
        ("{eval('x')}", "only text and numbers"),
        ("(" * 100, "nest deeper"),
    ],
)
def test_doubtful_cells_are_refused(text, cause):
    with pytest.raises(DcpError, match=f"line 1: .*{cause}"):
        table(text)


def test_rescaling_statements_are_applied_in_order(tmp_path):
    statements = """\
[PQ, PV, REF, NONE, BUS_I, BUS_TYPE, PD, QD, GS, BS, BUS_AREA, VM, ...
    VA, BASE_KV] = idx_bus;
[~, ~, R, X] = idx_brch;
ohms = (mpc.bus(1, BASE_KV) * 1e3)^2 / (mpc.baseMVA * 1e6);
mpc.branch(:, [R X]) = mpc.branch(:, [R, X]) / ohms;
mpc.bus(:, PD:QD) = mpc.bus(:, 3:4) ./ 1e3;
mpc.bus(:, QD) = mpc.bus(:, PD) * tan(acos(0.8));
"""
    report = read(tmp_path, TEXT + statements)
    np.testing.assert_allclose(report.grid.pd, [0, 60e-5, 90.5e-5])
    np.testing.assert_allclose(report.grid.qd, 0.75 * report.grid.pd)
    np.testing.assert_allclose(report.grid.y_ft, 4 * load_case(small()).y_ft)
    lines = [note.split(":")[0] for note in report.applied]
    assert lines == [f"line {NEXT_LINE + k}" for k in (4, 5, 6)]


def test_index_functions_bind_by_position():
    names = " ".join(f"v{k}" for k in range(1, 19))
    text = f"[{names}] = idx_brch; a = [v12 v18]; [{names}] = idx_gen; b = [v11 v15];"
    text += "define_constants; c = idx_dcline; d = [ANGMIN PMIN c.PMIN NCOST];"
    variables = read_script(text, INDEX_FUNCTIONS).variables
    found = [variables[name].values.ravel().tolist() for name in "abd"]
    assert found == [[14, 12], [22, 11], [12, 10, 10, 4]]


def test_a_copy_does_not_share_changes(tmp_path):
    report = read(tmp_path, TEXT + "copy = mpc.bus; copy(:, 3) = 0;")
    assert report.grid.pd[1] == 0.6


@pytest.mark.parametrize(
    "statement",
    [
        "mpc.gen(8) = 0;",
        "mpc.gen(4, 8) = 0;",
        "mpc.gen(2, 8) = [];",
        "mpc.gen(3, :) = [];",
        "mpc.gen(2, :) = [1 2];",
        "mpc.gen([true true], 8) = 0;",
        "mpc.gen(mpc.gen(:, 1) == 7, 8) = 0;",
        "mpc.gen(:, 2) = [];",
        "mpc.bus(:, 14) = 1;",
        "mpc.bus(:, 3) = mpc.bus(:, 3:4);",
        "mpc.bus(:, 3) *= 2;",
        "mpc.bus(:, PD) = 0;",
        "mpc.gen = [mpc.gen; mpc.gen];",
        "mpc = scale_load(2, mpc);",
        "other = mpc;",
        "[a, b] = deal(1, 2);",
        "system('touch ran');",
        "adjust",
        "for k = 1:2, mpc.baseMVA = k; end",
        "if mpc.baseMVA == 100, mpc.baseMVA = 1; end",
        "if 0, x = 1; elseif 1, mpc.baseMVA = 1; end",
        "if 0, if 1, end, mpc.baseMVA = 1; end",
        "if 1, mpc.baseMVA = 1;",
        "function x = sqrt(y)",
        "end, mpc.baseMVA = 1;",
        "%{",
    ],
)
def test_other_statements_are_refused_with_their_line(tmp_path, statement):
    with pytest.raises(DcpError, match=f"small.m: line {NEXT_LINE}: "):
        read(tmp_path, TEXT + statement + "\n")


def test_ragged_rows_are_read_with_a_warning(tmp_path):
    report = read(tmp_path, TEXT.replace("0.92;", "0.92 5 NaN;").replace("1\t0\t0;", "1;"))
    assert grid_differences(report.grid, load_case(small())) == []
    assert [note.split(":")[0] for note in report.warnings] == ["bus row 2", "branch row 3"]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("20;\n\t7", "20\t7", "line 15: branch row 1: long enough to be two rows"),
        ("\t1.08", "", "line 7: bus row 2: has 12 of the 13 columns"),
        ("\t-360\t360", "\t-360", "line 16: branch row 2: .*ANGMIN without ANGMAX"),
        ("90.5", "NaN", r"line 8: bus row 3: .*\(PD = nan\)"),
        ("mpc = small", "out = small", "its result, out, is not a struct"),
        ("mpc = small", "chgtab = small", "contingencies or scenarios"),
        ("function mpc = small", "old.bus = 1;", "several cases"),
        ("'2'", "'3'", "only versions"),
        (TEXT, "", "no bus field"),
    ],
    ids=range(9),
)
def test_faults_are_placed(tmp_path, old, new, message):
    with pytest.raises(DcpError, match=message):
        read(tmp_path, TEXT.replace(old, new))


def test_version_1_has_flows_where_version_2_has_angle_limits(tmp_path):
    text = TEXT.replace("mpc = ", "[baseMVA, bus, gen, branch, areas, gencost] = ")
    grid = read(tmp_path, text.replace("mpc.", "")).grid
    assert grid_differences(grid, load_case(small())) == ["angmin", "angmax"]
    assert np.isinf(grid.angmax).all()


def test_a_table_past_the_row_limit_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(literals, "MAX_ROWS", 2)
    with pytest.raises(DcpError, match=r"line 5: .*limit of 2 rows"):
        read(tmp_path, TEXT)


@pytest.mark.parametrize(
    "text",
    [
        "x = [" + "1 " * 5000 + ";1" * 5000 + "];",
        "x = [" + "1 " * 5000 + "]; y = x(x, x);",
        "x = [" + "1 " * 20_000 + "];" + "x = -x;" * 2000,
    ],
    ids=["padding", "indexing", "repeating"],
)
def test_a_small_file_cannot_ask_for_quadratic_work(text):
    with pytest.raises(DcpError, match="limit on computed cells"):
        read_script(text, {})


def test_cells_and_rows_are_assigned_deleted_and_appended(tmp_path):
    statements = """
    define_constants;
    mpc.branch(3, RATE_A) = 40;
    before = mpc.branch;
    mpc.branch(1:end-1, BR_B) = [0.5 0.25];
    mpc.branch(end, BR_B) = before(1, BR_B);
    mpc.gen(end+1, :) = mpc.gen(1, :);
    mpc.gen(end, [GEN_BUS PMAX]) = [12 33];
    mpc.gen(1, :) = [];
    mpc.gencost(3, [1 4 7]) = [2 3 9];
    mpc.gencost(1, :) = [];
    """
    case = small()
    case["branch"][2][4:6] = [0.04, 40]
    case["branch"][0][4], case["branch"][1][4] = 0.5, 0.25
    case["gen"] = [case["gen"][1], [12, *case["gen"][0][1:8], 33, 10]]
    case["gencost"] = [case["gencost"][1], [2, 0, 0, 3, 0, 0, 9]]
    report = read(tmp_path, TEXT + statements)
    assert grid_differences(report.grid, load_case(case)) == []
    assert report.applied[0] == f"line {NEXT_LINE + 2}: mpc.branch(3, RATE_A) = 40;"


def test_many_edits_of_a_large_table_stay_within_the_limit_on_computed_cells():
    text = "x = [" + ("0 " * 100 + ";") * 1000 + "];\n" + "x(7, 9) = x(7, 9) + 1;\n" * 300
    assert read_script(text, {}).variables["x"].values.sum() == 300
