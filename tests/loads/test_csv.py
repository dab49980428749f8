import csv
import dataclasses
import gzip
import io

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dcp_jax.errors import DcpError
from dcp_jax.io import checks
from dcp_jax.loads import csv_reader, read_loads, read_splits, write_csv
from tests.random_grids import random_grid

# Buses 10, 20, ..., 80; only 10 and 30 have load, and only 10 reactive load.
GRID = dataclasses.replace(
    random_grid(0), pd=np.array([12, 0, 1, 0, 0, 0, 0, 0.0]), qd=np.eye(8)[0] * -0.04
)
CLEAN = "id,pd_30,qd_10,pd_10,cost\né,94.25,-3.9,1234.5,2178.08\nb,7,0.125,1000,\n"
HEAD = "pd_10,qd_10,pd_30\n"


def read(folder, text, encoding="utf-8"):
    (folder / "loads.csv").write_bytes(text.encode(encoding))
    return read_loads(folder / "loads.csv", GRID)


def assert_clean(loads):
    pd, qd = np.zeros((2, 2, 8))
    pd[:, 0], pd[:, 2], qd[:, 0] = [1234.5, 1000], [94.25, 7], [-3.9, 0.125]
    np.testing.assert_array_equal([loads.pd, loads.qd], [pd / 100, qd / 100])
    np.testing.assert_array_equal(loads.cost, [2178.08, np.nan])
    assert loads.ids == ("é", "b")


GERMAN = CLEAN.replace(",", ";").replace(".", ",")
SAME_AS_CLEAN = {
    "clean": CLEAN,
    "crlf": CLEAN.replace("\n", "\r\n"),
    "no final line end": CLEAN.rstrip(),
    "semicolons": CLEAN.replace(",", ";"),
    "decimal commas": GERMAN,
    "tabs and decimal commas": GERMAN.replace(";", "\t"),
    "quoted decimal commas": '"' + GERMAN.replace(";", '","').replace("\n", '"\n"')[:-1],
    "grouped with points": GERMAN.replace("1234", "1.234").replace("1000", "1.000"),
    "grouped with commas": CLEAN.replace("1234.5", '"1,234.5"').replace("1000", '"1,000"'),
    "grouped with spaces": GERMAN.replace("1234", "1\u202f234").replace("1000", "1'000"),
    "currency": CLEAN.replace("2178.08", '"$2,178.08"').replace("1000,", "1000,#N/A"),
    "minus sign": CLEAN.replace("-", "\u2212"),
    "accounting": CLEAN.replace("-3.9", "(3.9)"),
    "exponent": CLEAN.replace("1000", "+1.0E+03"),
    "padding": CLEAN.replace(",", " , "),
    "names": CLEAN.replace("id,pd_30,qd_10", "ID,Pd 30 (MW),\u200bQD_010_MVAr"),
    "title": 'sep=,\n"Loads from pd_10 on; in MW, not kW\n,,,,\n' + CLEAN,
    "empty rows": CLEAN.replace("\n", "\n\n,,,,\n \n"),
    "comments": "# made today\n" + CLEAN + "# the end\n",
    "unit row": CLEAN.replace("cost\n", "cost\n,MW,MVAr,MW,$/h\n"),
    "header twice": CLEAN.replace("\nb", "\nid,pd_30,qd_10,pd_10,cost\nb"),
    "empty columns": "".join(f",{line},,\n" for line in CLEAN.splitlines()),
    "frame index": "," + CLEAN.replace("\né", "\n0,é").replace("\nb", "\n1,b"),
}


@pytest.mark.parametrize("name", SAME_AS_CLEAN)
def test_forms_give_the_clean_result(tmp_path, name, warned):
    assert_clean(read(tmp_path, SAME_AS_CLEAN[name]))
    assert not warned()


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
def test_encodings(tmp_path, encoding, warned):
    assert_clean(read(tmp_path, CLEAN, encoding))
    assert ("read as Windows-1252" in warned()) == (encoding == "cp1252")


@pytest.mark.parametrize("mark", ".,")
def test_nominal_load_settles_three_decimals(tmp_path, mark):
    loads = read(tmp_path, f"pd_10\tqd_10\tpd_30\n1200\t-3{mark}900\t94{mark}250")
    assert loads.pd[0, 2] == 94.25 / 100


def test_gzip(tmp_path):
    (tmp_path / "loads.csv.gz").write_bytes(gzip.compress(CLEAN.encode()))
    assert_clean(read_loads(tmp_path / "loads.csv.gz", GRID))


@pytest.mark.parametrize("delimiter", [",", " ", "\t"])
def test_numpy_savetxt_is_exact(tmp_path, delimiter):
    values = np.random.default_rng(0).uniform(-500, 500, (3, 4))
    header = delimiter.join(["pd_10", "qd_10", "pd_30", "qd_80"])
    np.savetxt(tmp_path / "loads.txt", values, delimiter=delimiter, header=header)
    loads = read_loads(tmp_path / "loads.txt", GRID)
    np.testing.assert_array_equal(loads.qd[:, 7], values[:, 3] / 100)
    assert (loads.ids, loads.cost) == (("1", "2", "3"), None)


@pytest.mark.parametrize(
    "text",
    [HEAD + "1.234,1,2", HEAD.replace(",", ";") + "1,234;1;2", "pd_10|qd_10|pd_30\n1.234|0.5|2"],
)
def test_three_decimals_are_decimals_where_the_file_says_so(tmp_path, text):
    assert read(tmp_path, text).pd[0, 0] == 1.234 / 100


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no header"),
        ("a,b,c\n10,1,2\n", "no header"),
        (HEAD, "no instances"),
        ("pd_10,qd_10\n1,2", "line 1: no column pd_30"),
        ("pd_10,pd_30,qd_30\n1,2,3", "no column qd_10"),
        ("pd_11," + HEAD, "'pd_11' names bus 11"),
        ("PD_010," + HEAD, "columns 1 and 2 are both"),
        ("pd_20 (kW)," + HEAD, "hold MW"),
        ("pd_2O," + HEAD, "must be named"),
        ("pd_bus20," + HEAD, "looks like a load"),
        ("pd_20.1," + HEAD, "looks like a load"),
        ("line_status_1," + HEAD, "outage"),
        ("Loads in kW\n" + HEAD + "1,2,3", "line 1: the title says 'kW'"),
        ("1,2,3\n" + HEAD + "1,2,3", "above the header"),
        (HEAD + "1,2,3\n\n1,,3", "line 4, column qd_10: the cell is empty"),
        (HEAD + "kW,kVAr,kW\n1,2,3", "'kW' is not a finite number"),
        *[(HEAD + f"1,2,{x}", "not a finite") for x in ("nan", "inf", "1e999", "1_0", "10³", "5%")],
        ("id," + HEAD + "a,1,2,3\nTotal,1,2,3", "line 3: the last row is a summary"),
        (HEAD + "1,2,1 2", "not a finite"),
        (HEAD + "1,2,(-3)", "not a finite"),
        (HEAD + "1,2", "header has 3 cells and this row 2"),
        (HEAD + "1,5,2,3", "column 4 has no name.*needs quotes"),
        ("pd_10,qd_10,pd_30,cost\n1,5,2,3,", "header has 4 cells and this row 5"),
        ("pd_10,qd_10,pd_30,cost\n1,2,2178", "header has 4 cells and this row 3"),
        (HEAD + '"1,234",2.5,3', "ambiguous: 1234 or 1.234"),
        ("pd_10;qd_10;pd_30\n1.234;2;3", "ambiguous"),
        ("pd_10;qd_10;pd_30\n1.234;2,5;3", "ambiguous"),
        ("pd_10\tqd_10\tpd_30\n1,234\t2\t3", "ambiguous"),
        ("pd_10;qd_10;pd_30\n1.5;2,5;3", "'2,5' has a decimal comma, but '1.5'"),
        ('pd_10,qd_10,pd_30,id\n1,2,3,"a\n4,5,6,b\n', "line 2: a quote is left open"),
        (HEAD + '"' + "1,2,3\n" * 30_000, "line 2: .*quote"),
    ],
    ids=lambda value: repr(value[:40]),
)
def test_refusals_name_the_file_and_cause(tmp_path, text, message):
    with pytest.raises(DcpError, match=rf"loads\.csv.*{message}"):
        read(tmp_path, text)


def test_warnings(tmp_path, warned):
    read(tmp_path, "wind," + HEAD + "3,12,0,1")
    err = warned()
    assert "ignoring column 'wind'" in err and "0.01 times the nominal" in err


def test_limits(tmp_path, monkeypatch):
    monkeypatch.setattr(checks, "array_limit", lambda: 16 * 8 * 10)
    assert len(read(tmp_path, HEAD + "1,2,3\n" * 10)) == 10
    with pytest.raises(DcpError, match="11 instances of 8 buses exceed the limit of 1,280 bytes"):
        read(tmp_path, HEAD + "1,2,3\n" * 11)
    monkeypatch.setattr(csv_reader, "MAX_CSV_BYTES", 10_000)
    (tmp_path / "bomb.csv.gz").write_bytes(gzip.compress(b"0" * 10**6))
    with pytest.raises(DcpError, match="limit of 10,000 bytes"):
        read_loads(tmp_path / "bomb.csv.gz", GRID)


def test_splits_partition_the_file_by_seed(tmp_path):
    read(tmp_path, "cost," + HEAD + "".join(f"{k},{100 * k},0,0\n" for k in range(1, 41)))
    splits = read_splits(tmp_path / "loads.csv", GRID, seed=0)
    parts = splits.train, splits.validation, splits.test
    assert [len(part) for part in parts] == [36, 2, 2]
    assert sorted(int(k) for part in parts for k in part.ids) == list(range(1, 41))
    assert splits.test.cost.tolist() == splits.test.pd[:, 0].tolist()
    assert splits.test.ids == ("21", "37")  # a resumed run relies on it
    assert read_splits(tmp_path / "loads.csv", GRID, seed=1).test.ids != splits.test.ids

    read(tmp_path, CLEAN)
    with pytest.raises(DcpError, match="at least 3 instances"):
        read_splits(tmp_path / "loads.csv", GRID)


@settings(max_examples=150, derandomize=True, deadline=None, database=None)
@given(
    base=st.sampled_from(list(SAME_AS_CLEAN.values())),
    edits=st.lists(
        st.tuples(
            st.integers(0, 120), st.integers(0, 3), st.text(",;.\"'\n\t #-e19(\0é", max_size=3)
        ),
        max_size=3,
    ),
)
def test_mutated_files_give_loads_or_our_error(tmp_path_factory, base, edits):
    for position, length, replacement in edits:
        base = base[:position] + replacement + base[position + length :]
    try:
        loads = read(tmp_path_factory.getbasetemp(), base)
    except DcpError:
        return
    assert loads.pd.shape == loads.qd.shape == (len(loads.ids), 8)
    assert np.isfinite([loads.pd, loads.qd]).all()


@pytest.mark.parametrize(
    "text", ["=1+1", "+A1", "-2+3", "@SUM(A1)", " =1", "\t=1", "\r=1", "a;=1", 'a\n"=1', "\uff1d1"]
)
def test_written_text_is_no_formula_under_any_delimiter(text):
    stream = io.StringIO()
    write_csv(stream, [text, "b"], [(text, text)])
    for delimiter in ",;\t":
        rows = csv.reader(io.StringIO(stream.getvalue(), newline=""), delimiter=delimiter)
        assert not any(cell.lstrip().startswith(tuple("=+-@\uff1d")) for r in rows for cell in r)


def test_written_numbers_and_ordinary_text_are_unchanged():
    stream = io.StringIO()
    write_csv(stream, ["id", "bound"], [("-5", np.float64(-0.1)), ('a-b, "c"', None)])
    assert stream.getvalue() == 'id,bound\n-5,-0.1\n"a-b, ""c""",\n'
